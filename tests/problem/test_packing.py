import itertools

import numpy as np
import pytest

import jaxsched
from jaxsched import Graph, Hardware, InputError
from jaxsched.problem import constraints, packing
from jaxsched.problem.hardware import expand
from jaxsched.solvers.heuristics.draft import Draft


def test_it_fits_whenever_brute_force_can():
    fitted = 0
    for seed in range(150):
        rng = np.random.default_rng(seed)
        allowed = np.eye(3, dtype=bool)[rng.integers(3, size=6)] | (rng.random((6, 3)) < 0.6)
        runtimes = [{int(d): rng.random() for d in np.flatnonzero(row)} for row in allowed]
        graph = Graph(enumerate(runtimes), memory=dict(enumerate(rng.integers(1, 9, 6))))
        machine = expand(Hardware(memory=rng.integers(6, 14, 3)), 3)

        def fits(device, graph=graph, machine=machine):
            return (np.bincount(device, graph.memory, 3) <= machine.memory).all()

        found = packing.pack(graph, machine)
        assert np.isfinite(constraints.durations(graph, machine)[range(6), found]).all()
        assert fits(found) == any(map(fits, itertools.product(*runtimes)))
        fitted += fits(found)
    assert 30 < fitted < 120


def test_ops_that_could_run_elsewhere_leave_room_for_those_that_cannot():
    runtimes = {op: {"gpu": 1} if op % 2 else {"gpu": 1, "cpu": 5} for op in range(24)}
    graph = Graph(runtimes, memory={op: 1 if op % 2 else 4 for op in runtimes})
    hardware = Hardware(kinds=["gpu", "gpu", "cpu"], memory=[7, 7, 100])
    device = packing.pack(graph, expand(hardware, 3))
    assert set(device[::2]) == {2} and set(device[1::2]) == {0, 1}


@pytest.mark.parametrize("sampler", ["list", "heft"])
def test_where_nothing_fits_each_op_is_looked_at_only_a_few_times(sampler, monkeypatch):
    looks, fits = itertools.count(), Draft.fits
    monkeypatch.setattr(Draft, "fits", lambda *arguments: (next(looks), fits(*arguments))[1])
    graph = Graph({op: {0: 1, 1: 1} for op in range(300)}, memory=dict.fromkeys(range(300), 1))
    with pytest.raises(InputError, match="found no schedule that fits"):
        jaxsched.schedule(graph, hardware=Hardware(memory=[10, 10, 1000]), sampler=sampler)
    assert next(looks) < 30 * graph.num_ops
