"""The training loop."""

import dataclasses
import hashlib
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax
import numpy as np
from tqdm.auto import tqdm

from jaxsched.core import sharding
from jaxsched.models.policy import Policy
from jaxsched.problem.errors import InputError, check_integer
from jaxsched.problem.files import PathLike
from jaxsched.problem.graph import Graph, fingerprint
from jaxsched.problem.hardware import Machine
from jaxsched.training import batches, update, weights
from jaxsched.training.config import TrainConfig


def train(
    output_dir: PathLike,
    config: TrainConfig | None = None,
    *,
    graphs: Sequence[Graph] | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: int = 200,
) -> Path:
    """Trains a policy, or resumes the same run if `output_dir` holds part of it.

    Args:
      output_dir: The folder for checkpoints, `metrics.jsonl` and `policy.npz`.
      config: What to train, and how.
      graphs: The graphs to train on, in place of random ones.
      checkpoint: Weights to start from, or "default" for the shipped ones. Their network replaces
        `config.model`.
      checkpoint_every: The number of steps between checkpoints.

    Returns:
      The path of the weights file, for `schedule(checkpoint=...)`.
    """
    from jaxsched.training.checkpoints import RunFolder  # Orbax is slow to import

    config = config or TrainConfig()
    check_integer("checkpoint_every", checkpoint_every, 1)
    if graphs is not None and not (graphs and all(isinstance(graph, Graph) for graph in graphs)):
        raise InputError("graphs must hold one or more jaxsched.Graph")
    initial = None
    if checkpoint is not None:
        initial = weights.load(None if checkpoint == "default" else checkpoint)
        config = dataclasses.replace(config, model=initial.config)
    model = config.model
    if model.policy == "stepwise" and (config.num_devices or 0) > model.num_devices:
        raise InputError(f"this stepwise network serves at most {model.num_devices} devices")

    digest = hashlib.sha256("".join(map(fingerprint, graphs or [])).encode()).hexdigest()
    folder = RunFolder(output_dir, {**dataclasses.asdict(config), "graphs": graphs and digest})
    done, restored = folder.restore(start(config, initial))
    learner = restored
    with tqdm(initial=done, total=config.steps, unit="step", disable=None) as bar:
        for step, (learner, metrics) in enumerate(run(config, graphs, restored, done), done + 1):
            folder.log({"step": step, **metrics})
            bar.set_postfix(speedup=f"{metrics['speedup']:.3f}", refresh=False)
            bar.update()
            if step % checkpoint_every == 0 or step == config.steps:
                folder.save(step, learner)
                folder.publish(Policy(model, learner.params["policy"]))
    return folder.publish(Policy(model, learner.params["policy"]))


def start(config: TrainConfig, initial: Policy | None = None) -> update.Learner:
    """Returns the learner before the first step."""
    policy_key, estimator_key = jax.random.split(jax.random.key(config.seed))
    policy = initial or Policy.untrained(config.model, policy_key)
    return jax.device_get(update.start(_recipe(config), policy, estimator_key))


def run(
    config: TrainConfig,
    graphs: Sequence[Graph] | None,
    learner: update.Learner,
    done: int = 0,
    machine: Machine | None = None,
) -> Iterator[tuple[update.Learner, dict[str, float]]]:
    """Yields the learner and the metrics after each remaining step, on `machine` if given."""
    recipe, mesh = _recipe(config), sharding.default_mesh()
    learner = sharding.place(learner, mesh)
    batch = batches.make_batch(config, graphs, done, machine)
    for step in range(done, config.steps):
        seed = np.array([config.seed, step], np.uint32)
        with jax.enable_x64(False):
            learner, metrics = update.update(
                recipe, mesh, learner, *batch, seed, _rates(config, step)
            )
        batch = batches.make_batch(config, graphs, step + 1, machine)  # while the device works
        yield learner, {name: float(value) for name, value in jax.device_get(metrics).items()}


def _recipe(config: TrainConfig) -> update.Recipe:
    return update.Recipe(config.model, config.loss, config.trajectories)


def _rates(config: TrainConfig, step: int) -> update.Rates:
    """A short warm-up, then a cosine decay or, for PPO as in the paper, an exponential one."""
    progress = step / config.steps
    decay = 0.1**progress if config.loss == "ppo" else 0.51 + 0.49 * math.cos(math.pi * progress)
    warm = min(1.0, (step + 1) / min(50, config.steps / 10))
    rates = config.learning_rate * decay * warm, config.entropy_bonus * (1 - progress)
    return update.Rates(*np.array(rates, np.float32))
