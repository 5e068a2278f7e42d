import jax
import numpy as np
import pytest

from jaxsched.runtime import kernels, sharding


def test_a_kernel_is_traced_once_across_processes_and_again_if_damaged(tmp_path, monkeypatch):
    traces = []

    def scale(values, *, factor, mesh):
        traces.append(factor)
        return values * factor

    def call_afresh(factor):
        return kernels.Kernel(scale)(
            np.arange(3.0), factor=factor, mesh=sharding.default_mesh()
        ).tolist()

    monkeypatch.setattr(kernels, "_folder", tmp_path)
    assert [call_afresh(factor) for factor in (2, 3, 2)] == [[0, 2, 4], [0, 3, 6], [0, 2, 4]]
    assert traces == [2, 3]
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:-1])
    assert (call_afresh(2), traces) == ([0, 2, 4], [2, 3, 2])


def test_beside_a_gpu_a_kernel_on_the_hosts_mesh_is_exported_for_the_host(tmp_path, monkeypatch):
    monkeypatch.setattr(kernels, "_folder", tmp_path)
    monkeypatch.setattr("jax._src.export._export.default_export_platform", lambda: "cuda")
    double = kernels.Kernel(lambda values, *, mesh: 2 * values)
    assert double(np.ones(2), mesh=sharding.host_mesh()).tolist() == [2, 2]
    (path,) = tmp_path.iterdir()
    assert jax.export.deserialize(bytearray(path.read_bytes()[32:])).platforms == ("cpu",)


def test_no_kernel_can_leave_its_mesh_unsaid():
    with pytest.raises(AssertionError, match="one kind of device"):
        kernels.Kernel(lambda values: values)
