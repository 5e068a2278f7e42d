"""What a sweep returns, and which temperature it speaks for."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsched.problem.result import CONFIDENCE

FORMAT_VERSION = 5  # docs/formats.md says what each added
_TIE = 1e-9  # in the logarithm of a time


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Sweep:
    """The outcome of `sweep`.

    Attributes:
      temperatures: As given.
      speedups: Every sample's speedup, in float32. It is 0 for one that passes a memory limit.
      rows: For each `graph` (an index, with its `name`) and temperature: the `best` and `mean`
        speedup of all samples, how many are `distinct`, and `ged`, `d_inv` and `d_sen` of the best
        `top_k`. Under a memory limit these are of the samples that fit, and `dead_ends` counts the
        others.
        With a target, `measured` is the fastest time, or None if every call failed. `devices` has
        the lists of that schedule, or else of the model's best.
        `zeta_spread` is the standard deviation of `functional.zeta` over the first 64 samples: 0
        if they are drawn exactly in proportion to their reward. A graph seen in bands has none.
        It is None if the policy repeats a few schedules, whose zetas then agree by chance.
        With `corrections`, the spread is still the policy's, as are `policy_best` and
        `policy_mean`. The rest describe the corrected samples, with the `log_z`, `kl`,
        `effective_samples` and `acceptance` of `functional.Corrected`.
      settings: The seed, the checkpoint, the hardware and the other arguments, as JSON. With a
        log, they count the measurements that were `reused`, and those that are `unverified`.
    """

    temperatures: tuple[float, ...]
    speedups: Float[np.ndarray, "graphs temperatures samples"] = dataclasses.field(repr=False)
    rows: list[dict[str, Any]] = dataclasses.field(repr=False)
    settings: dict[str, Any] = dataclasses.field(default_factory=dict, repr=False)

    @property
    def best_temperature(self) -> float:
        """That whose time over each graph's best has the lowest geometric mean.

        Ties go to the coldest. The times are the measured ones or, without a target, the model's.
        """
        return self.temperatures[_winner(self)]

    @property
    def summary(self) -> list[dict[str, Any]]:
        """A row for each temperature, over all graphs.

        `best` and `mean` are geometric means and `ged` a plain one. `over_best` is the figure by
        which `best_temperature` is chosen, and `wins` counts the graphs where none was faster.
        """
        regrets, summary = _log_regrets(self), []
        for place, temperature in enumerate(self.temperatures):
            with np.errstate(divide="ignore"):  # where no sample fits, the speedup is 0
                means = {
                    n: math.exp(np.log(column(self, n)[:, place]).mean()) for n in ("best", "mean")
                }
            over_best = math.exp(regrets[:, place].mean())
            summary.append(
                {
                    "temperature": temperature,
                    **means,
                    "ged": float(column(self, "ged")[:, place].mean()),
                    "over_best": over_best if over_best < math.inf else None,
                    "wins": int(np.sum(regrets[:, place] <= _TIE)),
                }
            )
        return summary

    @property
    def verdict(self) -> str:
        """Names the temperature to use, and says whether its lead is more than noise."""
        best, count = self.best_temperature, len(_log_regrets(self))
        basis = "on the target" if is_measured(self) else "under the model"
        if len(self.temperatures) == 1:
            return f"{best:g} was the only temperature"
        if count == 1:
            return f"{best:g} did best {basis}, but one graph cannot tell that from noise"
        if not (slower := _clearly_slower(self)):
            noise = f"within the noise between {count} graphs"
            return f"the differences {basis} are {noise}; {best:g} did best"
        others = [t for t in self.temperatures if t != best and t not in slower]
        tied = f", and within the noise of {_listed(others)}" * bool(others)
        return (
            f"use {best:g}: over {count} graphs {basis}, it is faster than {_listed(slower)}{tied}"
        )

    def to_dict(self) -> dict[str, Any]:
        """Returns the content of a sweep file."""
        answer = {name: getattr(self, name) for name in ("best_temperature", "verdict", "summary")}
        return {"format_version": FORMAT_VERSION, **self.settings, **answer, "rows": self.rows}


def column(sweep: Sweep, name: str) -> Float[np.ndarray, "graphs temperatures"]:
    """Returns one figure of the rows, or NaN where a row lacks it."""
    return np.array([row.get(name) for row in sweep.rows], float).reshape(len(sweep.speedups), -1)


def is_measured(sweep: Sweep) -> bool:
    """Whether some graph has been measured at every temperature, and not always in vain."""
    return len(_measured_times(sweep)) > 0


def _measured_times(sweep: Sweep) -> Float[np.ndarray, "graphs temperatures"]:
    """Leaves out the graphs that Ctrl-C kept from being measured. A failure takes for ever."""
    times = np.nan_to_num(column(sweep, "measured"), nan=np.inf)
    is_tried = np.reshape(["measured" in row for row in sweep.rows], times.shape).all(axis=1)
    return times[is_tried & np.isfinite(times).any(axis=1)]


def _log_regrets(sweep: Sweep) -> Float[np.ndarray, "graphs temperatures"]:
    """Returns the logarithm of each time over its graph's best."""
    with np.errstate(divide="ignore"):
        times = _measured_times(sweep) if is_measured(sweep) else 1 / column(sweep, "best")
    logs = np.log(np.maximum(times, np.finfo(float).tiny))
    return logs - logs.min(axis=1, keepdims=True)


def _winner(sweep: Sweep) -> int:
    means = _log_regrets(sweep).mean(axis=0)
    tied = np.flatnonzero(means <= means.min() + _TIE).tolist()
    return int(min(tied, key=sweep.temperatures.__getitem__))


def _clearly_slower(sweep: Sweep) -> list[float]:
    """Paired t-tests over the graphs, which allow for the winner being the best of several."""
    from scipy import stats

    regrets, winner = _log_regrets(sweep), _winner(sweep)
    (graphs, count), level = regrets.shape, (1 - CONFIDENCE) / 2
    with np.errstate(invalid="ignore"):  # from failures
        lags = regrets - regrets[:, [winner]]
        errors = np.nan_to_num(lags.std(axis=0, ddof=1)) / math.sqrt(graphs)
        is_slower = lags.mean(axis=0) > stats.t.isf(level / (count - 1), graphs - 1) * errors + _TIE
    return [t for t, flag in zip(sweep.temperatures, is_slower, strict=True) if flag]


def _listed(temperatures: list[float]) -> str:
    return ", ".join(f"{temperature:.3g}" for temperature in sorted(temperatures))
