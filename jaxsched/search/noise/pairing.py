"""Times contenders in interleaved rounds, and compares them within each round.

That cancels a clock's drift, and medians ignore its outliers. It suits runs that are cheap.
"""

from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxsched.problem.result import CONFIDENCE, Interval

_Name = TypeVar("_Name")


def interleave(
    timers: Mapping[_Name, Callable[[], float]], rounds: int, rng: np.random.Generator
) -> dict[_Name, Float[np.ndarray, "rounds"]]:
    """Returns each contender's times. Each round has an order of its own."""
    names, times = list(timers), np.zeros((len(timers), rounds))
    for number in range(rounds):
        for row in rng.permutation(len(names)):
            times[row, number] = timers[names[row]]()
    return dict(zip(names, times, strict=True))


def median(values: ArrayLike) -> Interval:
    """Returns the median, and its interval by the sign test: under six values, their range."""
    from scipy import stats

    ranked = np.sort(values).tolist()
    rank = max(int(stats.binom.ppf((1 - CONFIDENCE) / 2, len(ranked), 0.5)) - 1, 0)
    return Interval(float(np.median(ranked)), ranked[rank], ranked[-1 - rank])
