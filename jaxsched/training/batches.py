"""Makes each step's problems from the seed and the step's number alone, so a run can resume."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsched.core import buckets, padding
from jaxsched.core.tensors import Problem
from jaxsched.datasets import families, variation
from jaxsched.models.policy import op_bucket
from jaxsched.problem.graph import Graph
from jaxsched.problem.hardware import Hardware, Machine, expand
from jaxsched.problem.schedule import longest_path
from jaxsched.training.config import TrainConfig


class Stratum(NamedTuple):
    """Problems that share one padded shape, and so one compilation. Ranges include both ends."""

    share: float
    ops: tuple[int, int]
    devices: tuple[int, int]


_STRATA = (
    Stratum(0.16, (8, 32), (2, 4)),
    Stratum(0.16, (8, 32), (5, 16)),
    Stratum(0.49, (33, 64), (2, 4)),
    Stratum(0.10, (33, 64), (5, 16)),
    Stratum(0.01, (33, 64), (17, 64)),
    Stratum(0.06, (65, 256), (3, 8)),
    Stratum(0.02, (129, 256), (9, 16)),
)
# Decisions matter most where a graph can only just keep its devices busy, which few do. So this
# share of graphs is the closest of some draws to a little more parallelism than there are devices.
_TIGHT_SHARE, _TIGHT_DRAWS, _TIGHT_PARALLELISM = 0.35, 3, 1.1
_FEWEST_OPS, _MOST_OPS = _STRATA[0].ops[0], _STRATA[-1].ops[1]
_OPS_STRIDE = 16  # a run has few sizes, so each can have a tighter bucket than sampling does
_STEPWISE_SIZE_CLASS = 25  # its cost is cubic, so a few more compilations pay


def make_batch(
    config: TrainConfig, graphs: Sequence[Graph] | None, step: int, machine: Machine | None = None
) -> tuple[Problem, Float[np.ndarray, "groups"]]:
    """Returns the stacked problems of one step, and their temperatures."""
    rng = np.random.default_rng([config.seed, step])
    stratum = _STRATA[rng.choice(len(_STRATA), p=[stratum.share for stratum in _STRATA])]
    fewest, most = stratum.ops
    if config.min_ops or config.max_ops:
        most = config.max_ops or max(config.min_ops or 0, _MOST_OPS)
        fewest = config.min_ops or min(_FEWEST_OPS, most)
    draw_size = (
        rng.uniform if config.as_published else functools.partial(variation.log_uniform, rng=rng)
    )
    num_ops = round(draw_size(fewest, most))
    if graphs:
        most = min(most, max(graph.num_ops for graph in graphs))
    if config.model.policy == "stepwise":
        most = min(most, buckets.round_up(num_ops, _STEPWISE_SIZE_CLASS))
    fixed = config.num_devices or (config.model.policy == "stepwise" and config.model.num_devices)
    least_devices, most_devices = (fixed, fixed) if fixed else stratum.devices
    ops = min(op_bucket(config.model, most), buckets.round_up(most, _OPS_STRIDE))

    drawn, machines = [], []
    for _ in range(config.graphs_per_step):
        # Half are the top of the range, a power of two, as most real machines are.
        count = (
            most_devices if rng.random() < 0.5 else rng.integers(least_devices, most_devices + 1)
        )
        graph = _draw_graph(config, graphs, num_ops, int(count), rng)
        varied = config.mix == "varied"
        hardware = variation.random_hardware(graph, int(count), rng) if varied else Hardware()
        drawn.append(graph)
        machines.append(machine or expand(hardware, int(count)))
    temperatures = [
        variation.log_uniform(config.min_temperature, config.max_temperature, rng) for _ in drawn
    ]
    devices = buckets.device_bucket(most_devices)
    problems = padding.pad_alike(drawn, machines, ops=ops, devices=devices)
    return problems, np.array(temperatures, np.float32)


def _draw_graph(
    config: TrainConfig,
    graphs: Sequence[Graph] | None,
    num_ops: int,
    num_devices: int,
    rng: np.random.Generator,
) -> Graph:
    if graphs:
        return variation.subgraph(graphs[int(rng.integers(len(graphs)))], num_ops, rng)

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
