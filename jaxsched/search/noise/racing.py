"""Decides among schedules on a noisy target: which to measure, and which to return."""

import statistics
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Bool, Float

from jaxsched.problem.graph import OpId
from jaxsched.problem.result import CONFIDENCE, Estimate, Interval
from jaxsched.search.noise.clock import Gaussian

_Item = TypeVar("_Item")

_CAUTION = 1.0  # standard errors that are taken off each challenger's lead
_BURDEN_OF_PROOF = 1.645  # and by which the chosen one must lead: 95% sure
_HEAD_START = 0.005  # in log makespan, for a plain schedule over one that was fitted to the model
_OPTIMISM = 1.0  # standard errors by which a finalist may trail the leader
_PROBE_NOISE = 0.05  # that the choice of probes allows for
_HALF_WIDTH = statistics.NormalDist().inv_cdf((1 + CONFIDENCE) / 2)


def incumbent(belief: Gaussian, baselines: Sequence[int]) -> int:
    """Returns the baseline believed fastest. All but the first get a head start.

    The first is the model's own best, which will take any risk that the model does not price,
    such as handing work between threads, for the slightest gain.
    """
    head_start = _HEAD_START * (np.arange(len(baselines)) > 0)
    return baselines[int(np.argmin(belief.mean[list(baselines)] - head_start))]


def winner(belief: Gaussian, incumbent: int, eligible: Bool[np.ndarray, "schedules"]) -> int:
    """Returns the schedule with the surest lead over `incumbent`, if that is sure enough."""
    lead, error = _against(belief, incumbent)
    best = int(np.where(eligible, lead - _CAUTION * error, -np.inf).argmax())
    return best if eligible[best] and lead[best] > _BURDEN_OF_PROOF * error[best] else incumbent


def finalists(belief: Gaussian, eligible: Bool[np.ndarray, "schedules"], count: int) -> list[int]:
    """Returns the schedule believed fastest, then those that could most plausibly beat it."""
    leader = int(np.argmin(np.where(eligible, belief.mean, np.inf)))
    lead, error = _against(belief, leader)
    ranking = np.argsort(-lead - _OPTIMISM * error, kind="stable")
    return [row for row in dict.fromkeys([leader, *ranking.tolist()]) if eligible[row]][:count]


def probes(predicted: Float[np.ndarray, "schedules draws"], count: int) -> list[int]:
    """Returns the schedules that the draws most disagree about, each given those before it."""
    if not count:
        return []
    covariance, chosen = np.atleast_2d(np.cov(predicted)), list[int]()
    for _ in range(min(count, len(predicted))):
        chosen.append(row := int(np.diag(covariance).argmax()))
        covariance -= np.outer(covariance[row], covariance[row]) / (
            covariance[row, row] + _PROBE_NOISE**2
        )
        covariance[row, row] = -np.inf
    return chosen


def rounds(field: Sequence[_Item], count: int) -> list[_Item]:
    """Returns `count` turns. Each round starts one further on, so that no order is favoured."""
    size = len(field)
    return [field[(turn - turn // size * (size > 2)) % size] for turn in range(count * bool(size))]


def estimate(
    belief: Gaussian, best: int, unmeasured: int | None, devices: list[list[OpId]]
) -> Estimate:
    """Sums up the belief about `best`, and about its gain over the choice without measuring."""
    time = np.exp(_interval(belief.mean[best], np.sqrt(max(belief.covariance[best, best], 0))))
    if unmeasured is None:
        return Estimate(devices, Interval(*time.tolist()), None)
    lead, error = _against(belief, unmeasured)
    gain = 1 - np.exp(-_interval(lead[best], error[best]))
    return Estimate(devices, Interval(*time.tolist()), Interval(*gain.tolist()))


def _against(
    belief: Gaussian, other: int
) -> tuple[Float[np.ndarray, "schedules"], Float[np.ndarray, "schedules"]]:
    """Returns each schedule's lead over `other`, and its standard error. Shared drift cancels."""
    mean, covariance = belief
    variance = np.diag(covariance) + covariance[other, other] - 2 * covariance[other]
    return mean[other] - mean, np.sqrt(np.maximum(variance, 0))


def _interval(mean: float, error: float) -> Float[np.ndarray, "3"]:
    return mean + _HALF_WIDTH * error * np.array([0, -1, 1])
