"""The biased random-key genetic algorithm, from pymoo, with each generation decoded in one batch.

A chromosome has two keys per op. One shifts its critical-path priority and the other breaks ties
between devices; a list scheduler decodes them.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsched.core import batching, heuristics, levels
from jaxsched.core.kernels import Kernel
from jaxsched.core.padding import Costs, Problem
from jaxsched.core.simulator import Plan
from jaxsched.problem.errors import require
from jaxsched.samplers.interface import Job, Pool

_ELITES, _OFFSPRING, _MUTANTS, _BIAS = 50, 170, 30, 0.7
_SAMPLES_PER_GENERATION = 50
_PRIORITY_RANGE = 1.5  # mean runtimes


def sample(job: Job, variants: Costs, count: int, seed: int) -> Pool:
    """Implements `Sampler` for the caller's hardware. Returns the final population."""
    algorithm = require("pymoo.algorithms.soo.nonconvex.brkga", "baselines").BRKGA
    from pymoo.core.problem import Problem as Objective
    from pymoo.optimize import minimize

    num_ops, ops = job.graph.num_ops, len(job.problem.costs.runtime)

    def decode(keys: Float[np.ndarray, "population genes"]) -> tuple[Plan, np.ndarray]:
        padded = np.pad(keys.reshape(-1, 2, num_ops), ((0, 0), (0, 0), (0, ops - num_ops)))
        size = min(job.lanes, 256)
        return batching.in_pieces(
            lambda piece: _decode(job.problem, piece), padded.astype(np.float32), size
        )

    class Makespan(Objective):  # type: ignore[misc]
        def _evaluate(self, keys: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
            out["F"] = decode(keys)[1]

    outcome = minimize(
        Makespan(n_var=2 * num_ops, n_obj=1, xl=0.0, xu=1.0),
        algorithm(n_elites=_ELITES, n_offsprings=_OFFSPRING, n_mutants=_MUTANTS, bias=_BIAS),
        ("n_gen", max(1, count // _SAMPLES_PER_GENERATION)),
        seed=seed,
    )
    return Pool.of("brkga", *decode(outcome.pop.get("X")))


@Kernel
def _decode(problem: Problem, keys: Float[Array, "population 2 ops"]) -> tuple[Plan, Array]:
    priority = levels.downstream(problem).path_with_transfers + _PRIORITY_RANGE * keys[:, 0]
    choice = (keys[:, 1] * problem.costs.num_devices).astype(jnp.int32)
    return jax.vmap(heuristics.list_schedule, (None, 0, 0))(problem, priority, choice)
