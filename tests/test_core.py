import chex
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsched import Graph, Hardware
from jaxsched.core import batching, bitset, environment, kernels, levels, metrics, padding
from jaxsched.problem import schedule
from jaxsched.problem.hardware import expand
from jaxsched.samplers import pools, refined
from jaxsched.samplers.interface import Job, Pool
from tests import oracles

reset, step, unstep = map(jax.jit, (environment.reset, environment.step, environment.unstep))
forward_mask, backward_mask = map(jax.jit, (environment.forward_mask, environment.backward_mask))


def random_case(graph, machine, seed=0):
    job = Job(graph, expand(machine[1], machine[0]))
    chains = oracles.random_chains(graph, machine[0], np.random.default_rng(seed))
    return job, chains, pools.from_chains(job, [chains]), padding.units(graph, job.machine).time


@given(oracles.graphs(), oracles.machines(), st.integers(0, 99))
def test_all_three_simulators_agree_with_the_oracle(graph, machine, seed):
    job, chains, plans, unit = random_case(graph, machine, seed)
    expected = oracles.start_times(graph, chains, machine[1])
    times = schedule.timeline(graph, job.machine, chains)
    assert list(zip(times.start, times.finish, strict=True)) == list(expected.values())

    close = pytest.approx(times.finish.max(), rel=1e-5)
    assert pools.simulate(job.problem, plans)[0] * unit == close
    assert pools.cross_makespans(job, plans, job.nominal)[0, 0] * unit == close
    state = reset(job.problem)
    for op, device in zip(plans.order[0], plans.device[0], strict=True):  # padding ops too
        state = step(job.problem, state, op, device)
    assert environment.makespan(job.problem, state) * unit == close


@given(oracles.graphs(max_ops=7), oracles.machines())
def test_masks_are_right_and_a_backward_step_undoes_a_forward_one(graph, machine):
    job, _, plans, _ = random_case(graph, machine)
    problem, dag = job.problem, graph.to_networkx()
    names = [graph.ids[index] for index in padding.numbering(graph)]
    state, done, last = reset(problem), set(), {}
    for op, device in zip(plans.order[0, : graph.num_ops], plans.device[0], strict=False):
        ready = {o for o in set(dag) - done if set(dag.pred[o]) <= done}
        actions = {(names[o], d) for o, d in np.argwhere(forward_mask(problem, state))}
        assert actions == {(o, d) for o in ready for d in range(machine[0])}
        after = step(problem, state, op, device)
        done.add(names[op])
        last[device] = names[op]
        removable = {o for o in last.values() if not done & set(dag.succ[o])}
        assert {names[o] for o in np.flatnonzero(backward_mask(problem, after))} == removable
        chex.assert_trees_all_close(unstep(problem, after, op), state, atol=1e-5)
        state = after


@given(st.sets(st.integers(0, 95), min_size=1))
def test_bitsets_list_their_members(members):
    mask = np.isin(np.arange(96), list(members))
    words = jax.jit(bitset.pack)(mask)
    assert bitset.count(words) == len(members)
    assert jax.jit(bitset.select)(words, np.arange(96)).tolist()[: len(members)] == sorted(members)


def test_levels_of_a_case_worked_by_hand(diamond):
    machine = expand(Hardware(bandwidth=2), 2)
    problem, unit = padding.pad(diamond, machine), padding.units(diamond, machine).time
    below = jax.jit(levels.downstream)(problem)
    np.testing.assert_allclose(below.path[:4] * unit, [5, 4, 3, 1], rtol=1e-6)
    np.testing.assert_allclose(below.path_with_transfers[:4] * unit, [8, 5, 6, 1], rtol=1e-6)
    np.testing.assert_allclose(below.load[:4] * unit, [4, 3.5, 2.5, 1], rtol=1e-6)
    above = jax.jit(levels.upstream)(problem)
    np.testing.assert_allclose(above.load[:4] * unit, [1, 3.5, 2.5, 4], rtol=1e-6)


@given(oracles.graphs(), oracles.machines())
def test_refinement_is_valid_and_never_worse(graph, machine):
    job, chains, plans, unit = random_case(graph, machine)
    pool = refined.refine(job, job.nominal, Pool.of("", plans, np.zeros(1)), rounds=2, seed=0)
    after = oracles.makespan(graph, pools.to_schedules(job, pool)[0].devices, machine[1])
    assert after == pytest.approx(pool.makespan[0] * unit, rel=1e-5)
    assert after <= oracles.makespan(graph, chains, machine[1]) * (1 + 1e-5)


def test_a_toll_pulls_ops_together():
    pairs = Graph(dict.fromkeys(range(8), 1), [(op, op + 4, 1) for op in range(4)])
    job = Job(pairs, expand(Hardware(), 4))
    split = Pool.of("", pools.from_chains(job, [[[0, 5], [1, 6], [2, 7], [3, 4]]]), np.zeros(1))
    pool = refined.refine(job, job.nominal, split, 10, 0, tolls=np.array([[0.5, 0.0]]))
    assert sorted(pools.to_schedules(job, pool)[0].devices) == [[0, 4], [1, 5], [2, 6], [3, 7]]


def test_diversity_of_a_case_worked_by_hand():
    job = Job(Graph(dict.fromkeys("abc", 7)), expand(Hardware(latency=3, speeds=[1, 2]), 2))
    plans = pools.from_chains(job, [[["a", "b"], ["c"]], [["a"], ["b", "c"]], [[], list("cba")]])
    found = jax.jit(metrics.diversity)(job.problem, plans, np.array([True, True, False]))
    np.testing.assert_allclose(found, [100, 2**0.5, 2], rtol=1e-6)


def test_pieces_have_one_shape_and_lose_no_row():
    def double(piece):
        assert piece.shape == (4,)
        return 2 * piece

    assert batching.in_pieces(double, np.arange(10), 4).tolist() == list(range(0, 20, 2))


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
