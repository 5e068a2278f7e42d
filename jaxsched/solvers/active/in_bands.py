"""A step of active search on a large graph: a rollout in bands, and then one update."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from jaxsched.gflownet.padded.tensors import Plan, Problem
from jaxsched.gflownet.policies.interface import Biases
from jaxsched.runtime import kernels, trees
from jaxsched.runtime.kernels import Kernel, Loop
from jaxsched.solvers.active.interface import Step
from jaxsched.solvers.bands import banded
from jaxsched.solvers.bands.rounds import Sensitivity
from jaxsched.solvers.blocks import SampleBlock
from jaxsched.solvers.interface import Job


class BandedStepper:
    """Implements `Stepper`, for a job on one device. A chain's state is an `Adaptation`."""

    def __init__(self, job: Job, samples: int) -> None:
        self._job, self._samples, bands = job, samples, banded.cut(job)
        self._ops = np.array([bands.ops(number) for number in range(bands.rounds)], np.int32)

    def compile(self, step: Step) -> None:
        kernels.compile_together([self._rollouts(self.start(step), step)])

    def start(self, step: Step) -> Any:
        from jaxsched.gflownet.training import active  # Optax is slow to import

        return jax.device_get(active.Adaptation.start(active.no_biases(self._job.problem)))

    def advance(self, state: Any, step: Step) -> tuple[Any, Plan, Float[np.ndarray, "kept"]]:
        job, outputs = self._job, self._rollouts(state, step).run()
        drawn, rounds = trees.rows(jax.device_get(outputs), 0)
        batch = job.problem, self._ops, trees.stack(rounds), drawn.makespan
        static = {"finds_temperature": job.temperature is None, "mesh": job.all_devices}
        leaves = jax.device_get(_learn(state, *batch, step, **static))
        return trees.like(state, leaves), drawn.plans, drawn.makespan

    def _rollouts(self, state: Any, step: Step) -> Loop:
        job, first = self._job, np.int32(step.number * self._samples)
        numbers: Any = trees.stack([(step.temperature, np.int32(step.chain), first)])
        rollouts = banded.Rollouts(job.policy, job, int(step.seed), self._samples, resampled=False)
        return rollouts.bind_biased(SampleBlock(None, job.nominal, *numbers), state.offsets)


@Kernel
def _learn(
    before: Any,
    problem: Problem,
    ops: Int[Array, "rounds band"],
    rounds: Sensitivity,
    makespan: Float[Array, "samples"],
    step: Step,
    *,
    finds_temperature: bool,
    mesh: Mesh,
) -> list[Array]:
    from jaxsched.gflownet.training import active

    def log_forward(biases: Biases) -> Float[Array, "samples"]:
        """It is linear in the biases, with the rollout's value and gradient."""
        change = jax.tree.map(lambda new, old: (new - old)[ops], biases, before.offsets)
        by_op = rounds.gradient.op * change.op[:, None]
        by_op += jnp.sum(rounds.gradient.device * change.device[:, None], axis=-1)
        return jnp.sum(rounds.log_forward + by_op.sum(axis=-1), axis=0)

    temperature = None if finds_temperature else step.temperature
    scale = rounds.scale.mean()
    after = active.learn(before, problem, makespan, log_forward, scale, step.progress, temperature)
    return jax.tree.leaves(after)
