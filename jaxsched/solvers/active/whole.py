"""A step of active search on a graph that the policy sees whole, as one kernel."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxsched.gflownet import rollout
from jaxsched.gflownet.padded.tensors import Plan, Problem
from jaxsched.gflownet.policies.interface import BoundNetwork
from jaxsched.gflownet.policies.policy import Policy
from jaxsched.runtime import kernels, sharding, trees
from jaxsched.runtime.kernels import Kernel
from jaxsched.solvers import drawing
from jaxsched.solvers.active.interface import KEPT, Step
from jaxsched.solvers.interface import Job

State = tuple[list[Array], list[Array]]  # the policy's context, and what has been learned


class WholeStepper:
    """Implements `Stepper`, for a job on one device."""

    def __init__(self, job: Job, samples: int) -> None:
        self._mesh, problem = job.all_devices, drawing.problem_for(job.policy, job, is_whole=True)
        self._inputs = job.policy, sharding.place(problem, self._mesh)
        self._static = {"samples": samples, "finds_temperature": job.temperature is None}

    def compile(self, step: Step) -> None:
        kernels.compile_together([self._call(self.start(step), step)])

    def start(self, step: Step) -> State:
        return _begin(*self._inputs, step.temperature, mesh=self._mesh)  # type: ignore[no-any-return]

    def advance(self, state: State, step: Step) -> tuple[State, Plan, Float[np.ndarray, "kept"]]:
        adaptation, best = self._call(state, step).run()
        plans, makespans = jax.device_get(best)
        return (state[0], adaptation), plans, makespans

    def _call(self, state: State, step: Step) -> kernels.Call:
        return _advance.bind(*self._inputs, *state, step, **self._static, mesh=self._mesh).tuned()


@Kernel
def _begin(
    policy: Policy, problem: Problem, temperature: Float[Array, ""], *, mesh: Mesh
) -> tuple[list[Array], list[Array]]:
    """Returns the default policy's context, which serves every step, and no biases."""
    from jaxsched.gflownet.training import active  # Optax is needed only to trace

    context = policy.bind(problem, temperature).context if _is_cached(policy) else None
    return jax.tree.leaves(context), jax.tree.leaves(
        active.Adaptation.start(active.no_biases(problem))
    )


@Kernel
def _advance(
    policy: Policy,
    problem: Problem,
    context: list[Array],
    adaptation: list[Array],
    step: Step,
    *,
    samples: int,
    finds_temperature: bool,
    mesh: Mesh,
) -> tuple[list[Array], tuple[Plan, Float[Array, "kept"]]]:
    """Takes one step, and returns its best samples too."""
    from jaxsched.gflownet.training import active

    bound: BoundNetwork = policy.bind(problem, step.temperature)
    if _is_cached(policy):  # whose encoder then is dead code
        bound = bound._replace(context=trees.like(bound.context, context))
    before = trees.like(active.Adaptation.start(active.no_biases(problem)), adaptation)
    key = jax.random.fold_in(jax.random.key(step.seed), step.chain)
    keys = rollout.sample_keys(key, step.number, jnp.arange(samples))
    temperature = None if finds_temperature else step.temperature
    after, drawn = active.search_step(bound, before, keys, step.progress, temperature)
    _, best = lax.top_k(jnp.nan_to_num(-drawn.makespan), KEPT)  # NaN ranks first, to be refused
    return jax.tree.leaves(after), (Plan(drawn.op[best], drawn.device[best]), drawn.makespan[best])


def _is_cached(policy: Policy) -> bool:
    return policy.config.policy == "cached"
