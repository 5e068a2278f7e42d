"""List scheduling in batches, with Gumbel noise on the priorities or with patience."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsched.gflownet import environment
from jaxsched.gflownet.environment import State
from jaxsched.gflownet.layouts import bitset
from jaxsched.gflownet.padded import levels
from jaxsched.gflownet.padded.cost_rule import NEVER
from jaxsched.gflownet.padded.tensors import Costs, PaddedGraph, Plan, Problem
from jaxsched.gflownet.rollout import sample_keys
from jaxsched.gflownet.sampling.construction import Action, construct
from jaxsched.runtime import batching, buckets, sharding, trees
from jaxsched.runtime.kernels import Call, Kernel
from jaxsched.solvers import blocks
from jaxsched.solvers.interface import Job, Pool, Request


class Preferences(NamedTuple):
    """What decides a list schedule."""

    priority: Float[Array, "*samples ops"]
    # Among the devices where it would finish first, an op takes the next from this one on.
    first_choice: Int[Array, "*samples ops"]
    # How long a device may idle for an op of higher priority, in mean runtimes.
    patience: Float[Array, "*samples"]


# Returns a schedule for each row of noise, which it adds to its own priorities.
Rule = Callable[[Problem, Preferences], tuple[Plan, Float[Array, "samples"]]]

PATIENT_SAMPLES = 32
_TIE = 1 + 1e-6  # times this close are ties that float32 has blurred
# Each sample has its own scale of noise, in mean runtimes, since no one scale suits all graphs.
_LEAST_NOISE, _MOST_NOISE = 0.05, 2.0
_LEAST_UNIFORM = 1e-9  # keeps its logarithm finite
_FEW_READY = 32  # as in most steps of most graphs, which then cost the same at any size
_LANES_PER_ROW = 16  # at the least, since each row has costs and levels of its own


def sample(job: Job, variants: Costs, request: Request) -> Pool:
    """Implements `Sampler`. Noise shifts the priorities and breaks ties between devices.

    The first sample of each variant is free of noise.
    """
    inputs = rule, "random_list", job, job.structure, variants, request
    return trees.concatenate(batching.run(functools.partial(batches, *inputs), job.lanes, job.mesh))


def patient(job: Job, seed: int) -> batching.Batcher:
    """Returns samples that each let a device idle for up to their own length of time.

    An op that is pinned cannot get round a lesser one that took its device a moment before.
    """
    inputs = job, job.structure, job.nominal, Request(PATIENT_SAMPLES, seed)
    return functools.partial(batches, _patient_rule, "patient_list", *inputs)


def rule(problem: Problem, noise: Preferences) -> tuple[Plan, Float[Array, "samples"]]:
    """Implements `Rule`. It never idles a device while an op could start."""
    return _schedule(problem, noise._replace(patience=0 * noise.patience))


def _patient_rule(problem: Problem, noise: Preferences) -> tuple[Plan, Float[Array, "samples"]]:
    """Implements `Rule`. Noise on the priorities would break a pipeline's rhythm."""
    return _schedule(problem, noise._replace(priority=0 * noise.priority))


def _schedule(problem: Problem, noise: Preferences) -> tuple[Plan, Float[Array, "samples"]]:
    priority = levels.downstream(problem).path_with_transfers + noise.priority
    return _list_schedule(problem, noise._replace(priority=priority))


def _list_schedule(problem: Problem, batch: Preferences) -> tuple[Plan, Float[Array, "samples"]]:
    """Of the ops that can start soonest, give or take its patience, runs the most urgent."""
    layout, ops = problem.graph.layout, problem.shape[0]
    devices = jnp.arange(problem.shape[1], dtype=jnp.int32)

    def choose(state: State, preferences: Preferences) -> Action:
        count = bitset.count(layout, environment.offered(state))
        most_urgent = functools.partial(_most_urgent, problem, state, preferences, count)
        op = layout.shortest(count, [_FEW_READY] * (ops > 2 * _FEW_READY) + [ops], most_urgent)
        finish = environment.placements(problem, state, op).finish
        first_choice = layout.take(preferences.first_choice, op)
        turn = (devices - first_choice) % problem.costs.num_devices
        return Action(op, _argmax(-jnp.where(finish <= jnp.min(finish) * _TIE, turn, len(devices))))

    built = construct(problem, choose, by_schedule=batch)
    return Plan(built.op, built.device), built.makespan


def _most_urgent(
    problem: Problem, state: State, preferences: Preferences, count: Int[Array, ""], length: int
) -> Int[Array, ""]:
    """Chooses among `count` ready ops. It looks at all ops, or at a list of that `length`."""
    layout, priority = problem.graph.layout, preferences.priority
    ops = places = jnp.arange(length, dtype=jnp.int32)
    if length < problem.shape[0]:
        ready = places < count
        ops = layout.fence(ready * bitset.select(layout, environment.offered(state), places))
        (problem, state), priority = (
            environment.focus(problem, state, ops),
            layout.take(priority, ops),
        )
    else:
        ready = environment.offered_ops(problem, state)
    soonest = jnp.where(ready, environment.placements(problem, state).start.min(axis=1), NEVER)
    is_soon = soonest <= jnp.min(soonest) * _TIE + preferences.patience
    chosen = _argmax(jnp.where(is_soon, priority, -NEVER))
    return chosen if ops is places else layout.take(ops, chosen)


def batches(
    rule: Rule,
    source: str,
    job: Job,
    graph: PaddedGraph,
    variants: Costs,
    request: Request,
    lanes: int,
) -> batching.Batches:
    """Returns the drawing, at about `lanes` schedules at once on each device."""
    block, seed = min(buckets.power_of_two(request.samples), lanes), np.uint32(request.seed)

    def call(variant: Int[np.ndarray, "rows"], first: Int[np.ndarray, "rows"]) -> Call:
        rows = trees.rows(variants, variant), variant, first
        return _draw.bind(graph, rows, seed, rule=rule, block=block, mesh=job.mesh)

    total, most_rows = len(variants.runtime), lanes // max(block, _LANES_PER_ROW)
    counts = np.full(total, request.samples)
    work = blocks.batches(
        job, source, call, counts, request, block=block, most_rows=most_rows, mesh=job.mesh
    )
    return blocks.as_pools(job, work, np.arange(total))


def _argmax(values: Array) -> Int[Array, ""]:
    """`jnp.argmax`, as the type that indices have here."""
    return jnp.argmax(values).astype(jnp.int32)


@Kernel
def _draw(
    graph: PaddedGraph,
    rows: tuple[Costs, Int[Array, "rows"], Int[Array, "rows"]],
    seed: Int[Array, ""],
    *,
    rule: Rule,
    block: int,
    mesh: Mesh,
) -> blocks.DrawnBlock:
    def draw_row(shared: tuple[PaddedGraph, Array], row: tuple) -> blocks.DrawnBlock:
        (graph, seed), (costs, stream, first) = shared, row
        problem, numbers = Problem(graph, costs), first + jnp.arange(block)
        keys = sample_keys(jax.random.key(seed), stream, numbers)
        noise = jax.vmap(_noise, (None, 0))(problem, keys)
        noise = jax.tree.map(lambda part: (part.T * (numbers > 0)).T, noise)
        return blocks.DrawnBlock.of(*rule(problem, noise), problem.shape[1])

    return sharding.map_rows(draw_row, (graph, seed), rows, mesh)


def _noise(problem: Problem, key: PRNGKeyArray) -> Preferences:
    uniforms = jax.random.uniform(key, (problem.shape[0] + 1, 2), jnp.float32, _LEAST_UNIFORM)
    scale = _LEAST_NOISE * (_MOST_NOISE / _LEAST_NOISE) ** uniforms[0, 0]
    return Preferences(
        priority=-scale * jnp.log(-jnp.log(uniforms[1:, 0])),
        first_choice=(uniforms[1:, 1] * problem.costs.num_devices).astype(jnp.int32),
        patience=uniforms[0, 1],
    )
