import numpy as np

from jaxsched.runtime import kernels


def test_a_kernel_is_traced_once_across_processes_and_again_if_damaged(tmp_path, monkeypatch):
    traces = []

    def scale(values, *, factor):
        traces.append(factor)
        return values * factor

    def call_afresh(factor):
        return kernels.Kernel(scale)(np.arange(3.0), factor=factor).tolist()

    monkeypatch.setattr(kernels, "_folder", tmp_path)
    assert [call_afresh(factor) for factor in (2, 3, 2)] == [[0, 2, 4], [0, 3, 6], [0, 2, 4]]
    assert traces == [2, 3]
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:-1])
    assert (call_afresh(2), traces) == ([0, 2, 4], [2, 3, 2])
