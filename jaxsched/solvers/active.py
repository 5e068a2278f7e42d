"""Runs active search on one graph: a chain on each core, for some steps or until a deadline."""

import concurrent.futures
import math
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int
from tqdm.auto import tqdm

from jaxsched.gflownet import rollout
from jaxsched.gflownet.padded.tensors import Plan, Problem
from jaxsched.gflownet.policies.interface import BoundNetwork
from jaxsched.gflownet.policies.policy import Policy
from jaxsched.problem.topology import MOST_RELATED_OPS
from jaxsched.runtime import host, kernels, settings, sharding, trees
from jaxsched.runtime.kernels import Kernel
from jaxsched.solvers import blocks, drawing, pools
from jaxsched.solvers.interface import Job, Pool, Request
from jaxsched.solvers.tuning import SAMPLING

MAX_OPS = MOST_RELATED_OPS  # the policy must see the whole graph
_KEPT = 32  # of each step's samples
_STEPS_BETWEEN_THINNINGS = 32
_MOST_CHAINS = 8  # more would queue for the interpreter's lock
_FIRST_STREAM = 2**16  # of random numbers, past those of plain samples
_FLOAT32_BLUR = 1 + 1e-6


class _Step(NamedTuple):
    """The numbers that a step takes from the host."""

    seed: Int[Array, ""]
    chain: Int[Array, ""]
    number: Int[Array, ""]
    progress: Float[Array, ""]
    temperature: Float[Array, ""]  # of the policy


class ActiveSearch:
    """Chains that each learn their own biases, from policies of different temperatures."""

    def __init__(self, job: Job, request: Request) -> None:
        self._job, self._request, self._is_stopped = job, request, False
        own = [device for device in job.mesh.devices.flat if device in job.mesh.local_devices]
        self._mesh = sharding.mesh_of(own[:1])
        problem = drawing.problem_for(job.policy, job, is_whole=True)
        self._inputs = sharding.place(jax.device_get((job.policy, problem)), self._mesh)
        is_cpu = sharding.is_cpu(self._mesh)
        self._samples = SAMPLING.active_batch if is_cpu else SAMPLING.accelerator_active_batch
        count = len(SAMPLING.active_sharpness_per_op)  # with steps, whatever the cores
        if job.time_limit and not job.active_search:  # an accelerator would run chains in turn
            count = min(host.cores(), _MOST_CHAINS) if is_cpu else 1
        self._found: list[list[Pool]] = [[] for _ in range(count)]
        self._progress = [0.0] * count

    @property
    def found(self) -> list[Pool]:
        """The best schedules so far."""
        return [pool for chain in self._found for pool in chain]

    def compile(self) -> None:
        """Compiles the kernels, so that no time limit has to pay for that."""
        context, adaptation = _begin(*self._inputs, np.float32(1), mesh=self._mesh)
        kernels.compile_together([self._call(context, adaptation, self._step(0, 0, 0.0))])

    def run(self, deadline: float) -> None:
        """Ends with the job's steps, at `deadline` on `time.monotonic`, or at the lower bound."""
        threads = concurrent.futures.ThreadPoolExecutor(min(len(self._found), host.cores()))
        waiting = {threads.submit(self._run_chain, n, deadline) for n in range(len(self._found))}
        layout = "{desc}{bar}| {elapsed}<{remaining}"
        try:
            with tqdm(total=1.0, bar_format=layout, disable=None, leave=False) as bar:
                while waiting:
                    done, waiting = concurrent.futures.wait(waiting, timeout=0.2)
                    for chain in done:
                        chain.result()
                    best = min((pool.makespan.min() for pool in self.found), default=math.inf)
                    bar.set_description(
                        f"makespan {best * self._job.units.time:.6g}", refresh=False
                    )
                    bar.update(float(np.mean(self._progress)) - bar.n)
        finally:
            self._is_stopped = True
            threads.shutdown(wait=False, cancel_futures=True)

    @settings.isolated()
    def _run_chain(self, chain: int, deadline: float) -> None:
        job, temperature = self._job, self._step(chain, 0, 0.0).temperature
        context, adaptation = _begin(*self._inputs, temperature, mesh=self._mesh)
        for number, progress in enumerate(self._turns(deadline)):
            step, self._progress[chain] = self._step(chain, number, progress), progress
            adaptation, best = self._call(context, adaptation, step).run()
            plans, makespan = jax.device_get(best)
            blocks.check_sound(makespan)
            found = [
                *self._found[chain],
                Pool.of("gflownet", blocks.at_full_size(job, plans), makespan),
            ]
            if len(found) > _STEPS_BETWEEN_THINNINGS:
                found = [self._thinned(trees.concatenate(found))]
            self._found[chain] = found
            if makespan.min() <= job.bound * _FLOAT32_BLUR and not job.is_beyond_masks:
                self._is_stopped |= not job.active_search
                return

    def _turns(self, deadline: float) -> Iterator[float]:
        """Yields the share of the search that is over, for as long as another step is due."""
        began, steps, number = time.monotonic(), self._job.active_search or math.inf, 0
        while number < steps and not self._is_stopped:
            now = time.monotonic()
            if now + (now - began) / max(number, 1) > deadline:
                return
            yield max(number / steps, (now - began) / (deadline - began))
            number += 1

    def _thinned(self, pool: Pool) -> Pool:
        keep = self._request.keep or _KEPT
        return pools.best(
            self._job, pools.penalised(self._job, pool) if self._job.is_beyond_masks else pool, keep
        )

    def _step(self, chain: int, number: int, progress: float) -> _Step:
        job, sharpness = self._job, SAMPLING.active_sharpness_per_op
        usual = 1 / (max(job.bound, 1.0) ** 2 * sharpness[chain % len(sharpness)])
        (temperature,) = drawing.as_float32([job.temperature or usual])
        numbers: Any = map(np.uint32, (self._request.seed, _FIRST_STREAM + chain, number))
        return _Step(*numbers, np.float32(progress), temperature)  # type: ignore[arg-type,call-arg]

    def _call(self, context: list[Array], adaptation: list[Array], step: _Step) -> kernels.Call:
        static = {"samples": self._samples, "finds_temperature": self._job.temperature is None}
        return _advance.bind(
            *self._inputs, context, adaptation, step, **static, mesh=self._mesh
        ).tuned()


# A stored kernel can return only containers that JAX knows, so these two pass lists of leaves.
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
    step: _Step,
    *,
    samples: int,
    finds_temperature: bool,
    mesh: Mesh,
) -> tuple[list[Array], tuple[Plan, Float[Array, "kept"]]]:
    """Takes one step, and returns its best samples too."""
    from jaxsched.gflownet.training import active

    bound: BoundNetwork = policy.bind(problem, step.temperature)
    if _is_cached(policy):  # whose encoder then is dead code
        bound = bound._replace(context=_like(bound.context, context))
    before = _like(active.Adaptation.start(active.no_biases(problem)), adaptation)
    key = jax.random.fold_in(jax.random.key(step.seed), step.chain)
    keys = rollout.sample_keys(key, step.number, jnp.arange(samples))
    temperature = None if finds_temperature else step.temperature
    after, drawn = active.search_step(bound, before, keys, step.progress, temperature)
    _, best = lax.top_k(jnp.nan_to_num(-drawn.makespan), _KEPT)  # NaN ranks first, to be refused
    return jax.tree.leaves(after), (Plan(drawn.op[best], drawn.device[best]), drawn.makespan[best])


def _is_cached(policy: Policy) -> bool:
    return policy.config.policy == "cached"


def _like(tree: Any, leaves: list[Array]) -> Any:
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)
