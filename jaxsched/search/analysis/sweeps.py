"""Tabulates the policy's speedup, diversity and consistency against the temperature."""

import concurrent.futures
import contextlib
import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from tqdm.auto import tqdm

from jaxsched.gflownet.padded.tensors import Plan
from jaxsched.gflownet.policies.own import ConditionalPolicy
from jaxsched.gflownet.policies.policy import Policy
from jaxsched.problem import hardware as hardwares
from jaxsched.problem.constraints import DEAD_END, is_limited, limits_lifetimes
from jaxsched.problem.graph import Graph
from jaxsched.problem.hardware import PROXY, Hardware
from jaxsched.runtime import batching, settings, trees
from jaxsched.search import defaults
from jaxsched.search.analysis import evaluation, grid
from jaxsched.search.analysis.consistency import SCORED_SAMPLES
from jaxsched.search.analysis.diversity import Diversity
from jaxsched.search.options import Options, check_samples
from jaxsched.solvers import drawing, pools
from jaxsched.solvers.blocks import Samples
from jaxsched.solvers.drawing import Draws
from jaxsched.solvers.interface import Job, Request
from jaxsched.utils import limits
from jaxsched.utils.errors import InputError, check_integer, check_number, located
from jaxsched.utils.files import PathLike

FORMAT_VERSION = 4  # 3 had no names, settings or corrections
TEMPERATURES = (1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1, 3e-1)
_GROUPS_AT_ONCE = 3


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
        `zeta_spread` is the standard deviation of `functional.zeta` over the first 64 samples: 0
        if they are drawn exactly in proportion to their reward. A graph seen in bands has none.
        With `corrections`, the spread is still the policy's, as are `policy_best` and
        `policy_mean`. The rest describe the corrected samples, with the `log_z`, `kl`,
        `effective_samples` and `acceptance` of `functional.Corrected`.
      settings: The seed, the checkpoint, the hardware and the other arguments, as JSON.
    """

    temperatures: tuple[float, ...]
    speedups: Float[np.ndarray, "graphs temperatures samples"] = dataclasses.field(repr=False)
    rows: list[dict[str, Any]] = dataclasses.field(repr=False)
    settings: dict[str, Any] = dataclasses.field(default_factory=dict, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Returns the content of a sweep file."""
        return {"format_version": FORMAT_VERSION, **self.settings, "rows": self.rows}


@settings.isolated()
def sweep(
    graphs: Graph | Sequence[Graph] | Mapping[str, Graph],
    temperatures: Sequence[float] | float = TEMPERATURES,
    *,
    num_devices: int | None = None,
    hardware: Hardware = PROXY,
    samples: int = 256,
    top_k: int = defaults.TOP_K,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    corrections: int = 0,
    policy: ConditionalPolicy | None = None,
) -> Sweep:
    """Shows how the policy trades speedup for diversity as the temperature rises.

    New temperatures, and new graphs of the same bucket, reuse the compiled call.

    >>> cold, hot = sweep(Graph(dict.fromkeys(range(12), 1)), [0.001, 1], samples=16).rows
    >>> cold["mean"] > hot["mean"]
    True

    Args:
      graphs: One graph, a list of them, or a mapping by name. Their sizes may differ.
      temperatures: The policy's sigmas, in units of speedup.
      num_devices: By default as many as `hardware` describes or the ops name, or else 4.
      hardware: The model of the hardware.
      samples: How many schedules to draw for each graph and temperature.
      top_k: Diversity is that of this many of the best.
      seed: One seed gives one result.
      checkpoint: A weights file, a training run's folder or "paper", in place of the default.
      corrections: Rounds of sequential Monte Carlo that move the samples towards R/Z. Each costs
        about two more draws. It needs graphs that the policy sees whole, and no memory limit.
      policy: Your own `functional.ConditionalPolicy`, in place of `checkpoint`.

    Returns:
      Every sample's speedup, and a row of statistics for each graph and temperature.
    """
    options, named = Options.among(locals()), _by_name(graphs)
    given = np.ravel(np.array(temperatures, object)).tolist()
    temperatures = tuple(check_number("each temperature", t, positive=True) for t in given)
    if not named or not temperatures:
        raise InputError("a sweep needs at least one graph and one temperature")
    jobs, each = _jobs(named, options, len(temperatures)), options.samples * len(temperatures)
    in_use = jobs[0].policy
    if rounds := check_integer("corrections", corrections, 0, limits.MAX_CORRECTIONS):
        _check_correctable(in_use, dict(zip(named, jobs, strict=True)))
    request = Request(options.samples, options.seed, keep=options.top_k)
    speedups = np.empty((len(jobs), len(temperatures), options.samples), np.float32)
    figures: list[list[dict[str, float]]] = [[] for _ in jobs]

    @settings.isolated()
    def work(places: list[int]) -> int:
        fresh = [dataclasses.replace(jobs[place]) for place in places]  # whose padding is freed
        group = grid.of_group(in_use, fresh, temperatures, request, rounds)
        for place, found in zip(places, _summaries(fresh, group), strict=True):
            speedups[place], figures[place] = found
        return len(set(places))

    # While one group is padded or summed up, the device works on another. Hosts must keep in step.
    pool = concurrent.futures.ThreadPoolExecutor(_GROUPS_AT_ONCE)
    run: Any = pool.map if jax.process_count() == 1 and len(jobs) > 1 else map
    with tqdm(total=len(jobs), unit="graph", disable=None, delay=1, leave=False) as bar:
        try:
            for done in run(work, grid.groups(in_use, jobs, each)):
                bar.update(done)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
    rows = [
        {"graph": index, "name": name, "temperature": temperature, **found}
        for index, name in enumerate(named)
        for temperature, found in zip(temperatures, figures[index], strict=True)
    ]
    return Sweep(
        temperatures=temperatures,
        speedups=speedups,
        rows=rows,
        settings=_settings(options, jobs[0]) | {"corrections": rounds},
    )


class _Summary(NamedTuple):
    speedups: Float[np.ndarray, "temperatures samples"]
    figures: list[dict[str, float]]  # for each temperature


class _Statistics(NamedTuple):
    speedups: Float[np.ndarray, "samples"]
    figures: dict[str, float]
    leaders: Plan  # whose diversity is yet to be measured


def _by_name(graphs: Graph | Sequence[Graph] | Mapping[str, Graph]) -> dict[str, Graph]:
    if isinstance(graphs, Mapping):
        return {str(name): graph for name, graph in graphs.items()}
    listed: Any = graphs if isinstance(graphs, list | tuple) else [graphs]
    return {f"graph {index}": graph for index, graph in enumerate(listed)}


def _jobs(named: dict[str, Graph], options: Options, temperatures: int) -> list[Job]:
    """Refuses what cannot be swept, before any work is done."""
    if (total := len(named) * temperatures * options.samples) > limits.MAX_SWEPT_SAMPLES:
        raise InputError(
            f"a sweep of {total:,} samples is past the limit of {limits.MAX_SWEPT_SAMPLES:,}"
        )
    jobs = []
    for name, graph in named.items():
        with located(name) if len(named) > 1 else contextlib.nullcontext():
            jobs.append(options.job(graph))
            check_samples(graph, options.samples * temperatures)
    if len({len(job.machine.speeds) for job in jobs}) > 1:
        raise InputError("these graphs name different numbers of devices; give num_devices")
    return jobs


def _check_correctable(policy: Policy, jobs: dict[str, Job]) -> None:
    """Corrections only reweigh what the policy can draw, which must be every schedule."""
    for name, job in jobs.items():
        if is_limited(job.machine):
            raise InputError("corrections need every schedule in reach, and so no memory limit")
        if drawing.is_banded(policy, job):
            raise InputError(
                f"{name}: corrections need every schedule in reach, and so at most the "
                f"{policy.whole_ops} ops that the policy sees whole, not {job.graph.num_ops}"
            )


def _settings(options: Options, job: Job) -> dict[str, Any]:
    return {
        "seed": options.seed,
        "checkpoint": options.checkpoint and os.fspath(options.checkpoint),
        "own_policy": options.policy is not None,
        "hardware": hardwares.to_json(options.hardware),
        "num_devices": len(job.machine.speeds),
        "samples": options.samples,
        "top_k": options.top_k,
    }


def _summaries(jobs: list[Job], group: Draws) -> list[_Summary]:
    """Draws a group, and returns each job's statistics. All their diversities share calls."""
    drawn = trees.concatenate(batching.run(group.batches, group.lanes, jobs[0].all_devices))
    top_k, owners = min(group.request.keep or 0, group.request.samples), group.series.problem
    found = [
        _statistics(jobs[owner], _of_series(drawn, series, group.request.samples), top_k)
        for series, owner in enumerate(owners)
    ]
    problems = [group.problem(owner) for owner in owners]
    measures = evaluation.diversities(problems, [one.leaders for one in found], top_k, jobs[0].mesh)
    summaries = []
    for index, job in enumerate(jobs):
        own = np.flatnonzero(owners == index)
        if is_limited(job.machine):
            pools.check_any_fits(
                job, trees.rows(drawn.finalists, np.isin(drawn.finalists.variant, own))
            )
        figures = [found[series].figures | measures[series] for series in own]
        summaries.append(_Summary(np.array([found[series].speedups for series in own]), figures))
    return summaries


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


def _statistics(job: Job, drawn: Samples, top_k: int) -> _Statistics:
    """Those of one graph at one temperature, which are 0 if no sample fits."""
    finalists, makespan = drawn.finalists, drawn.makespan
    if limits_lifetimes(job.machine):  # all samples are then finalists
        finalists = pools.marked(job, finalists)
        makespan = finalists.makespan
    fits = makespan < DEAD_END
    speedups = fits * _speedups(job, makespan)
    figures = {
        "best": float(speedups.max()),
        "mean": float(speedups[fits].mean()) if fits.any() else 0.0,
        "distinct": len(np.unique(drawn.fingerprint[fits])),
        **dict.fromkeys(Diversity._fields, 0.0),  # which keeps their place among the columns
        **({"dead_ends": int(np.sum(~fits))} if is_limited(job.machine) else {}),
    }
    if "zeta" in drawn.notes:
        # It is a rough estimate, and float32's last digits depend on the batch's shape.
        spread = np.std(
            drawn.notes["zeta"].ravel()[: min(len(makespan), SCORED_SAMPLES)], dtype=np.float64
        )
        figures["zeta_spread"] = float(f"{spread:.3g}")
    if "log_z" in drawn.notes:
        figures |= _corrections(job, trees.rows(drawn.notes, 0))
    # If none fits, any one stands for them, since it is at no distance from any other.
    rivals = trees.rows(finalists, finalists.makespan < DEAD_END if fits.any() else [0])
    return _Statistics(speedups, figures, pools.best(job, rivals, top_k).plans)


def _speedups(job: Job, makespan: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    total = job.graph.total_runtime / job.units.time
    return np.divide(total, makespan, out=np.ones_like(makespan), where=makespan > 0)


def _corrections(job: Job, notes: dict[str, np.ndarray]) -> dict[str, float]:
    before = _speedups(job, notes["policy_makespan"])
    names = ("log_z", "kl", "effective_samples", "acceptance")
    policy = {"policy_best": float(before.max()), "policy_mean": float(before.mean())}
    return policy | {name: round(float(notes[name]), 3) for name in names}
