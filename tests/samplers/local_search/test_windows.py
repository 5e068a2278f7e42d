"""The price of one window, against the longest paths of the whole schedule in networkx."""

import itertools

import jax
import networkx as nx
import numpy as np
import pytest

from jaxsched import Graph, Hardware, functional
from jaxsched.datasets.families import random_graph
from jaxsched.env.tensors import Plan, Problem
from jaxsched.problem.hardware import expand
from jaxsched.runtime import trees
from jaxsched.samplers import pools
from jaxsched.samplers.interface import Job
from jaxsched.samplers.local_search import annealing, windows
from tests import oracles
from tests.helpers import SLOW_LINKS, random_case

FIRST, SIZE, DEVICES = 8, 6, 3
TOLL = windows.Toll(np.float32(0.25), np.float32(0))


@jax.jit
def price(problem, plan, trial):
    tail = annealing.survey(problem, TOLL, plan).tail
    exits = windows.no_exits(problem)
    past, _ = windows.run(problem, TOLL, exits, windows.beginning(problem), plan, FIRST)
    after = windows.future(problem, plan, tail)
    exits = windows.find_exits(problem, TOLL, after, trial.order, FIRST + SIZE, exits)
    past, tally = windows.run(problem, TOLL, exits, past, trial, SIZE)
    return windows.price(
        problem, windows.Goal(TOLL, 0.0, 0.0), exits, past, tally
    ) - tally.tolls, tally.tolls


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
    problem = Problem(job.on_host.graph, job.problem.costs)
    path, tolls = price(problem, plan, Plan(plan.order[window], moved[window]))

    ids = np.array(functional.op_ids(graph))[plan.order[: graph.num_ops]]
    device = dict(zip(ids.tolist(), moved.tolist(), strict=False))
    through = longest_paths(graph, [[op for op in device if device[op] == d] for d in range(3)])
    inside = set(ids[window].tolist())
    assert path * unit == pytest.approx(max(map(through.get, inside)), rel=1e-5)
    touching = [edge for edge in graph.to_networkx().edges if inside.intersection(edge)]
    assert tolls == pytest.approx(0.25 * sum(device[a] != device[b] for a, b in touching))


def test_tails_include_the_overhead_that_later_ops_receive():
    graph = Graph({"a": 1, "b": 1, "c": 1}, [("a", "b"), ("a", "c"), ("b", "c")])
    job = Job(graph, expand(Hardware(overhead=0.25, speeds=[1, 0.5]), 2))
    plan = trees.rows(pools.from_device_lists(job, [[["a", "b"], ["c"]]]), 0)
    found = jax.jit(annealing.survey)(Problem(job.on_host.graph, job.problem.costs), TOLL, plan)
    assert found.finish[:3].tolist() == [1, 2, 4.5]
    assert found.tail[:3].tolist() == [4.5, 3.5, 2.5]
