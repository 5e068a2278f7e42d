"""Fits hardware hypotheses to measured makespans.

The log makespan is linearised with the batched simulator, which gives Gauss-Newton steps and a
Gaussian posterior. A few statistics of the schedule enter linearly as well, to take up what no
hypothesis can express. On a noisy target, each step reads the clock anew in the light of the last.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from jaxsched.gflownet.padded import padding
from jaxsched.gflownet.padded.tensors import Plan
from jaxsched.problem import constraints
from jaxsched.search.ledger import Observations
from jaxsched.search.noise.clock import Clock, Gaussian
from jaxsched.search.surrogate.hypotheses import Space
from jaxsched.search.surrogate.regression import WEAK_SHRINKAGE, Data, Hyperprior, regress
from jaxsched.solvers import simulation
from jaxsched.solvers.interface import Job

_STATISTICS = ("cuts", "traffic", "work", "work and sending")
_NEWTON_STEPS = 3
_RESTARTS = 63  # with the caller's own model, one call of the simulator
_STEP_LENGTHS = np.array([0, 0.15, 0.3, 0.6, 1])  # a full step may cross a kink and do harm
_DIFFERENCE = 0.1  # wide, to see past the kinks where the critical path changes
_LEAST_ADDED = 0.5  # mean runtimes: the difference in an added cost is relative to at least this
_STATISTIC_SPREAD, _SCALE_SPREAD = 0.2, 3.0  # prior standard deviations, in log makespan
_UNFITTED_SPREAD = 0.15  # of the target about a model that is yet to be fitted
_FOCUS = 0.15  # a schedule this much slower than the best, in logs, counts half in the fit
_SENDING_COST = 0.25  # mean runtimes per edge and per mean size, in the last statistic
_REFUTING_ERROR = 0.5  # in logs, and so well above the usual noise
_WIDENING, _MOST_WIDENINGS, _WORTH_WIDENING = 4.0, 4, 0.8  # the last is a share of the error
_TINY = 1e-9


class Posterior(NamedTuple):
    """A Gaussian over a hypothesis, then the statistics' weights, then the log of a scale."""

    mean: Float[np.ndarray, "parameters"]
    root: Float[np.ndarray, "parameters parameters"]  # of the covariance
    misfit: float  # the standard deviation of what is left of the log makespan
    belief: Gaussian | None  # about the measured schedules, unless the target is exact

    def draw(self, count: int, rng: Generator) -> Float[np.ndarray, "count parameters"]:
        """Draws parameters. The first is the mean."""
        normal = rng.normal(size=(count, len(self.mean)))
        normal[0] = 0
        return self.mean + normal @ self.root.T


class Surrogate:
    """Predicts the target's log makespan."""

    def __init__(self, job: Job, space: Space) -> None:
        self._job, self.space = job, space
        self._coordinates = len(space.groups)
        self._groups = np.array([*space.groups, *_STATISTICS, "scale"])
        self._spread = np.array(
            [*space.spread, *[_STATISTIC_SPREAD] * len(_STATISTICS), _SCALE_SPREAD]
        )

    def widened(self, seen: Observations) -> "Surrogate":
        """Returns itself or, if the measurements refute its prior, one with larger extra costs."""
        found, error = self, self._least_error(seen)
        space = self.space
        for _ in range(_MOST_WIDENINGS):
            if error < _REFUTING_ERROR:
                break
            wider = Surrogate(self._job, space := space.wider(_WIDENING))
            if (wider_error := wider._least_error(seen)) < _WORTH_WIDENING * error:
                found, error = wider, wider_error
        return found

    def _least_error(self, seen: Observations) -> float:
        """Returns by how much, in logs, the best draw of the prior errs on a ratio of two times."""
        draws = self.space.draw(_RESTARTS + 1, np.random.default_rng(0))
        observed = np.log([max(np.median(entry.values), _TINY) for entry in seen.entries])
        return float(
            np.ptp(observed[:, None] - self._simulate(seen.pool.plans, draws), axis=0).min()
        )

    def hypotheses(
        self, parameters: Float[np.ndarray, "... parameters"]
    ) -> Float[np.ndarray, "... coordinates"]:
        """Returns the part of `parameters` that the simulator can run."""
        return self.space.feasible(parameters[..., : self._coordinates])

    def predict(
        self, plans: Plan, parameters: Float[np.ndarray, "draws parameters"]
    ) -> Float[np.ndarray, "plans draws"]:
        """Returns the log makespan of each plan under each draw."""
        linear = self._statistics(plans) @ parameters[:, self._coordinates :].T
        return self._simulate(plans, self.hypotheses(parameters)) + linear

    def fit(
        self, seen: Observations, previous: Posterior | None, rng: Generator, hyperprior: Hyperprior
    ) -> Posterior:
        """Returns the posterior. It may start from a `previous` one."""
        plans, active = seen.pool.plans, self._spread > 0
        clock, readings = Clock(seen.series) if seen.is_noisy else None, None
        if clock:
            readings = clock.read(self._unfitted(seen, previous))
        data = _data(seen, readings)
        point = self._starting_point(plans, data, previous, rng)
        statistics, offset = self._statistics(plans), np.zeros_like(point)
        offset[-1] = point[-1]  # the target may report in any unit
        for _ in range(_NEWTON_STEPS):
            value, slopes = self._linearise(plans, point)
            design = np.column_stack([slopes, statistics])[:, active]
            known = value - slopes @ point[: self._coordinates] + offset[-1]
            fit = regress(
                design, known, data, self._groups[active], self._spread[active], hyperprior
            )
            goal = offset.copy()
            goal[active] += fit.mean
            trials = point + _STEP_LENGTHS[:, None] * (goal - point)
            trials[:, : self._coordinates] = self.hypotheses(trials)
            predicted = self.predict(plans, trials)
            errors = np.square(data.whiten(predicted - data.observed[:, None], fit.misfit))
            sizes = np.square(trials - offset)[:, active] @ (1 / fit.variances)
            choice = np.argmin(errors.sum(axis=0) + sizes)
            point = trials[choice]
            if clock:
                misfits = np.diag(fit.misfit**2 / data.weights)
                prior = design * fit.variances @ design.T + misfits
                readings = clock.read(Gaussian(known, prior))
                data = _data(seen, readings)
        belief = _belief(predicted[:, choice], misfits, prior, readings) if readings else None
        root = np.zeros((len(point), len(point)))
        root[np.ix_(active, active)] = fit.root
        misfit = fit.misfit * np.sqrt(max(1, errors[:, choice].mean()))
        return Posterior(point, root, float(misfit), belief)

    def _unfitted(self, seen: Observations, previous: Posterior | None) -> Gaussian:
        """Returns a loose belief about the measured schedules, around the last fit or the model."""
        point = np.zeros(len(self._groups)) if previous is None else previous.mean
        mean = self.predict(seen.pool.plans, point[None])[:, 0]
        mean += np.median(seen.series.value - mean[seen.series.schedule])
        return Gaussian(mean, np.eye(len(mean)) * _UNFITTED_SPREAD**2 + _SCALE_SPREAD**2)

    def _starting_point(
        self, plans: Plan, data: Data, previous: Posterior | None, rng: Generator
    ) -> Float[np.ndarray, "parameters"]:
        """The best of the last fit and some simple draws, since the fit has local minima."""
        draws = self.space.draw(_RESTARTS, rng) * (self.space.groups != "runtimes")
        starts = np.pad(draws, ((1, 0), (0, len(self._groups) - self._coordinates)))
        if previous is not None:
            starts[-1] = previous.mean
        residuals = data.whiten(
            data.observed[:, None] - self.predict(plans, starts), WEAK_SHRINKAGE.misfit
        )
        level = data.whiten(np.ones((len(residuals), 1)), WEAK_SHRINKAGE.misfit)
        shifts = level.T @ residuals / np.sum(np.square(level))
        starts[:, -1] += shifts[0]
        size = np.square(starts[:, :-1] / np.maximum(self._spread[:-1], _TINY)).sum(axis=1)
        return starts[np.argmin(np.square(residuals - level @ shifts).sum(axis=0) + size)]

    def _linearise(self, plans: Plan, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centre = point[: self._coordinates]
        steps = np.diag(_DIFFERENCE * np.where(self.space.is_additive, _LEAST_ADDED + centre, 1))
        above, below = centre + steps, self.space.feasible(centre - steps)
        values = self._simulate(plans, np.vstack([centre, above, below]))
        high, low = np.split(values[:, 1:], 2, axis=1)
        return values[:, 0], (high - low) / np.diag(above - below)

    def _simulate(self, plans: Plan, hypotheses: np.ndarray) -> Float[np.ndarray, "plans draws"]:
        makespans = simulation.cross_makespans(self._job, plans, self.space.costs(hypotheses))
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
        unit, edges = self._job.units, max(len(graph.edges), 1)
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


def _data(seen: Observations, readings: Gaussian | None) -> Data:
    observed, noise = readings or (seen.series.value, None)
    return Data.of(observed, 1 / (1 + (observed - observed.min()) / _FOCUS), noise)


def _belief(
    fitted: Float[np.ndarray, "plans"],
    misfits: Float[np.ndarray, "plans plans"],
    prior: Float[np.ndarray, "plans plans"],
    readings: Gaussian,
) -> Gaussian:
    """Moves each fitted time towards its reading, as far as that is more exact than the fit."""
    mean = fitted + misfits @ np.linalg.solve(misfits + readings.covariance, readings.mean - fitted)
    return Gaussian(mean, prior @ np.linalg.solve(prior + readings.covariance, readings.covariance))
