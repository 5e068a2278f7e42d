import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given

import jaxsched
from jaxsched import Graph, Hardware, InputError
from jaxsched import functional as fn
from jaxsched.gflownet.padded import constraint_tables, padding
from jaxsched.problem import topology
from tests import oracles
from tests.helpers import schedule

# Whichever of `a` and `b` goes first holds the device until its own free.
TWO_LOANS = Graph(
    {op: {0: 1} for op in ("a", "a2", "a3", "b", "b2", "b3")},
    [("a", "a2"), ("a2", "a3"), ("b", "b2"), ("b2", "b3")],
    memory={"a": 1, "a2": 1, "a3": -2, "b": 1, "b2": 1, "b3": -2},
)


@jax.jit
def uniform_rollouts(problem):
    policy = lambda _: (jnp.zeros(problem.shape), jnp.zeros(problem.shape[0]))  # noqa: E731
    return fn.rollout(problem, policy, jax.random.key(0), 1024)


@pytest.mark.slow
@given(oracles.constrained(max_ops=3))
def test_the_mask_reaches_just_the_schedules_that_brute_force_allows(layout, case):
    graph, hardware = case
    devices = len(hardware.kinds)
    valid = {
        chains
        for chains in oracles.all_schedules(graph, devices)
        if oracles.fits(graph, chains, hardware)
        and oracles.makespan(graph, chains, hardware) < np.inf
    }
    assume(valid)
    drawn = uniform_rollouts(fn.pad(graph, hardware=hardware, ops=3))
    found = fn.to_schedules(graph, drawn, hardware=hardware)
    assert {tuple(map(tuple, one.devices)) for one in found} == valid
    assert len(found) == np.sum(drawn.makespan < 1e20)


def test_room_is_kept_for_a_pinned_op_that_comes_later(layout):
    graph = Graph(
        {"free": {0: 1, 1: 1}, "pinned": {0: 1}},
        [("free", "pinned")],
        memory={"free": 2, "pinned": 2},
    )
    drawn = uniform_rollouts(fn.pad(graph, 2, hardware=Hardware(memory=3), ops=3))
    assert (drawn.device[:, :2] == np.array([1, 0])).all()


def test_a_dead_end_is_finished_marked_and_left_out(layout):
    hardware = Hardware(memory=2)
    problem = fn.pad(TWO_LOANS, hardware=hardware)
    drawn = uniform_rollouts(problem)
    is_dead = np.asarray(drawn.makespan >= 1e20)
    assert is_dead.mean() == pytest.approx(0.5, abs=0.06)  # the second step decides
    assert (np.sort(drawn.op) == np.arange(6)).all()
    assert fn.speedup(problem, drawn.makespan)[is_dead].max() < 1e-9
    assert len(fn.to_schedules(TWO_LOANS, drawn, hardware=hardware)) == np.sum(~is_dead)


@pytest.mark.parametrize("sampler", ["list", "heft", "gflownet"])
def test_samplers_steer_clear_of_that_dead_end(sampler):
    hardware = Hardware(memory=2)
    temperature = 10 if sampler == "gflownet" else None
    result = schedule(TWO_LOANS, sampler=sampler, hardware=hardware, temperature=temperature)
    oracles.check_result(result, TWO_LOANS, hardware)


@pytest.mark.parametrize(
    ("amounts", "limit", "together"),
    [
        ((8e9, 8e9), 16e9, True),
        ((8e9 + 1, 8e9), 16e9, False),
        ((40e9 + 3, 40e9 - 3), 80e9, True),
        ((0.1, 0.2), 0.3, True),
        ((0.1, 0.2000001), 0.3, False),
    ],
)
def test_a_limit_is_exact_to_the_byte(amounts, limit, together):
    memory = {"a": amounts[0], "b": amounts[1], "c": limit}
    graph = Graph({"a": 1, "b": 1, "c": {"2": 1}}, [("a", "b")], memory=memory)
    best = schedule(graph, 3, hardware=Hardware(latency=5, memory=limit), sampler="list").best
    assert best.makespan == (2 if together else 7)


@pytest.mark.parametrize("most_related", [0, 100])
def test_the_frugal_order_takes_one_microbatch_at_a_time(most_related, monkeypatch):
    monkeypatch.setattr(topology, "MOST_RELATED_OPS", most_related)
    graph = jaxsched.pipeline_graph(1, 1, 1, microbatches=3, num_devices=3, activation_memory=1)
    ids = fn.op_ids(graph)
    amounts = graph.memory[padding.numbering(graph)]
    order = constraint_tables.frugal_order(amounts, padding.arcs(graph))
    assert [ids[op][-1] for op in order] == list("0" * 9 + "1" * 9 + "2" * 9)


@pytest.mark.slow
def test_if_nothing_fits_the_least_peak_is_named():
    graph = Graph({op: {"0": 1, "1": 1} for op in "abc"}, memory=dict.fromkeys("abc", 2))
    for search in (schedule, jaxsched.sweep):
        with pytest.raises(
            InputError, match=r"least peak .* 4 of memory on device ., whose limit is 3"
        ):
            search(graph, hardware=Hardware(memory=3), samples=32)
