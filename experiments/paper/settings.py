"""The graphs of the paper's three experiments."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from experiments.harness import networks
from experiments.harness.runs import Run
from jaxsched import Graph
from jaxsched.gflownet.datasets import families, variation

_SMOKE_OPS = 10
_TRAINING_STREAM, _TEST_STREAM = 1, 2


class Setting(NamedTuple):
    """What to train on and test on."""

    name: str
    training: Sequence[Graph]
    ops: tuple[int, int]  # the sizes of the training graphs, or of their sub-graphs
    test: Sequence[Graph]


def single_graph(run: Run) -> Setting:
    """Section 5.1: one real graph, for both training and testing."""
    graph = _network(run, networks.SINGLE)
    return Setting("single", [graph], (graph.num_ops, graph.num_ops), [graph])


def random_graphs(run: Run) -> Setting:
    """Section 5.2: train on two families, and test on other graphs from all five."""
    return _random("random", *run.choose(smoke=(_SMOKE_OPS, 2, 1), cpu=(50, 500, 10)))


def small_random_graphs(run: Run) -> Setting:
    """Section 5.2 at half the size and an eighth of the cost, for what needs many runs."""
    return _random(
        "small", *run.choose(smoke=(_SMOKE_OPS, 2, 1), cpu=(25, 500, 2), paper=(50, 500, 10))
    )


def small_graph(run: Run) -> Setting:
    """One random graph on which learning from nothing takes a minute."""
    ops = run.choose(smoke=_SMOKE_OPS, cpu=24)
    graph = families.random_graph("erdos_renyi", ops, np.random.default_rng(24))
    return Setting("tiny", [graph], (ops, ops), [graph])


def real_networks(run: Run) -> Setting:
    """Section 5.3: train on sub-graphs of eight networks, and test on four others."""
    training, test = (
        [_network(run, name) for name in names] for names in (networks.TRAINING, networks.UNSEEN)
    )
    return Setting("real", training, run.choose(smoke=(_SMOKE_OPS, _SMOKE_OPS), cpu=(25, 75)), test)


def _random(name: str, ops: int, training: int, test: int) -> Setting:
    return Setting(
        name,
        _generate(families.PAPER_FAMILIES[:2], training, ops, _TRAINING_STREAM),
        (ops, ops),
        _generate(families.PAPER_FAMILIES, test, ops, _TEST_STREAM),
    )


def _network(run: Run, name: str) -> Graph:
    graph = networks.load(name)
    return variation.subgraph(
        graph, run.choose(smoke=_SMOKE_OPS, cpu=graph.num_ops), np.random.default_rng(0)
    )


@functools.cache
def _generate(names: tuple[str, ...], each: int, ops: int, stream: int) -> list[Graph]:
    rng = np.random.default_rng([2023, stream])
    return [families.random_graph(name, ops, rng) for name in names for _ in range(each)]
