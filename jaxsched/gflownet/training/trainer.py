"""The training loop."""

import collections
import contextlib
import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxsched.gflownet import update
from jaxsched.gflownet.policies import weights
from jaxsched.gflownet.policies.config import SHARPEST_TRAINED
from jaxsched.gflownet.policies.policy import Policy
from jaxsched.gflownet.reward import OwnReward
from jaxsched.gflownet.training import batches, feeding
from jaxsched.gflownet.training.config import TrainConfig
from jaxsched.problem.graph import Graph
from jaxsched.runtime import host, kernels, sharding, trees

_STEPS_AHEAD = 2  # of the one that is reported
_FIXED_PROBLEMS = 16
_MOST_WORKERS = 16  # that make problems for an accelerator


def start(config: TrainConfig, initial: Policy | None = None) -> update.Learner:
    """Returns the learner before the first step."""
    policy_key, estimator_key = jax.random.split(jax.random.key(config.seed))
    policy = initial or Policy.untrained(config.model, policy_key)
    return jax.device_get(update.start(recipe(config), policy, estimator_key))


def run(
    config: TrainConfig,
    graphs: Sequence[Graph] | None,
    learner: update.Learner,
    done: int = 0,
    improve: batches.Improver | None = None,
    own_reward: OwnReward | None = None,
) -> Iterator[tuple[update.Learner, dict[str, float]]]:
    """Yields the learner and the metrics after each remaining step.

    The next step is already under way by then, so the device waits for neither side.
    """
    mesh, steps = sharding.default_mesh(), range(done, config.steps)
    workers = 0 if sharding.is_cpu(mesh) else min(host.cores() - 1, _MOST_WORKERS)
    learner, under_way = sharding.place(learner, mesh), collections.deque[Any]()

    def finished() -> tuple[update.Learner, dict[str, float]]:
        learner, metrics = under_way.popleft()
        return learner, {name: float(value) for name, value in jax.device_get(metrics).items()}

    if jax.process_count() == 1:  # hosts must compile in one order
        firsts = batches.first_of_each_stratum(config, graphs, steps)
        examples = (batch_at(config, graphs, step, improve) for step in firsts)
        kernels.compile_together([call(config, learner, one, mesh, own_reward) for one in examples])
    with contextlib.closing(feeding.problems(config, graphs, steps, workers, improve)) as problems:
        for step, own in zip(steps, problems, strict=True):
            leaves, metrics = call(
                config, learner, _batch(config, step, own), mesh, own_reward
            ).run()
            learner = trees.like(learner, leaves)
            under_way.append((learner, metrics))
            if len(under_way) > _STEPS_AHEAD:
                yield finished()
    while under_way:
        yield finished()


class FixedProblems:
    """Scores a learner on the first steps' problems, at the coldest temperature.

    Each step's own metrics say more of its problems and temperatures than of the learner. These
    have the same random numbers each time, and reuse the compiled step.
    """

    def __init__(
        self,
        config: TrainConfig,
        graphs: Sequence[Graph] | None,
        improve: batches.Improver | None,
        own_reward: OwnReward | None,
    ) -> None:
        self._config, self._own_reward = config, own_reward
        steps = range(min(config.steps, math.ceil(_FIXED_PROBLEMS / config.graphs_per_step)))
        cold: Any = np.full(config.graphs_per_step, config.coldest, np.float32)
        self._batches = [
            batch_at(config, graphs, step, improve)._replace(temperatures=cold) for step in steps
        ]

    def __call__(self, learner: update.Learner) -> dict[str, float]:
        """Returns the mean speedup and, if it is the caller's own, the mean log reward."""
        mesh, config = sharding.default_mesh(), self._config
        steps = [call(config, learner, one, mesh, self._own_reward).run() for one in self._batches]
        found = trees.stack(jax.device_get([metrics for _, metrics in steps]))
        names = sorted(found.keys() & {"speedup", "log_reward"})
        return {f"fixed_{name}": float(found[name].mean()) for name in names}


def recipe(config: TrainConfig) -> update.Recipe:
    """Returns what the compiled step depends on."""
    model = dataclasses.replace(config.model, max_sharpness=SHARPEST_TRAINED)
    return update.Recipe(
        model,
        config.loss,
        config.trajectories,
        config.as_published,
        config.backward_likelihood,
        config.corrections,
    )


def call(
    config: TrainConfig,
    learner: update.Learner,
    batch: update.Batch,
    mesh: Mesh,
    own_reward: OwnReward | None = None,
) -> kernels.Call:
    """Returns one step, which gives the new learner's leaves and the metrics."""
    return _step.bind(learner, batch, own_reward, recipe=recipe(config), mesh=mesh).tuned()


def batch_at(
    config: TrainConfig,
    graphs: Sequence[Graph] | None,
    step: int,
    improve: batches.Improver | None = None,
) -> update.Batch:
    """Returns the inputs of one step."""
    return _batch(config, step, batches.make_batch(config, graphs, step, improve=improve))


def _batch(config: TrainConfig, step: int, problems: batches.Problems) -> update.Batch:
    peaks = {
        "policy": config.learning_rate,
        "estimator": config.log_z_learning_rate or config.learning_rate,
    }
    numbers: dict[str, Any] = {
        "seed": np.uint32(config.seed),
        "step": np.uint32(step),
        "steps": np.uint32(config.steps),
        "peak_rates": {name: np.float32(peak) for name, peak in peaks.items()},
        "entropy_bonus": np.float32(config.entropy_bonus * (1 - step / config.steps)),
    }
    teacher = weights.load() if config.loss == "likelihood" else None
    return update.Batch(*problems, teacher, **numbers)  # type: ignore[arg-type]


@kernels.Kernel
def _step(
    learner: update.Learner,
    batch: update.Batch,
    own_reward: OwnReward | None,
    *,
    recipe: update.Recipe,
    mesh: Mesh,
) -> tuple[list[Array], update.Metrics]:
    """A stored kernel can return only containers that JAX knows."""
    learner, metrics = update.update(learner, batch, own_reward, recipe=recipe, mesh=mesh)
    return jax.tree.leaves(learner), metrics
