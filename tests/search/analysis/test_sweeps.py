import jax
import numpy as np
import pytest

import jaxsched
from jaxsched import Graph, ModelConfig
from jaxsched.gflownet.datasets.families import random_graph
from jaxsched.gflownet.policies import weights
from jaxsched.gflownet.policies.policy import Policy
from jaxsched.problem.hardware import PROXY, expand
from jaxsched.search.analysis import grid
from jaxsched.solvers.interface import Job
from tests import oracles
from tests.helpers import SLOW_LINKS


def test_the_spread_of_zeta_worked_by_hand(tmp_path):
    """With no weights, the policy is uniform. Two ops on two devices then have 8 trajectories.

    Apart, they have a speedup of 2 and two ways back. Together, a speedup of 1 and one way back.
    """
    config = ModelConfig("stepwise", layers=1, width=4, head_size=1)
    params = jax.tree.map(np.zeros_like, Policy.untrained(config, jax.random.key(0)).params)
    weights.save(Policy(config, params), tmp_path / "uniform.npz")
    temperatures = [0.1, 1 / np.log(2)]
    options = {"num_devices": 2, "samples": 64, "checkpoint": tmp_path / "uniform.npz"}
    sweep = jaxsched.sweep(Graph({"a": 1, "b": 1}), temperatures, **options)
    cold, exact = (row["zeta_spread"] for row in sweep.rows)
    is_apart = sweep.speedups[0, 0] > 1.5
    assert cold == round(np.std(is_apart * (10 - np.log(2))), 2)
    assert exact < 1e-5 < 4 < cold


def graphs_of(*sizes):
    return [random_graph("tree", ops, np.random.default_rng(ops)) for ops in sizes]


def test_a_group_holds_graphs_of_one_padded_size_and_no_more_than_fill_a_call():
    jobs = [Job(graph, expand(PROXY, 4)) for graph in graphs_of(9, 60, 20, 400, 30, 50, 410)]
    assert grid.groups(weights.load(), jobs, samples=128) == [[0, 2], [4, 4], [1, 5], [3], [6]]


@pytest.mark.slow
def test_graphs_of_mixed_sizes_give_the_rows_that_each_gives_alone():
    named = dict(zip(["small", "large", "tiny"], graphs_of(20, 50, 9), strict=True))
    together = jaxsched.sweep(named, [0.1, 0.2], samples=16)
    for place, (name, graph) in enumerate(named.items()):
        alone = jaxsched.sweep(graph, [0.1, 0.2], samples=16)
        np.testing.assert_allclose(together.speedups[place], alone.speedups[0], rtol=1e-5)
        for ours, its in zip(together.rows[2 * place :], alone.rows, strict=False):
            assert (ours.pop("name"), its.pop("name")) == (name, "graph 0")
            assert ours.pop("devices") == its.pop("devices")
            assert ours == pytest.approx(its | {"graph": place}, rel=1e-2)


def test_too_many_samples_are_refused_and_so_is_one_graph_by_name(diamond):
    with pytest.raises(jaxsched.InputError, match="past the limit of 268,435,456"):
        jaxsched.sweep([diamond] * 5000, samples=10_000)
    with pytest.raises(jaxsched.InputError, match=r"^odd: "):
        jaxsched.sweep({"fine": diamond, "odd": Graph({"a": {7: 1}})}, num_devices=2)


@pytest.mark.parametrize(("count", "lines"), [(1, 1), (3, 4), (101, 1)])
def test_the_plot_gives_all_graphs_one_scale_and_marks_the_choice(count, lines):
    rows = [
        {
            "graph": n,
            "name": f"${n}",
            "best": (n + 1) * share,
            "mean": 1,
            "ged": 9,
            "zeta_spread": 0.5,
        }
        for n in range(count)
        for share in (1, 2)
    ]
    sweep = jaxsched.Sweep(temperatures=(0.1, 1.0), speedups=np.ones((count, 2, 1)), rows=rows)
    speedups, _, spread = jaxsched.plot_sweep(sweep).axes
    assert len(speedups.lines) == 2 * lines + 1 and speedups.lines[-1].get_xdata()[0] == 1
    assert list(speedups.lines[lines - 1].get_ydata()) == pytest.approx(
        [0.5, 1] if count > 1 else [1, 2]
    )
    assert spread.get_ylim()[0] == 0


@pytest.mark.slow
def test_corrections_find_log_z_and_the_mean_speedup_of_an_exact_count(diamond, layout):
    other, temperatures = Graph(dict(enumerate([1, 1, 2, 3, 5])), [(0, 3, 1)]), [0.05, 0.5]
    options = {"num_devices": 2, "hardware": SLOW_LINKS, "samples": 256}
    swept = jaxsched.sweep([diamond, other], temperatures, corrections=30, **options)
    plain = jaxsched.sweep([diamond, other], temperatures, **options)
    for row, before in zip(swept.rows, plain.rows, strict=True):
        graph = [diamond, other][row["graph"]]
        times = [oracles.makespan(graph, s, SLOW_LINKS) for s in oracles.all_schedules(graph, 2)]
        speedups = graph.total_runtime / np.array(times)
        rewards = np.exp((speedups - 2) / row["temperature"])
        assert row["log_z"] == pytest.approx(np.log(rewards.sum()), abs=0.25)
        assert row["mean"] == pytest.approx(np.average(speedups, weights=rewards), rel=0.03)
        found = {"mean": row["policy_mean"], "zeta_spread": row["zeta_spread"]}
        for name, value in found.items():  # a cold policy repeats itself, and then has no spread
            assert value == (before[name] and pytest.approx(before[name], rel=0.01))
        # Equal samples count once, and a cold reward may lie on a handful of schedules.
        likely = rewards.sum() ** 2 / (rewards**2).sum()
        assert min(10, likely / 2) < row["effective_samples"] <= 256
        if row["zeta_spread"] is not None:  # were zeta normal, KL would be half its variance
            assert row["kl"] == pytest.approx(row["zeta_spread"] ** 2 / 2, rel=0.7, abs=0.05)
    *_, effective, policy = jaxsched.plot_sweep(swept).axes
    for axes, name in ((effective, "effective_samples"), (policy, "kl")):
        assert list(axes.lines[0].get_ydata()) == [row[name] for row in swept.rows[:2]]


@pytest.mark.parametrize(
    ("graph", "options", "complaint"),
    [
        (Graph({"a": 1}), {"corrections": -1}, "corrections must be"),
        (
            Graph({"a": 1}, memory={"a": 1}),
            {"hardware": jaxsched.Hardware(memory=1)},
            "no memory limit",
        ),
        (Graph(dict.fromkeys(range(257), 1)), {}, "at most the 256 ops"),
    ],
)
def test_corrections_refuse_what_they_cannot_estimate(graph, options, complaint):
    with pytest.raises(jaxsched.InputError, match=complaint):
        jaxsched.sweep(graph, **{"corrections": 10, **options})
