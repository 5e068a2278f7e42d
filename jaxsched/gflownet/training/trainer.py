"""The training loop."""

import collections
import contextlib
import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxsched.gflownet import update
from jaxsched.gflownet.policies import weights
from jaxsched.gflownet.policies.config import SHARPEST_TRAINED
from jaxsched.gflownet.policies.policy import Policy
from jaxsched.gflownet.training import batches, feeding
from jaxsched.gflownet.training.config import TrainConfig
from jaxsched.problem.graph import Graph
from jaxsched.runtime import host, sharding

# Adam's first estimates of scale are poor, so the rate rises over the shorter of these.
_WARM_UP_STEPS, _WARM_UP_SHARE = 50, 0.1
_LAST_RATE, _LAST_PPO_RATE = 0.02, 0.1  # as shares of the peak
_STEPS_AHEAD = 2  # of the one that is reported
_MOST_WORKERS = 8  # that make problems for an accelerator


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

    with contextlib.closing(feeding.problems(config, graphs, steps, workers, improve)) as problems:
        for step, own in zip(steps, problems, strict=True):
            batch = _batch(config, step, own)
            learner, metrics = update.update(learner, batch, recipe=recipe(config), mesh=mesh)
            under_way.append((learner, metrics))
            if len(under_way) > _STEPS_AHEAD:
                yield finished()
    while under_way:
        yield finished()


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


def batch_at(config: TrainConfig, graphs: Sequence[Graph] | None, step: int) -> update.Batch:
    """Returns the inputs of one step."""
    return _batch(config, step, batches.make_batch(config, graphs, step))


def _batch(config: TrainConfig, step: int, problems: batches.Problems) -> update.Batch:
    peaks = {
        "policy": config.learning_rate,
        "estimator": config.log_z_learning_rate or config.learning_rate,
    }
    share = _share_of_peak_rate(config, step)
    numbers: dict[str, Any] = {
        "seed": np.uint32(config.seed),
        "step": np.uint32(step),
        "learning_rates": {name: np.float32(peak * share) for name, peak in peaks.items()},
        "entropy_bonus": np.float32(config.entropy_bonus * (1 - step / config.steps)),
    }
    teacher = weights.load() if config.loss == "likelihood" else None
    return update.Batch(*problems, teacher, **numbers)  # type: ignore[arg-type]


def _share_of_peak_rate(config: TrainConfig, step: int) -> float:
    """A short warm-up, then a cosine decay or, for PPO as in the paper, an exponential one."""
    progress = step / config.steps
    if config.loss == "ppo":
        decay = _LAST_PPO_RATE**progress
    elif config.as_published:
        decay = 1.0
    else:
        decay = _LAST_RATE + (1 - _LAST_RATE) * (1 + math.cos(math.pi * progress)) / 2
    warm_up = 1 if config.as_published else min(_WARM_UP_STEPS, _WARM_UP_SHARE * config.steps)
    return decay * min(1.0, (step + 1) / warm_up)
