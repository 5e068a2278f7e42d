"""Times contenders in interleaved rounds, and compares them within each round.

That cancels a clock's drift, and medians ignore its outliers. It suits runs that are cheap.
"""

from collections.abc import Callable, Collection, Mapping
from typing import TypeVar

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxsched.problem.result import CONFIDENCE, Interval

_Name = TypeVar("_Name")
_ROUNDS = 9, 151  # the fewest and the most in a race


def interleave(
    timers: Mapping[_Name, Callable[[], float]], rounds: int, rng: np.random.Generator
) -> dict[_Name, Float[np.ndarray, "rounds"]]:
    """Returns each contender's times. Each round has an order of its own."""
    names, times = list(timers), np.zeros((len(timers), rounds))
    for number in range(rounds):
        for row in rng.permutation(len(names)):
            times[row, number] = timers[names[row]]()
    return dict(zip(names, times, strict=True))


def contest(
    timers: Mapping[_Name, Callable[[], float]], seeded: Collection[_Name], seconds: float
) -> tuple[_Name, dict[_Name, Float[np.ndarray, "rounds"]]]:
    """Returns the fastest, and the times in the final. Each of two races takes about `seconds`.

    The `seeded` are always in the final. The first race picks one other, whose luck there does not
    carry over.
    """
    rng = np.random.default_rng(0)

    def race(names: list[_Name]) -> dict[_Name, Float[np.ndarray, "rounds"]]:
        rounds = np.clip(seconds / sum(timers[name]() for name in names), *_ROUNDS)
        return interleave({name: timers[name] for name in names}, int(rounds), rng)

    others = [name for name in timers if name not in seeded]
    if len(others) > 1:
        others = ranking(race(others))[:1]
    times = race([*seeded, *others])
    return ranking(times)[0], times


def ranking(times: Mapping[_Name, Float[np.ndarray, "rounds"]]) -> list[_Name]:
    """Returns the contenders, fastest first, by their median time relative to their round's."""
    logs = np.log(list(times.values()))
    scores = dict(zip(times, np.median(logs - logs.mean(axis=0), axis=1), strict=True))
    return sorted(times, key=scores.__getitem__)


def median(values: ArrayLike) -> Interval:
    """Returns the median, and its interval by the sign test: under six values, their range."""
    from scipy import stats

    ranked = np.sort(values).tolist()
    rank = max(int(stats.binom.ppf((1 - CONFIDENCE) / 2, len(ranked), 0.5)) - 1, 0)
    return Interval(float(np.median(ranked)), ranked[rank], ranked[-1 - rank])
