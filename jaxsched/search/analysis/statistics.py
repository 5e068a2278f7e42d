"""Draws a group of a sweep's graphs, and sums up each one's samples at each temperature."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, UInt64

from jaxsched.problem.constraints import DEAD_END, is_limited
from jaxsched.runtime import batching, trees
from jaxsched.search.analysis import evaluation
from jaxsched.search.analysis.diversity import Diversity
from jaxsched.solvers import blocks, pools
from jaxsched.solvers.blocks import Samples
from jaxsched.solvers.consistency import SCORED_SAMPLES
from jaxsched.solvers.drawing import Draws
from jaxsched.solvers.interface import Job, Pool
from jaxsched.utils.errors import InputError

_NEAR_EXACT = 1.0  # a spread of zeta below this would be taken for good sampling


class Statistics(NamedTuple):
    """Those of one graph at one temperature."""

    speedups: Float[np.ndarray, "samples"]
    figures: dict[str, float]
    leaders: Pool  # the best distinct samples that fit, best first


def of_group(jobs: list[Job], group: Draws, top_k: int, shortlist: int) -> list[list[Statistics]]:
    """Returns them by job and temperature, each with at most `shortlist` leaders."""
    drawn = trees.concatenate(batching.run(group.batches, group.lanes, jobs[0].all_devices))
    owners, temperatures, top_k = *group.series[:2], min(top_k, group.request.samples)
    found = [
        _statistics(
            jobs[owner],
            _of_series(drawn, series, group.request.samples),
            group.request.keep or 1,
            float(temperatures[series]),
        )
        for series, owner in enumerate(owners)
    ]
    problems, sets = (
        [group.problem(one) for one in owners],
        [trees.rows(one.leaders.plans, slice(top_k)) for one in found],
    )
    measures = evaluation.diversities(problems, sets, top_k, jobs[0].mesh)
    by_job: list[list[Statistics]] = [[] for _ in jobs]
    for owner, (speedups, figures, leaders), diversity in zip(owners, found, measures, strict=True):
        kept = trees.rows(leaders, np.flatnonzero(leaders.makespan < DEAD_END)[:shortlist])
        kept = kept._replace(plans=blocks.at_full_size(jobs[owner], kept.plans))
        by_job[owner].append(Statistics(speedups, figures | diversity, kept))
    for index, (job, own) in enumerate(zip(jobs, by_job, strict=True)):
        if not any(len(one.leaders.source) for one in own):
            raise pools.nothing_fits(
                job, trees.rows(drawn.finalists, owners[drawn.finalists.variant] == index)
            )
    return by_job


def _of_series(drawn: Samples, series: int, samples: int) -> Samples:
    own, count = slice(series * samples, (series + 1) * samples), len(drawn.makespan) // samples
    finalists = slice(*np.searchsorted(drawn.finalists.variant, [series, series + 1]))
    return Samples(
        drawn.makespan[own],
        drawn.fingerprint[own],
        trees.rows(drawn.finalists, finalists),
        {
            name: rows.reshape(count, -1, *rows.shape[1:])[series]
            for name, rows in drawn.notes.items()
        },
    )


def _statistics(job: Job, drawn: Samples, keep: int, temperature: float) -> Statistics:
    """The figures are 0 if no sample fits."""
    finalists, makespan = drawn.finalists, drawn.makespan
    if job.is_beyond_masks:  # all samples are then finalists
        finalists = pools.penalised(job, finalists)
        makespan = finalists.makespan
    fits = makespan < DEAD_END
    speedups = fits * _speedups(job, makespan)
    figures = {
        "best": float(speedups.max()),
        "mean": float(speedups[fits].mean()) if fits.any() else 0.0,
        "distinct": _count_distinct(drawn.fingerprint[fits]),
        **dict.fromkeys(Diversity._fields, 0.0),  # which keeps their place among the columns
        **({"dead_ends": int(np.sum(~fits))} if is_limited(job.machine) else {}),
    }
    if "log_reward" in drawn.notes:
        figures["mean_log_reward"] = _mean_log_reward(drawn)
    if "log_ratio" in drawn.notes:
        figures |= _zeta_spread(job, drawn, temperature)
    if "log_z" in drawn.notes:
        figures |= _corrections(job, trees.rows(drawn.notes, 0), temperature)
    # If none fits, any one stands for them, since it is at no distance from any other.
    rivals = trees.rows(finalists, finalists.makespan < DEAD_END if fits.any() else [0])
    return Statistics(speedups, figures, pools.best(job, rivals, keep))


def _mean_log_reward(drawn: Samples) -> float:
    values = drawn.notes["log_reward"].ravel()[: len(drawn.makespan)]
    if not np.isfinite(values).all():
        raise InputError(f"log_reward must be finite, and gave {values[~np.isfinite(values)][0]}")
    return float(values.mean(dtype=float))


def _zeta_spread(job: Job, drawn: Samples, temperature: float) -> dict[str, Any]:
    """A policy that repeats a few schedules says nothing of those that it never draws."""
    count = min(len(drawn.makespan), SCORED_SAMPLES)
    ratio, makespan = (
        drawn.notes[name].ravel()[:count].astype(float) for name in ("log_ratio", "policy_makespan")
    )
    work = float(job.problem.runtime.sum())
    log_reward = np.divide(work, makespan, out=np.ones(count), where=makespan > 0) / temperature
    spread = np.std(ratio + drawn.notes.get("policy_log_reward", log_reward).ravel()[:count])
    if spread < _NEAR_EXACT:  # only then is it worth sorting all the samples again
        distinct = drawn.notes.get("policy_distinct", _count_distinct(drawn.fingerprint))
        placements = len(job.machine.speeds) ** min(job.graph.num_ops, count)
        if distinct < min(count, placements) / 2:
            return {"zeta_spread": None}
    return {"zeta_spread": float(f"{spread:.3g}")}  # float32's last digits depend on the batch


def _count_distinct(fingerprints: UInt64[np.ndarray, "samples"]) -> int:
    """From NumPy 2.3 on, `np.unique` hashes, which takes twenty times as long as a sort."""
    return int(np.count_nonzero(np.diff(np.sort(fingerprints)))) + bool(len(fingerprints))


def _speedups(job: Job, makespan: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    total = job.graph.total_runtime / job.units.time
    return np.divide(total, makespan, out=np.ones_like(makespan), where=makespan > 0)


def _corrections(job: Job, notes: dict[str, np.ndarray], temperature: float) -> dict[str, float]:
    before = _speedups(job, notes["policy_makespan"])
    figures = {
        name: float(notes[name]) for name in ("log_z", "kl", "effective_samples", "acceptance")
    }
    figures["log_z"] += (float(notes["offset"]) - len(job.machine.speeds)) / temperature
    policy = {"policy_best": float(before.max()), "policy_mean": float(before.mean())}
    return policy | {name: round(value, 3) for name, value in figures.items()}
