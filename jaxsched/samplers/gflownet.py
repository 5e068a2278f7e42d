"""Samples from a trained policy, and does nothing else."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from jaxsched.core import batching, buckets, padding, sharding, trees
from jaxsched.core.kernels import Call, Kernel
from jaxsched.core.tensors import Costs, PaddedGraph, Plan, Problem
from jaxsched.models import rollout
from jaxsched.models.policy import Policy, op_bucket
from jaxsched.problem.errors import InputError
from jaxsched.problem.schedule import lower_bound
from jaxsched.samplers import blocks
from jaxsched.samplers.interface import Job, Pool, Request
from jaxsched.training import weights

# Without a temperature, samples are split among these sharpnesses: the log reward lost per mean
# runtime added to the makespan. Small slips add up along a large graph, so there each grows with
# a power of the size, and one so fast that the policy comes close to its list-scheduling rule.
_SHARPNESSES = np.array([1000.0, 300.0, 3000.0, 100.0])
_SIZE_POWERS, _LARGE_OPS = np.array([1.5, 1.5, 6, 1.5]), 64
_SAMPLES_PER_TEMPERATURE = 256
_FEWEST_SAMPLES = 32  # smaller requests share this size's compilation
_PAIRS_PER_LANE = 2**14  # encoding this many pairs of ops takes about one schedule's memory
_STEPWISE_COST = 8  # in lanes: each of its schedules carries a whole encoder
STEPWISE_MAX_OPS = 512
_EXTREME = 1e30  # a temperature whose reciprocal float32 still holds


class Row(NamedTuple):
    """A block of samples that share an encoding."""

    graph: PaddedGraph | None  # unless all rows share one
    costs: Costs
    temperature: Float[Array, "*rows"]
    stream: Int[Array, "*rows"]  # of random numbers
    first: Int[Array, "*rows"]  # sample of that stream


def sample(job: Job, variants: Costs, request: Request) -> Pool:
    """Implements `Sampler`."""
    return sample_policy(weights.load(job.checkpoint), job, variants, request)


def sample_policy(policy: Policy, job: Job, variants: Costs, request: Request) -> Pool:
    """Draws schedules for each variant."""
    check_fits(policy, job)
    ops, structure = op_bucket(policy.config, job.graph.num_ops), job.structure
    if ops != job.problem.shape[0]:
        structure = padding.pad(job.graph, job.machine, ops=ops).graph
        runtime = np.pad(
            variants.runtime[:, :ops], ((0, 0), (0, max(0, ops - job.problem.shape[0])))
        )
        variants = variants._replace(runtime=runtime)  # type: ignore[arg-type]
    policy = sharding.place(policy, job.mesh)
    cut = functools.partial(work, policy, job, structure, variants, request)
    return blocks.run(job, cut, job.lanes)


def work(
    policy: Policy, job: Job, graph: PaddedGraph, variants: Costs, request: Request, lanes: int
) -> batching.Work:
    """Returns the drawing, at about `lanes` schedules at once on each device."""
    (total, ops), ladder = variants.runtime.shape, _temperatures(job)
    if policy.config.policy == "stepwise":
        lanes = max(1, lanes // _STEPWISE_COST)
    each_device = math.ceil(total * request.samples / job.mesh.size)
    wanted = max(min(request.samples, each_device), _FEWEST_SAMPLES // total)
    block = min(buckets.power_of_two(wanted), _SAMPLES_PER_TEMPERATURE, lanes)

    def call(variant: Int[np.ndarray, "rows"], first: Int[np.ndarray, "rows"]) -> Call:
        temperature = ladder[(variant + first // _SAMPLES_PER_TEMPERATURE) % len(ladder)]
        rows = Row(None, trees.rows(variants, variant), temperature, variant, first)  # type: ignore[arg-type]
        return draw.bind(policy, graph, rows, np.uint32(request.seed), block=block, mesh=job.mesh)

    most_rows = lanes // max(block, ops**2 // _PAIRS_PER_LANE)
    return blocks.work(job, "gflownet", call, total, request, block=block, most_rows=most_rows)


@Kernel
def draw(
    policy: Policy,
    graph: PaddedGraph | None,
    rows: Row,
    seed: Int[Array, ""],
    *,
    block: int,
    mesh: Mesh,
) -> blocks.Drawn:
    """Draws a block for each row, of `graph` or else of the row's own."""

    def draw_row(shared: tuple[Policy, PaddedGraph, Array], row: Row) -> tuple[Plan, Array]:
        policy, graph, seed = shared
        keys = rollout.sample_keys(jax.random.key(seed), row.stream, row.first + jnp.arange(block))
        drawn = rollout.draw(policy, Problem(row.graph or graph, row.costs), row.temperature, keys)
        return Plan(drawn.op, drawn.device), drawn.makespan

    return blocks.flatten(sharding.map_rows(draw_row, (policy, graph, seed), rows, mesh))


def check_fits(policy: Policy, job: Job) -> None:
    """Refuses a job that a `stepwise` policy cannot serve."""
    config = policy.config
    if config.policy == "stepwise" and (
        len(job.machine.speeds) > config.num_devices or job.graph.num_ops > STEPWISE_MAX_OPS
    ):
        raise InputError(
            f"{job.checkpoint}: this stepwise policy serves at most {config.num_devices} devices "
            f"and {STEPWISE_MAX_OPS} ops"
        )


def as_float32(temperatures: Sequence[float]) -> Float[np.ndarray, "count"]:
    """Returns a caller's temperatures for `draw`, clipped so that none becomes 0 or infinite."""
    return np.clip(temperatures, 1 / _EXTREME, _EXTREME).astype(np.float32)


def _temperatures(job: Job) -> Float[np.ndarray, "rungs"]:
    if job.temperature is not None:
        return as_float32([job.temperature])
    bound = lower_bound(job.graph, job.machine) / padding.units(job.graph, job.machine).time
    speedup_per_runtime = job.graph.num_ops / max(bound, 1.0) ** 2
    sharpnesses = _SHARPNESSES * max(1.0, job.graph.num_ops / _LARGE_OPS) ** _SIZE_POWERS
    return (speedup_per_runtime / sharpnesses).astype(np.float32)
