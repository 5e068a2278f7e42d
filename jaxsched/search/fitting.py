"""Fits hardware hypotheses to measured makespans.

The log makespan is linearised with the batched simulator, which gives Gauss-Newton steps and a
Gaussian posterior. Each group of coordinates has its own prior variance, learned from the evidence
(MacKay, 1992), so effects that the target lacks shrink to nothing. A few statistics of the
schedule enter linearly as well, to take up what no hypothesis can express.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from jaxsched.core import padding
from jaxsched.core.tensors import Plan
from jaxsched.problem import constraints
from jaxsched.samplers import simulation
from jaxsched.samplers.interface import Job
from jaxsched.search.hypotheses import Space

_STATISTICS = ("cuts", "traffic", "work", "work and sending")
_NEWTON_STEPS = 3
_EVIDENCE_STEPS = 8
_RESTARTS = 63  # with the caller's own model, one call of the simulator
_STEP_LENGTHS = np.array([0, 0.15, 0.3, 0.6, 1])  # a full step may cross a kink and do harm
_DIFFERENCE = 0.1  # wide, to see past the kinks where the critical path changes
_LEAST_ADDED = 0.5  # mean runtimes: the difference in an added cost is relative to at least this
# Prior standard deviations, in log makespan. The floor keeps an exact fit from false certainty.
_STATISTIC_SPREAD, _SCALE_SPREAD, _NOISE_GUESS, _NOISE_FLOOR = 0.2, 3.0, 0.03, 0.003
_SENDING_COST = 0.25  # mean runtimes per edge and per mean size, in the last statistic
_TINY = 1e-9
_HYPERPRIOR_WEIGHT = 0.15  # in observations


class Posterior(NamedTuple):
    """A Gaussian over a hypothesis, then the statistics' weights, then the log of a scale."""

    mean: Float[np.ndarray, "parameters"]
    root: Float[np.ndarray, "parameters parameters"]  # of the covariance
    misfit: float  # the standard deviation of what is left of the log makespan

    def draw(self, count: int, rng: Generator) -> Float[np.ndarray, "count parameters"]:
        """Draws parameters. The first is the mean."""
        normal = rng.normal(size=(count, len(self.mean)))
        normal[0] = 0
        return self.mean + normal @ self.root.T


class Surrogate:
    """Predicts the target's log makespan."""

    def __init__(self, job: Job, space: Space) -> None:
        self._job, self._space = job, space
        self._coordinates = len(space.groups)
        self._groups = np.array([*space.groups, *_STATISTICS, "scale"])
        self._spread = np.array(
            [*space.spread, *[_STATISTIC_SPREAD] * len(_STATISTICS), _SCALE_SPREAD]
        )

    def hypotheses(
        self, parameters: Float[np.ndarray, "... parameters"]
    ) -> Float[np.ndarray, "... coordinates"]:
        """Returns the part of `parameters` that the simulator can run."""
        return self._space.feasible(parameters[..., : self._coordinates])

    def predict(
        self, plans: Plan, parameters: Float[np.ndarray, "draws parameters"]
    ) -> Float[np.ndarray, "plans draws"]:
        """Returns the log makespan of each plan under each draw."""
        linear = self._statistics(plans) @ parameters[:, self._coordinates :].T
        return self._simulate(plans, self.hypotheses(parameters)) + linear

    def fit(
        self,
        plans: Plan,
        observed: Float[np.ndarray, "plans"],
        weights: Float[np.ndarray, "plans"],
        previous: Posterior | None,
        rng: Generator,
    ) -> Posterior:
        """Returns the posterior given log makespans, whose precisions are in ratio `weights`."""
        point = self._starting_point(plans, observed, weights, previous, rng)
        statistics, active = self._statistics(plans), self._spread > 0
        offset = np.zeros_like(point)
        offset[-1] = point[-1]  # the target may report in any unit
        for _ in range(_NEWTON_STEPS):
            value, slopes = self._linearise(plans, point)
            design = np.column_stack([slopes, statistics])
            response = observed - value + slopes @ point[: self._coordinates] - offset[-1]
            mean, root, variances, noise = _regress(
                design[:, active], response, weights, self._groups[active], self._spread[active]
            )
            goal = offset.copy()
            goal[active] += mean
            trials = point + _STEP_LENGTHS[:, None] * (goal - point)
            trials[:, : self._coordinates] = self.hypotheses(trials)
            errors = weights @ np.square(self.predict(plans, trials) - observed[:, None])
            choice = np.argmin(
                errors / noise + np.square(trials - offset)[:, active] @ (1 / variances)
            )
            point = trials[choice]
        full_root = np.zeros((len(point), len(point)))
        full_root[np.ix_(active, active)] = root
        return Posterior(
            point, full_root, float(np.sqrt(max(noise, errors[choice] / len(observed))))
        )

    def _starting_point(
        self,
        plans: Plan,
        observed: np.ndarray,
        weights: np.ndarray,
        previous: Posterior | None,
        rng: Generator,
    ) -> Float[np.ndarray, "parameters"]:
        """The best of the last fit and some simple draws, since the fit has local minima."""
        draws = self._space.draw(_RESTARTS, rng) * (self._space.groups != "runtimes")
        starts = np.pad(draws, ((1, 0), (0, len(self._groups) - self._coordinates)))
        if previous is not None:
            starts[-1] = previous.mean
        residuals = observed[:, None] - self.predict(plans, starts)
        shifts = np.average(residuals, axis=0, weights=weights)
        starts[:, -1] += shifts
        size = np.square(starts[:, :-1] / np.maximum(self._spread[:-1], _TINY)).sum(axis=1)
        errors = weights @ np.square(residuals - shifts)
        return starts[np.argmin(errors / _NOISE_GUESS**2 + size)]

    def _linearise(self, plans: Plan, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centre = point[: self._coordinates]
        steps = np.diag(_DIFFERENCE * np.where(self._space.is_additive, _LEAST_ADDED + centre, 1))
        above, below = centre + steps, self._space.feasible(centre - steps)
        values = self._simulate(plans, np.vstack([centre, above, below]))
        high, low = np.split(values[:, 1:], 2, axis=1)
        return values[:, 0], (high - low) / np.diag(above - below)

    def _simulate(self, plans: Plan, hypotheses: np.ndarray) -> Float[np.ndarray, "plans draws"]:
        makespans = simulation.cross_makespans(self._job, plans, self._space.costs(hypotheses))
        return log_time(makespans)

    def traffic(self, plans: Plan) -> Float[np.ndarray, "plans 2"]:
        """Returns the number of edges between devices, and their size in mean sizes."""
        return self._statistics(plans)[:, :2] * len(self._job.graph.edges)

    def tolls(
        self, parameters: Float[np.ndarray, "draws parameters"]
    ) -> Float[np.ndarray, "draws 2"]:
        """Returns the share of the makespan that a unit of `traffic` adds, unsimulated."""
        weights = parameters[:, self._coordinates : self._coordinates + 2]
        return np.maximum(weights, 0) / max(len(self._job.graph.edges), 1)

    def _statistics(self, plans: Plan) -> Float[np.ndarray, "plans 5"]:
        """The shares of edges and of data that cross devices, the most work on one device, the
        most work and sending on one, and 1."""
        graph, devices = self._job.graph, len(self._job.machine.speeds)
        unit, edges = padding.units(graph, self._job.machine), max(len(graph.edges), 1)
        _, device = padding.unpad(graph, plans)
        rows, sender = np.arange(len(device))[:, None], device[:, graph.edges[:, 0]]
        crosses = sender != device[:, graph.edges[:, 1]]
        sent = crosses * graph.sizes / unit.size
        runtimes = constraints.runtime_table(graph, self._job.machine)
        work, sending = np.zeros((2, len(device), devices))
        np.add.at(work, (rows, device), runtimes[np.arange(graph.num_ops), device] / unit.runtime)
        np.add.at(sending, (rows, sender), (sent + crosses) * _SENDING_COST)
        busiest = [load.max(axis=1) / graph.num_ops for load in (work, work + sending)]
        shares = [crosses.sum(axis=1) / edges, sent.sum(axis=1) / edges]
        return np.column_stack([*shares, *busiest, np.ones(len(device))])


def log_time(makespans: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """A logarithm in float64 that stays finite for a graph that takes no time."""
    return np.log(makespans.astype(np.float64) + _TINY)


def _regress(
    design: Float[np.ndarray, "points parameters"],
    response: Float[np.ndarray, "points"],
    weights: Float[np.ndarray, "points"],
    groups: np.ndarray,
    spread: Float[np.ndarray, "parameters"],
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Bayesian linear regression. Returns the mean, a root of the covariance, and the variances
    of each parameter's prior and of the noise that the evidence favours."""
    gram, moment = (design.T * weights) @ design, (design.T * weights) @ response
    same_group = (groups[:, None] == groups).astype(float)
    variances, noise = np.square(spread), _NOISE_GUESS**2
    for _ in range(_EVIDENCE_STEPS):
        covariance = np.linalg.inv(gram / noise + np.diag(1 / variances))
        mean = covariance @ moment / noise
        determined = 1 - np.diag(covariance) / variances
        variances = (same_group @ np.square(mean) + _HYPERPRIOR_WEIGHT * np.square(spread)) / (
            same_group @ determined + _HYPERPRIOR_WEIGHT
        )
        error = weights @ np.square(response - design @ mean)
        freedom = max(len(response) - determined.sum(), 0)
        noise = max((error + _NOISE_GUESS**2) / (freedom + 1), _NOISE_FLOOR**2)
    values, vectors = np.linalg.eigh(covariance)
    return mean, vectors * np.sqrt(np.maximum(values, 0)), variances, noise
