"""Samples schedules in proportion to the paper's reward, which is what a perfect GFlowNet does.

A schedule is one array: each device's ops in order, with a separator between devices. Moving one
op to any slot and swapping two ops are both symmetric, so the Metropolis rule needs no correction.
"""

import numba
import numpy as np
from jaxtyping import Float, Int

from jaxsched import Graph, Schedule
from jaxsched.problem.graph import topological_order

_HOT = 0.1  # a chain cools from here, or it would stay near where it began
_COOLING_SHARE, _SAMPLING_SHARE = 0.8, 0.25  # of the steps before the first sample
_SEPARATOR = -1


def sample(
    graph: Graph,
    num_devices: int,
    temperature: float,
    *,
    samples: int = 1000,
    chains: int = 20,
    effort: int = 6000,
    seed: int = 0,
) -> list[Schedule]:
    """Returns schedules under the proxy, from independent chains.

    Each chain takes `effort` steps per op to cool and settle, and a quarter as many to sample.
    """
    offsets = np.searchsorted(graph.edges[:, 0], np.arange(graph.num_ops + 1))
    arrays = graph.runtimes.copy(), offsets, graph.edges[:, 1].copy()
    start = np.append(topological_order(graph), [_SEPARATOR] * (num_devices - 1)).astype(np.int64)
    rng, steps, each = np.random.default_rng(seed), effort * graph.num_ops, -(-samples // chains)
    schedules = []
    for chain_seed in rng.integers(2**31, size=chains):
        lines, speedups = _chain(*arrays, start, temperature, steps, each, chain_seed)
        for line, speedup in zip(lines, speedups.tolist(), strict=True):
            parts = np.split(line, np.flatnonzero(line == _SEPARATOR))
            named = [[graph.ids[op] for op in part if op != _SEPARATOR] for part in parts]
            # The devices are alike, and a chain would take very long to trade two of them.
            devices = [named[device] for device in rng.permutation(num_devices)]
            schedules.append(Schedule(devices, graph.total_runtime / speedup, speedup))
    return schedules[:samples]


@numba.njit
def _chain(
    runtimes: Float[np.ndarray, "ops"],
    offsets: Int[np.ndarray, "ops+1"],
    successors: Int[np.ndarray, "edges"],
    start: Int[np.ndarray, "slots"],
    temperature: float,
    steps: int,
    samples: int,
    seed: int,
) -> tuple[Int[np.ndarray, "samples slots"], Float[np.ndarray, "samples"]]:
    np.random.seed(seed)
    work, thinning = runtimes.sum(), max(1, int(_SAMPLING_SHARE * steps) // samples)
    inputs = np.bincount(successors, minlength=len(runtimes))
    line, trial, speedup = start.copy(), start.copy(), 1.0
    kept, speedups = np.empty((samples, len(line)), np.int64), np.empty(samples)
    counts, times = np.empty((3, len(runtimes)), np.int64), np.empty(len(runtimes))
    for step in range(steps + samples * thinning):
        cooled = min(1.0, step / (_COOLING_SHARE * steps))
        heat = max(_HOT, temperature) ** (1 - cooled) * temperature**cooled
        if _propose(line, trial):
            makespan = _makespan(runtimes, offsets, successors, inputs, trial, counts, times)
            if makespan < np.inf and np.random.random() < np.exp(
                (work / makespan - speedup) / heat
            ):
                line, trial, speedup = trial, line, work / makespan
        if step >= steps and (step - steps + 1) % thinning == 0:
            sample = (step - steps) // thinning
            kept[sample], speedups[sample] = line, speedup
    return kept, speedups


@numba.njit
def _propose(line: Int[np.ndarray, "slots"], trial: Int[np.ndarray, "slots"]) -> bool:
    """Writes a neighbour of `line` to `trial`, unless it drew a separator to move."""
    source, target = np.random.randint(len(line)), np.random.randint(len(line))
    is_swap = np.random.random() < 0.5
    if line[source] == _SEPARATOR or (is_swap and line[target] == _SEPARATOR):
        return False
    for slot in range(len(line)):
        trial[slot] = line[slot]
    if is_swap:
        trial[source] = line[target]
    else:
        towards = 1 if target > source else -1
        for slot in range(source, target, towards):
            trial[slot] = line[slot + towards]
    trial[target] = line[source]
    return True


@numba.njit
def _makespan(
    runtimes: Float[np.ndarray, "ops"],
    offsets: Int[np.ndarray, "ops+1"],
    successors: Int[np.ndarray, "edges"],
    inputs: Int[np.ndarray, "ops"],
    line: Int[np.ndarray, "slots"],
    counts: Int[np.ndarray, "3 ops"],
    start: Float[np.ndarray, "ops"],
) -> float:
    """Returns infinity for a schedule that deadlocks. The last two arguments are scratch space."""
    waiting, follower, stack = counts[0], counts[1], counts[2]
    size, done, makespan, previous = 0, 0, 0.0, _SEPARATOR
    for op in line:
        if op != _SEPARATOR:
            waiting[op], follower[op], start[op] = inputs[op], _SEPARATOR, 0.0
            if previous != _SEPARATOR:
                waiting[op], follower[previous] = inputs[op] + 1, op
            elif not inputs[op]:
                stack[size], size = op, size + 1
        previous = op
    while size:
        op, size, done = stack[size - 1], size - 1, done + 1
        finish = start[op] + runtimes[op]
        makespan = max(makespan, finish)
        for edge in range(offsets[op], offsets[op + 1] + (follower[op] != _SEPARATOR)):
            after = successors[edge] if edge < offsets[op + 1] else follower[op]
            start[after], waiting[after] = max(start[after], finish), waiting[after] - 1
            if not waiting[after]:
                stack[size], size = after, size + 1
    return makespan if done == len(runtimes) else np.inf
