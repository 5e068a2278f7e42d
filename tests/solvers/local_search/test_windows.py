"""The price of one window, against the longest paths of the whole schedule in networkx."""

import itertools

import networkx as nx
import numpy as np
import pytest

from jaxsched import functional
from jaxsched.gflownet.datasets.families import random_graph
from jaxsched.runtime import trees
from jaxsched.solvers.evaluator import building, rule
from jaxsched.solvers.local_search import moves, randomness, windows
from tests import oracles
from tests.helpers import SLOW_LINKS, random_case

FIRST, SIZE, DEVICES = 8, 6, 3


class Interpreted:
    """Lets Python read and write records as compiled code does."""

    def __init__(self, data):
        vars(self)["data"] = data

    def __getitem__(self, index):
        return Interpreted(self.data[index])

    def __setitem__(self, index, other):
        self.data[index] = other.data

    def __getattr__(self, name):
        return self.data[name]

    def __setattr__(self, name, value):
        self.data[name] = value

    def __len__(self):
        return len(self.data)


def interpreted(parts):
    names = [name for name, part in parts._asdict().items() if np.asarray(part).dtype.names]
    return parts._replace(**{name: Interpreted(getattr(parts, name)) for name in names})


def opened(job, plan, goal):
    """Returns the tables, the schedule, and a window of `SIZE` steps from `FIRST` on."""
    tables, window = building.nominal(job), interpreted(windows.empty(building.nominal(job)))
    tables, timing = interpreted(tables), interpreted(rule.timing_of(tables, *plan))
    window = window._replace(kept=window.kept[:SIZE], trial=window.trial[:SIZE])
    rule.forwards(tables, timing, 0)
    rule.backwards(tables, timing, len(timing.order))
    windows.rewind(tables, timing, window.borders)
    for op in timing.order[:FIRST]:
        window.borders[timing.at[op].device].first_clock = timing.at[op].finish
    windows.open_at(tables, goal, timing, window, np.int64(FIRST))
    return tables, timing, window


def longest_paths(graph, device_lists):
    """Returns the longest path through each op."""
    device = {op: number for number, ops in enumerate(device_lists) for op in ops}
    times, dag = oracles.start_times(graph, device_lists, SLOW_LINKS), graph.to_networkx()
    for ops in device_lists:
        dag.add_edges_from(itertools.pairwise(ops))
    tail = {}
    for op in reversed(list(nx.topological_sort(dag))):
        onward = [
            tail[other] + (0.1 + size / 1.5 if device[other] != device[op] else 0)
            for _, other, size in dag.out_edges(op, data="size")
        ]
        tail[op] = times[op][1] - times[op][0] + max(onward, default=0)
    return {op: times[op][0] + tail[op] for op in dag}


@pytest.mark.parametrize("seed", range(12))
def test_a_trial_costs_the_longest_path_through_its_window_plus_its_tolls(seed):
    rng = np.random.default_rng(seed)
    graph = random_graph("layered", 28, rng)
    job, _, plans, unit = random_case(graph, (DEVICES, SLOW_LINKS), seed)
    plan, window = trees.rows(plans, 0), slice(FIRST, FIRST + SIZE)
    moved = plan.device.copy()
    moved[window] = rng.permutation(np.arange(SIZE) % DEVICES)  # so every device has an op in it
    prices = []
    for goal in (windows.Goal(), windows.Goal(toll_per_edge=0.25)):
        tables, timing, steps = opened(job, plan, goal)
        steps.trial.device = moved[window]
        prices.append(windows.price(tables, goal, timing.at, steps, 0, np.inf))
        assert windows.price(tables, goal, timing.at, steps, 0, prices[0] / 2) == np.inf
    path, tolls = prices[0], prices[1] - prices[0]

    ids = np.array(functional.op_ids(graph))[plan.order[: graph.num_ops]]
    device = dict(zip(ids.tolist(), moved.tolist(), strict=False))
    through = longest_paths(graph, [[op for op in device if device[op] == d] for d in range(3)])
    inside = set(ids[window].tolist())
    assert path * unit == pytest.approx(max(map(through.get, inside)), rel=1e-5)
    touching = [edge for edge in graph.to_networkx().edges if inside.intersection(edge)]
    assert tolls == pytest.approx(0.25 * sum(device[a] != device[b] for a, b in touching))


@pytest.mark.parametrize("seed", range(4))
def test_a_move_keeps_the_ops_and_their_edges_and_changes_nothing_before_its_step(seed):
    graph = random_graph("layered", 28, np.random.default_rng(seed))
    job, _, plans, _ = random_case(graph, (DEVICES, SLOW_LINKS), seed)
    random, ids = randomness.stream(seed), functional.op_ids(graph)
    tables, timing, (kept, trial, *_) = opened(job, trees.rows(plans, 0), windows.Goal())
    kept[:], dag, outcomes = trial, graph.to_networkx(), set()
    for _ in range(100):
        with np.errstate(over="ignore"):
            changed = moves.propose(tables, timing.at, kept, trial, random)
        assert sorted(trial.op) == sorted(kept.op)
        assert (trial.data == kept.data)[: max(changed, 0)].all()
        assert not any(
            nx.has_path(dag, ids[b], ids[a]) for a, b in itertools.combinations(trial.op, 2)
        )
        outcomes.add((*trial.op, *trial.device))
        trial[:] = kept
    assert len(outcomes) > 20
