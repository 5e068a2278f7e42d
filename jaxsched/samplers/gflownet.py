"""Samples from a trained policy, and does nothing else."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from jaxsched.core import batching, padding, sharding
from jaxsched.core.kernels import Kernel
from jaxsched.core.padding import Costs, Problem
from jaxsched.core.simulator import Plan
from jaxsched.models import rollout
from jaxsched.models.policy import Policy, op_bucket
from jaxsched.problem.errors import InputError
from jaxsched.problem.schedule import lower_bound
from jaxsched.samplers.interface import Job, Pool
from jaxsched.training import weights

# Without a temperature, samples are split among these sharpnesses: the log reward lost per mean
# runtime added to the makespan. Small slips add up along a large graph, so there each grows with
# a power of the size, and one so fast that the policy comes close to its list-scheduling rule.
_SHARPNESSES = np.array([1000.0, 300.0, 3000.0, 100.0])
_SIZE_POWERS, _LARGE_OPS = np.array([1.5, 1.5, 6, 1.5]), 64
_SAMPLES_PER_TEMPERATURE = 256
_FEWEST_SAMPLES = 32  # smaller requests share this size's compilation
_STEPWISE_LANES, _STEPWISE_MAX_OPS = 32, 512


def sample(job: Job, variants: Costs, count: int, seed: int) -> Pool:
    """Implements `Sampler`."""
    return sample_policy(weights.load(job.checkpoint), job, variants, count, seed)


def sample_policy(policy: Policy, job: Job, variants: Costs, count: int, seed: int) -> Pool:
    """Draws `count` schedules for each variant."""
    check_fits(policy, job)
    total, mesh = len(variants.runtime), sharding.default_mesh()
    ops, full = op_bucket(policy.config, job.graph.num_ops), len(job.problem.costs.runtime)
    structure = job.problem.graph
    if ops != full:
        structure = padding.pad(job.graph, job.machine, ops=ops).graph
        variants = variants._replace(runtime=_resize(variants.runtime, ops))

    # A row is a block of samples that share a variant and a temperature, and so an encoding.
    # Sample numbers alone decide keys and temperatures, so the cut changes no result.
    lanes = job.lanes * mesh.size if policy.config.policy == "cached" else _STEPWISE_LANES
    block = min(
        padding.power_of_two(max(count, _FEWEST_SAMPLES // total)),
        _SAMPLES_PER_TEMPERATURE,
        1 << (lanes.bit_length() - 1),
    )
    most_rows = max(1, min(lanes // block, 2**22 // ops**2))
    policy, ladder = sharding.place(policy, mesh), _temperatures(job)

    def kernel(variant: Int[np.ndarray, "rows"], first: Int[np.ndarray, "rows"]) -> Any:
        problems = Problem(structure, batching.rows(variants, variant))
        temperatures = ladder[(variant + first // _SAMPLES_PER_TEMPERATURE) % len(ladder)]
        numbers = np.uint32(seed), variant, first
        return draw(policy, problems, temperatures, *numbers, block=block, mesh=mesh)

    (order, device), makespan = batching.in_blocks(kernel, total, count, block, most_rows)
    steps = np.arange(full, dtype=np.int32)
    order = np.where(steps < job.graph.num_ops, _resize(order, full), steps)
    plans = Plan(order, _resize(device, full))  # type: ignore[arg-type]
    return Pool.of("gflownet", plans, makespan, np.repeat(np.arange(total), count))


@Kernel
def draw(
    policy: Policy,
    problems: Problem,
    temperatures: Float[Array, "rows"],
    seed: Int[Array, ""],
    streams: Int[Array, "rows"],
    first: Int[Array, "rows"],
    *,
    block: int,
    mesh: Mesh,
) -> tuple[Plan, Float[Array, "rows block"]]:
    """Draws samples `first` to `first + block` of each row's random stream.

    The costs are stacked by row. The graph is too, or else is shared by all rows.
    """
    samples = first[:, None] + jnp.arange(sharding.shardable(block, mesh))
    keys = rollout.sample_keys(jax.random.key(seed), streams, samples)
    axes = (0 if jnp.ndim(problems.graph.num_ops) else None, 0)
    drawn = rollout.rollouts(policy, problems, temperatures, keys, mesh, Problem(*axes))  # type: ignore[arg-type]
    kept = Plan(drawn.op, drawn.device), drawn.makespan
    return sharding.replicated(jax.tree.map(lambda leaf: leaf[:, :block], kept), mesh)


def check_fits(policy: Policy, job: Job) -> None:
    """Refuses a job that a `stepwise` policy cannot serve."""
    config = policy.config
    if config.policy == "stepwise" and (
        len(job.machine.speeds) > config.num_devices or job.graph.num_ops > _STEPWISE_MAX_OPS
    ):
        raise InputError(
            f"{job.checkpoint}: this stepwise policy serves at most {config.num_devices} devices "
            f"and {_STEPWISE_MAX_OPS} ops"
        )


def as_float32(temperatures: Sequence[float]) -> Float[np.ndarray, "count"]:
    """Returns a caller's temperatures for `draw`, clipped so that none becomes 0 or infinite."""
    return np.clip(temperatures, 1e-30, 1e30).astype(np.float32)


def _temperatures(job: Job) -> Float[np.ndarray, "rungs"]:
    if job.temperature is not None:
        return as_float32([job.temperature])
    bound = lower_bound(job.graph, job.machine) / padding.units(job.graph, job.machine).time
    speedup_per_runtime = job.graph.num_ops / max(bound, 1.0) ** 2
    sharpnesses = _SHARPNESSES * max(1.0, job.graph.num_ops / _LARGE_OPS) ** _SIZE_POWERS
    return (speedup_per_runtime / sharpnesses).astype(np.float32)


def _resize(values: Any, ops: int) -> Any:
    return np.pad(values[:, :ops], ((0, 0), (0, max(0, ops - values.shape[1]))))
