"""Makes each step's problems from the seed and the step's number alone, so a run can resume."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from jaxsched.gflownet.datasets import constrained, families, long_graphs, networks, variation
from jaxsched.gflownet.layouts import choice
from jaxsched.gflownet.padded import padding
from jaxsched.gflownet.padded.padding import Traits
from jaxsched.gflownet.padded.tensors import Plan, Problem
from jaxsched.gflownet.policies.policy import op_bucket
from jaxsched.gflownet.training.config import TrainConfig, settled
from jaxsched.problem import constraints
from jaxsched.problem.bounds import longest_path
from jaxsched.problem.graph import Graph, runtimes_by_device
from jaxsched.problem.hardware import Hardware, Machine, device_counts, expand
from jaxsched.runtime import buckets, trees


class Stratum(NamedTuple):
    """Problems that share one padded shape, and so one compilation. Ranges include both ends."""

    share: float
    ops: tuple[int, int]
    devices: tuple[int, int]
    kind: str = "random"
    has_overhead: bool = False


_STRATA = (
    Stratum(0.16, (8, 32), (2, 4)),
    Stratum(0.16, (8, 32), (5, 16)),
    Stratum(0.49, (33, 64), (2, 4)),
    Stratum(0.10, (33, 64), (5, 16)),
    Stratum(0.01, (33, 64), (17, 64)),
    Stratum(0.06, (65, 256), (3, 8)),
    Stratum(0.02, (129, 256), (9, 16)),
)
_BROAD_STRATA = (
    Stratum(0.05, (8, 32), (2, 4)),
    Stratum(0.05, (8, 32), (5, 16)),
    Stratum(0.09, (33, 64), (2, 4)),
    Stratum(0.03, (33, 64), (2, 4), has_overhead=True),
    Stratum(0.105, (33, 64), (4, 4), "paper"),
    Stratum(0.08, (33, 64), (2, 4), "network"),
    Stratum(0.06, (33, 64), (2, 4), "network", has_overhead=True),
    Stratum(0.03, (33, 64), (5, 16)),
    Stratum(0.004, (33, 64), (17, 64)),
    Stratum(0.05, (65, 128), (3, 4), "network"),
    Stratum(0.06, (65, 128), (3, 8), "network", has_overhead=True),
    Stratum(0.04, (128, 128), (2, 4), "band"),
    Stratum(0.015, (128, 128), (5, 8), "band"),
    Stratum(0.03, (128, 128), (3, 8), "band", has_overhead=True),
    Stratum(0.012, (129, 256), (5, 16), "network"),
    Stratum(0.014, (129, 256), (5, 16)),
    Stratum(0.06, (24, 64), (3, 8), "shop"),
    Stratum(0.07, (65, 112), (6, 8), "shop"),
    Stratum(0.035, (100, 144), (9, 16), "shop"),
    Stratum(0.065, (48, 112), (4, 4), "pipeline"),
    Stratum(0.05, (24, 112), (2, 4), "mixed"),
)
_TRAITS = {"shop": Traits(True, False), "pipeline": Traits(True, True), "mixed": Traits(True, True)}
# The paper's setting is where the policy should match R/Z, which is hardest when it is warm.
_PAPER_TEMPERATURE = 0.002
# Decisions matter most where a graph can only just keep its devices busy, which few do. So this
# share of graphs is the closest of some draws to a little more parallelism than there are devices.
_TIGHT_SHARE, _TIGHT_DRAWS, _TIGHT_PARALLELISM = 0.35, 3, 1.1
_FEWEST_OPS, _MOST_OPS = _STRATA[0].ops[0], _STRATA[-1].ops[1]
_OPS_STRIDE = 16  # a run has few sizes, so each can have a tighter bucket than sampling does
_STEPS_FORESEEN = 2000  # the rarest stratum has a step in 250
_STEPWISE_SIZE_CLASS = 25  # its cost is cubic, so a few more compilations pay


# Takes a graph, its machine, moves for each op and the padded ops, and finds a good schedule.
Improver = Callable[[Graph, Machine, int, int, Generator], Plan]


class Problems(NamedTuple):
    """Those of one step."""

    stacked: Problem
    temperatures: Float[np.ndarray, "groups"]
    searched: Plan | None  # a good schedule of each


def make_batch(
    config: TrainConfig,
    graphs: Sequence[Graph] | None,
    step: int,
    layout: str | None = None,
    improve: Improver | None = None,
) -> Problems:
    """Returns one step's problems, in the layout of that name or else the default for training.

    A `config` with `local_search` needs a way to `improve`.
    """
    config, rng = settled(config, bool(graphs)), np.random.default_rng([config.seed, step])
    stratum = _draw_stratum(config, graphs, rng)
    num_ops, ops = _draw_size(config, graphs, stratum, rng)
    fixed = fixed_devices(config, graphs)
    least_devices, most_devices = (fixed, fixed) if fixed else stratum.devices

    drawn, machines = [], []
    for _ in range(config.graphs_per_step):
        # Half are the top of the range, a power of two, as most real machines are.
        count = (
            most_devices if rng.random() < 0.5 else rng.integers(least_devices, most_devices + 1)
        )
        graph, machine = _draw_problem(config, graphs, stratum.kind, num_ops, int(count), rng)
        if stratum.has_overhead:
            machine = machine._replace(overhead=variation.random_overhead(graph, rng))
        drawn.append(graph)
        machines.append(machine)
    coldest = config.coldest
    if stratum.kind == "paper":
        coldest = min(max(coldest, _PAPER_TEMPERATURE), config.max_temperature)
    temperatures = [variation.log_uniform(coldest, config.max_temperature, rng) for _ in drawn]
    # The same traits at every step, so that there is one compilation.
    traits = Traits.of(graphs, [machines[0]] * len(graphs)) if graphs else _TRAITS.get(stratum.kind)
    largest = max(graph.num_ops for graph in drawn)  # of a whole graph, a shop or a pipeline
    if largest > ops:
        most = min(most_ops(config), max(graph.num_ops for graph in graphs or drawn))
        ops = _padded(config, most, largest) if graphs else largest
    devices = buckets.device_bucket(most_devices)
    # Rows as wide as the graph, since a width to suit each batch would compile many times.
    edges, layout = (
        max(len(graph.edges) for graph in drawn),
        layout or choice.default_name(for_training=True),
    )
    shape: dict[str, Any] = {"ops": ops, "devices": devices, "traits": traits}
    problems = padding.pad_alike(
        drawn, machines, layout=choice.for_size(ops, edges, ops, layout), **shape
    )
    searched = None
    if config.local_search:
        assert improve is not None, "local search is not the method's own, so a caller brings it"
        pairs = zip(drawn, machines, strict=True)
        searched = trees.stack([improve(*pair, config.local_search, ops, rng) for pair in pairs])
    return Problems(problems, np.array(temperatures, np.float32), searched)


def first_of_each_stratum(
    config: TrainConfig, graphs: Sequence[Graph] | None, steps: range
) -> list[int]:
    """Returns a few of `steps` that have nearly all of their shapes."""
    firsts = dict[Stratum, int]()
    for step in steps[:_STEPS_FORESEEN]:
        rng = np.random.default_rng([config.seed, step])
        firsts.setdefault(_draw_stratum(config, graphs, rng), step)
    return list(firsts.values())


def most_ops(config: TrainConfig) -> int:
    """Returns the size up to which a given graph is taken whole."""
    return config.max_ops or max(config.min_ops or 0, _MOST_OPS)


def given_problem(
    config: TrainConfig, graph: Graph, num_ops: int, devices: int, rng: Generator
) -> tuple[Graph, Machine]:
    """Returns a graph or, if it is too large, `num_ops` of it, with hardware for it."""
    part = graph if graph.num_ops <= most_ops(config) else variation.subgraph(graph, num_ops, rng)
    return part, expand(_draw_hardware(config, part, devices, rng), devices)


def _draw_stratum(config: TrainConfig, graphs: Sequence[Graph] | None, rng: Generator) -> Stratum:
    is_broad = config.mix == "broad" and not graphs and config.hardware is None
    strata = _BROAD_STRATA if is_broad else _STRATA
    return strata[rng.choice(len(strata), p=[stratum.share for stratum in strata])]


def fixed_devices(config: TrainConfig, graphs: Sequence[Graph] | None) -> int | None:
    """Returns the number of devices, unless it may vary from step to step."""
    hardware = config.hardware or Hardware()
    if graphs and (config.hardware or any(map(runtimes_by_device, graphs))):
        count = _checked_devices(tuple(graphs), hardware, config.num_devices)
        if any(map(runtimes_by_device, graphs)):
            return count
    count = config.num_devices or max(device_counts(hardware).values(), default=0)
    return count or (config.model.num_devices if config.model.policy == "stepwise" else None)


@functools.lru_cache(maxsize=1)  # every step asks
def _checked_devices(graphs: tuple[Graph, ...], hardware: Hardware, num_devices: int | None) -> int:
    hardware = dataclasses.replace(hardware, lifetimes=False)  # which the policy does not see
    return len(constraints.machine_for(list(graphs), hardware, num_devices).speeds)


def _draw_size(
    config: TrainConfig, graphs: Sequence[Graph] | None, stratum: Stratum, rng: Generator
) -> tuple[int, int]:
    """Returns the number of ops, and the number to pad to."""
    fewest, most = stratum.ops
    if config.min_ops or config.max_ops:
        most = most_ops(config)
        fewest = config.min_ops or min(_FEWEST_OPS, most)
    draw: Callable[[int, int], float] = functools.partial(variation.log_uniform, rng=rng)
    num_ops = round((rng.uniform if config.as_published else draw)(fewest, most))
    if graphs:
        most = min(most, max(graph.num_ops for graph in graphs))
    return num_ops, _padded(config, most, num_ops if config.model.policy == "stepwise" else most)


def _padded(config: TrainConfig, most: int, num_ops: int) -> int:
    """Returns one of a few sizes that holds `num_ops`, for graphs that have at `most` so many."""
    if config.model.policy == "stepwise":
        most = min(most, buckets.round_up(num_ops, _STEPWISE_SIZE_CLASS))
    else:
        most = min(most, op_bucket(config.model, num_ops))
    return min(op_bucket(config.model, most), buckets.round_up(most, _OPS_STRIDE))


def _draw_problem(
    config: TrainConfig,
    graphs: Sequence[Graph] | None,
    kind: str,
    num_ops: int,
    devices: int,
    rng: Generator,
) -> tuple[Graph, Machine]:
    if kind == "paper":
        family = str(rng.choice(families.PAPER_FAMILIES))
        return families.random_graph(family, num_ops, rng), expand(Hardware(), devices)
    if kind in ("shop", "pipeline"):
        make = constrained.shop if kind == "shop" else constrained.pipeline
        graph, hardware = make(num_ops, devices, rng)
        return graph, expand(hardware, None, devices)
    if graphs:
        return given_problem(config, graphs[int(rng.integers(len(graphs)))], num_ops, devices, rng)
    if kind == "band":
        graph = long_graphs.band(num_ops, devices, rng)
    elif kind == "network" or (kind == "mixed" and rng.random() < 0.5):
        graph = (networks.network if rng.random() < 0.5 else networks.training_step)(num_ops, rng)
    else:
        graph = _random_graph(config, num_ops, devices, rng)
    if kind == "mixed":
        graph, hardware = constrained.mixed_machine(graph, devices, rng)
    else:
        hardware = _draw_hardware(config, graph, devices, rng, always_sends=kind == "network")
    return graph, expand(hardware, devices)


def _draw_hardware(
    config: TrainConfig, graph: Graph, devices: int, rng: Generator, always_sends: bool = False
) -> Hardware:
    if config.hardware is not None or config.mix == "proxy":
        return config.hardware or Hardware()
    return variation.random_hardware(graph, devices, rng, always_sends)


def _random_graph(config: TrainConfig, num_ops: int, num_devices: int, rng: Generator) -> Graph:
    def draw() -> Graph:
        return families.random_graph(str(rng.choice(config.families)), num_ops, rng)

    if config.mix == "proxy":
        return draw()
    tries = _TIGHT_DRAWS if rng.random() < _TIGHT_SHARE else 1
    return min(
        (variation.vary_costs(draw(), rng) for _ in range(tries)),
        key=lambda graph: abs(
            math.log(graph.total_runtime / longest_path(graph) / (_TIGHT_PARALLELISM * num_devices))
        ),
    )
