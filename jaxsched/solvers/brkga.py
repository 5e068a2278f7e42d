"""The biased random-key genetic algorithm, from pymoo, with each generation decoded in one batch.

A chromosome has two keys per op. One shifts its critical-path priority and the other breaks ties
between devices; a list scheduler decodes them.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxsched.gflownet.padded.tensors import Costs, Plan, Problem
from jaxsched.runtime import batching, buckets, trees
from jaxsched.runtime.kernels import Call, Kernel
from jaxsched.solvers.heuristics import noisy_list
from jaxsched.solvers.heuristics.noisy_list import Preferences
from jaxsched.solvers.interface import Job, Pool, Request
from jaxsched.utils.errors import require

# A population of 250, and the chance that a child takes a key from its elite parent.
_ELITES, _OFFSPRING, _MUTANTS, _BIAS = 50, 170, 30, 0.7
_SAMPLES_PER_GENERATION = 50
_PRIORITY_RANGE = 1.5  # mean runtimes


def sample(job: Job, variants: Costs, request: Request) -> Pool:
    """Implements `Sampler` for the caller's hardware. Returns the final population."""
    algorithm = require("pymoo.algorithms.soo.nonconvex.brkga", "baselines").BRKGA
    from pymoo.core.problem import Problem as Objective
    from pymoo.optimize import minimize

    num_ops, ops = job.graph.num_ops, job.problem.shape[0]
    problem = Problem(job.structure, job.problem.costs)

    def decode(keys: Float[np.ndarray, "population genes"]) -> tuple[Plan, np.ndarray]:
        padded = np.pad(keys.reshape(-1, 2, num_ops), ((0, 0), (0, 0), (0, ops - num_ops)))

        def call(rows: batching.Rows) -> Call:
            return _decode.bind(problem, np.float32(padded[rows]), mesh=job.mesh)

        def batcher(lanes: int) -> batching.Batches:
            return batching.Batches(len(keys), lanes, call)

        most = min(job.lanes, buckets.power_of_two(_ELITES + _OFFSPRING + _MUTANTS))
        return trees.concatenate(batching.run(batcher, most, job.mesh))

    class Makespan(Objective):  # type: ignore[misc]
        def _evaluate(self, keys: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
            out["F"] = decode(keys)[1]

    outcome = minimize(
        Makespan(n_var=2 * num_ops, n_obj=1, xl=0.0, xu=1.0),
        algorithm(n_elites=_ELITES, n_offsprings=_OFFSPRING, n_mutants=_MUTANTS, bias=_BIAS),
        ("n_gen", max(1, request.samples // _SAMPLES_PER_GENERATION)),
        seed=request.seed,
    )
    return Pool.of("brkga", *decode(outcome.pop.get("X")))


@Kernel
def _decode(
    problem: Problem, keys: Float[Array, "population 2 ops"], *, mesh: Mesh
) -> tuple[Plan, Array]:
    shift, tie_break = jnp.unstack(keys, axis=1)
    first_choice = (tie_break * problem.costs.num_devices).astype(jnp.int32)
    preferences = Preferences(_PRIORITY_RANGE * shift, first_choice, jnp.zeros(len(keys)))
    return noisy_list.rule(problem, preferences)
