"""Separates schedules' times from the noise of the clock that measured them.

In logarithms, a measurement is its schedule's time, plus a level that drifts as an AR(1) series
from one measurement to the next, plus jitter. Now and then it is an outlier instead, which is
mostly slower. How large each part is comes from the measurements themselves.

    y[t] = time[schedule[t]] + level[t] + jitter[t],    level[t] = rho * level[t-1] + step[t]

A reading is the generalised least squares estimate of the times (Aitken, 1936).
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

# The clocks that are weighed against each other.
_SIZES = 2.0 ** np.arange(-2.5, 1.1, 0.5)  # of one step's noise, against the repeats' scatter
_DRIFT_SHARES = (0.1, 0.35, 0.65, 0.9)  # of that step's variance
_PERSISTENCES = (0.6, 0.85, 0.95, 0.98)
_CHANCE_OF_NO_DRIFT = 0.25
_WEIGHED_ON = 128  # of the latest measurements, since each clock costs a factorisation

_OUTLIER_CHANCE, _OUTLIER_MEAN, _OUTLIER_SPREAD = 0.08, 0.4, 0.45
_SUREST_OUTLIER = 1e4  # odds, beyond which a measurement is as good as left out
_OUTLIER_ROUNDS = 4
_LEAST_SCATTER = 1e-5
_ROUNDING = 1e-14  # of a trace: what keeps the covariance of a nearly exact clock positive


class Gaussian(NamedTuple):
    """A belief about some schedules' log makespans."""

    mean: Float[np.ndarray, "schedules"]
    covariance: Float[np.ndarray, "schedules schedules"]


class Series(NamedTuple):
    """Measurements in the order of time."""

    schedule: Int[np.ndarray, "measurements"]  # numbered from 0, with none left out
    value: Float[np.ndarray, "measurements"]  # a logarithm


class Clock:
    """What is known so far of the noise in one series. Each reading improves on the last."""

    def __init__(self, series: Series) -> None:
        self._series, times = series, np.arange(len(series.value))
        self._lags = np.abs(times[:, None] - times)
        self._scatter = _scatter(series)
        self._noise = np.eye(len(times)) * self._scatter**2
        self._doubt = np.zeros(len(times))  # the variance that discounts a likely outlier

    def read(self, expected: Gaussian) -> Gaussian:
        """Returns what the measurements alone say of each schedule.

        `expected` only helps to tell noise from signal: without it, a schedule that was measured
        once would say nothing of the drift, and could be no outlier.
        """
        schedule, value = self._series
        surprise = value - expected.mean[schedule]
        signal = expected.covariance[np.ix_(schedule, schedule)]
        self._find_outliers(surprise, signal)
        self._noise = self._weigh_clocks(surprise, signal + np.diag(self._doubt))
        self._find_outliers(surprise, signal)
        incidence = np.eye(len(expected.mean))[schedule]
        weighted = incidence.T @ _inverse(self._noise + np.diag(self._doubt))
        covariance = _inverse(weighted @ incidence)
        return Gaussian(covariance @ (weighted @ value), covariance)

    def _find_outliers(self, surprise: np.ndarray, signal: np.ndarray) -> None:
        """Holds each measurement against what all the others predict for it."""
        for _ in range(_OUTLIER_ROUNDS):
            precision = _inverse(signal + self._noise + np.diag(self._doubt))
            error = precision @ surprise / np.diag(precision)
            variance = np.maximum(1 / np.diag(precision) - self._doubt, _LEAST_SCATTER**2)
            log_odds = (
                np.log(_OUTLIER_CHANCE / (1 - _OUTLIER_CHANCE))
                + _log_normal(error - _OUTLIER_MEAN, variance + _OUTLIER_SPREAD**2)
                - _log_normal(error, variance)
            )
            # One outlier makes its neighbours look odd too, so they are not written off at once.
            most = np.log(_SUREST_OUTLIER)
            goal = variance * np.exp(np.minimum(log_odds, most))
            self._doubt = np.minimum(goal, np.square(error) + 10 * self._doubt)

    def _weigh_clocks(self, surprise: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Returns the noise's covariance, averaged over the clocks by how well each explains."""
        recent, lags = slice(-_WEIGHED_ON, None), np.arange(len(surprise))
        shapes, chances = _autocovariances(lags)
        clocks = np.concatenate([shapes * (size * self._scatter) ** 2 for size in _SIZES])
        covariances = clocks[:, self._lags[recent, recent]] + others[recent, recent]
        evidence = _log_likelihoods(surprise[recent], covariances)
        weights = np.tile(chances, len(_SIZES)) * np.exp(evidence - evidence.max())
        return np.average(clocks, axis=0, weights=weights)[self._lags]


def _inverse(covariance: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    """Cholesky's factor takes a third of the work that a general inverse does."""
    from scipy.linalg import lapack

    root = np.linalg.cholesky(
        covariance + _ROUNDING * np.trace(covariance) * np.eye(len(covariance))
    )
    lower, _ = lapack.dpotri(root, lower=True)
    return np.asarray(lower + np.tril(lower, -1).T)


def _scatter(series: Series) -> float:
    """A rough size of the noise: the median change from one repeat to the next."""
    order = np.argsort(series.schedule, kind="stable")
    changes = np.abs(np.diff(series.value[order]))[np.diff(series.schedule[order]) == 0]
    changes = changes[changes > _LEAST_SCATTER]  # a coarse timer often reads the same
    return float(np.median(changes)) if len(changes) else _LEAST_SCATTER


def _autocovariances(
    lags: Int[np.ndarray, "lags"],
) -> tuple[Float[np.ndarray, "clocks lags"], Float[np.ndarray, "clocks"]]:
    """Returns each clock whose one step has variance 1, and its prior chance."""
    drifting = [
        (1 - share) * (lags == 0) + share * persistence**lags / (1 - persistence**2)
        for share, persistence in itertools.product(_DRIFT_SHARES, _PERSISTENCES)
    ]
    chances = [(1 - _CHANCE_OF_NO_DRIFT) / len(drifting)] * len(drifting)
    return np.array([lags == 0, *drifting]), np.array([_CHANCE_OF_NO_DRIFT, *chances])


def _log_likelihoods(
    values: Float[np.ndarray, "n"], covariances: Float[np.ndarray, "clocks n n"]
) -> Float[np.ndarray, "clocks"]:
    from scipy import linalg

    def under(covariance: np.ndarray) -> float:
        root = linalg.cholesky(covariance, lower=True, check_finite=False)
        whitened = linalg.solve_triangular(root, values, lower=True, check_finite=False)
        return -whitened @ whitened / 2 - np.log(np.diag(root)).sum()

    return np.array([under(covariance) for covariance in covariances])


def _log_normal(error: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return -(np.square(error) / variance + np.log(variance)) / 2
