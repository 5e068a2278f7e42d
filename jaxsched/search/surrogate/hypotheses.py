"""Guesses at the real hardware, as vectors of changes to the caller's model. Zero is no change."""

import dataclasses
import itertools
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from jaxsched.gflownet.padded import padding
from jaxsched.gflownet.padded.tensors import Costs
from jaxsched.problem.hardware import Hardware, as_hardware
from jaxsched.runtime import trees
from jaxsched.search.surrogate.prior import HardwarePrior
from jaxsched.solvers.interface import Job

# Past these, a hundred measurements could not tell the coordinates apart.
_RUNTIME_GROUPS, _DEVICES_WITH_OWN_LINKS = 64, 6
_EXTRA_COST_RANGE = 20  # the largest extra cost that is drawn, over the smallest
# The share of draws that have each effect. Real hardware has a few of them, and seldom all.
_CHANCES = {
    "latency": 0.5,
    "transfer": 0.5,
    "overhead": 0.35,
    "speeds": 0.4,
    "links": 0.2,
    "runtimes": 0.35,
}
_EXTRA_COSTS = ("latency", "transfer", "overhead")
_MOST_ADDED, _LARGEST_LOG = 1e6, 6
_GROUP_SIZES = (2, 3, 4, 8, 16, 32)  # of neighbouring devices that may share fast links


class Space:
    """The coordinates of a hypothesis, in `groups` that each share one prior spread.

    `latency`, `transfer`, `overhead` and `per_op` are added costs, in mean runtimes. `given` scales
    the caller's own costs of an edge, `speeds` each device's time, `links` each link's cost and
    `runtimes` each op's; those four are logarithms.
    """

    def __init__(self, job: Job, prior: HardwarePrior) -> None:
        self._job, self._prior = job, prior
        costs, devices, ops = job.problem.costs, len(job.machine.speeds), job.graph.num_ops
        self._links = _link_patterns(devices, len(costs.slowness))
        # In a large graph, ops of like runtime share an error: they tend to be of one kind.
        runtime_groups = min(ops, _RUNTIME_GROUPS)
        self._group_of_op = np.zeros(len(costs.runtime), int)
        self._group_of_op[np.argsort(costs.runtime[:ops], kind="stable")] = (
            np.arange(ops) * runtime_groups // ops
        )
        is_given = costs.latency.any() or costs.time_per_size.any() or job.machine.overhead > 0
        layout = {
            "latency": (1, prior.latency / 2),
            "transfer": (1, prior.transfer / 2 * job.graph.sizes.any()),
            "overhead": (1, prior.overhead / 2),
            "per_op": (1, prior.runtime_error / 3),
            "given": (1, prior.link_error * is_given),
            "speeds": (devices, prior.speed_error),
            "links": (len(self._links), prior.link_error),
            "runtimes": (runtime_groups, prior.runtime_error),
        }
        self.groups = np.repeat(list(layout), [count for count, _ in layout.values()])
        self.spread = np.array([layout[group][1] for group in self.groups])
        self.is_additive = np.isin(self.groups, [*_EXTRA_COSTS, "per_op"])

    def wider(self, factor: float) -> "Space":
        """Returns the same coordinates, with extra costs that may be `factor` times as large."""
        limits = {name: factor * getattr(self._prior, name) for name in _EXTRA_COSTS}
        return Space(self._job, dataclasses.replace(self._prior, **limits))

    def draw(self, count: int, rng: Generator) -> Float[np.ndarray, "count coordinates"]:
        """Draws hypotheses from the prior."""
        draws = rng.normal(size=(count, len(self.groups))) * self.spread
        draws[:, self.is_additive] = 0
        for group in _EXTRA_COSTS:
            sizes = getattr(self._prior, group) * _EXTRA_COST_RANGE ** -rng.random((count, 1))
            draws[:, self.groups == group] = sizes * (self.spread[self.groups == group] > 0)
        for group, chance in _CHANCES.items():
            draws[:, self.groups == group] *= rng.random((count, 1)) < chance
        return draws

    def feasible(
        self, hypotheses: Float[np.ndarray, "... coordinates"]
    ) -> Float[np.ndarray, "... coordinates"]:
        """Clips added costs at 0, and logarithms at a factor that float32 can bear."""
        added, logs = hypotheses.clip(0, _MOST_ADDED), hypotheses.clip(-_LARGEST_LOG, _LARGEST_LOG)
        return np.where(self.is_additive, added, logs)

    def costs(self, hypotheses: Float[np.ndarray, "count coordinates"]) -> Costs:
        """Returns the stacked costs, in the units of the caller's model."""
        base, hypotheses = self._job.problem.costs, self.feasible(hypotheses)
        part = {
            group: hypotheses[:, self.groups == group] for group in (*set(self.groups), "links")
        }
        links = np.exp(np.tensordot(part["links"], self._links, 1))
        devices = np.arange(len(base.slowness)) < base.num_devices
        between = np.outer(devices, devices) & ~np.eye(len(devices), dtype=bool)

        def link_costs(given: Float[np.ndarray, "devices devices"], extra: str) -> np.ndarray:
            return (
                given * np.exp(part["given"][..., None]) + part[extra][..., None] * between
            ) * links

        real = np.arange(len(base.runtime)) < self._job.graph.num_ops
        if (
            device_runtimes := self._job.problem.graph.device_runtimes
        ):  # whose factors would magnify it
            real = real / np.max(device_runtimes.factor, axis=1)
        values = (
            base.runtime * np.exp(part["runtimes"][:, self._group_of_op]) + real * part["per_op"],
            base.slowness * np.exp(np.pad(part["speeds"], ((0, 0), (0, int(np.sum(~devices)))))),
            link_costs(np.asarray(base.latency), "latency"),
            link_costs(np.asarray(base.time_per_size), "transfer"),
        )
        arrays: list[Any] = [np.full(len(hypotheses), base.num_devices), *map(np.float32, values)]
        if self._prior.overhead or base.overhead is not None:
            overhead = (base.overhead or 0) * np.exp(part["given"]) + part["overhead"]
            arrays.append(np.float32(overhead[:, 0]))
        return Costs(*arrays)

    def hardware(self, hypothesis: Float[np.ndarray, "coordinates"], scale: float) -> Hardware:
        """Returns a hypothesis as `Hardware`, given what 1 on the device measures on the target.

        `Hardware` has no place for errors in single runtimes; their mean goes into the speeds.
        """
        job = self._job
        costs = trees.rows(self.costs(hypothesis[None]), 0)
        work = float(costs.runtime.sum()) / job.graph.num_ops or 1.0
        unit = job.units._replace(runtime=job.units.runtime / work, time=scale)
        return as_hardware(padding.machine_of(costs, job.machine, unit))


def normalised(costs: Costs) -> Costs:
    """Rescales stacked costs so that the fastest device has slowness 1, as samplers expect."""
    real = np.arange(costs.slowness.shape[1]) < costs.num_devices[:, None]
    fastest = np.min(costs.slowness, axis=1, where=real, initial=np.inf, keepdims=True)
    return costs._replace(
        slowness=np.where(real, costs.slowness / fastest, np.float32(1)),  # type: ignore[arg-type]
        latency=costs.latency / fastest[..., None],
        time_per_size=costs.time_per_size / fastest[..., None],
        overhead=None if costs.overhead is None else costs.overhead / fastest[:, 0],
    )


def _link_patterns(devices: int, padded: int) -> Float[np.ndarray, "patterns padded padded"]:
    """One pattern per pair of a few devices; for many, one per way to group them."""
    number = np.arange(padded)
    if devices <= _DEVICES_WITH_OWN_LINKS:
        members = [np.isin(number, pair) for pair in itertools.combinations(range(devices), 2)]
        patterns = [np.outer(member, member) for member in members if devices > 2]
    else:
        sizes = [size for size in _GROUP_SIZES if size < devices]
        labels = [*(number // size for size in sizes), number % 2]
        patterns = [label[:, None] == label for label in labels]
    return np.array(patterns, float).reshape(-1, padded, padded)
