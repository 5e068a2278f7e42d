"""`train`: runs the GFlowNet's training loop in a folder, and lends it local search."""

import contextlib
import dataclasses
import hashlib
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from absl import logging
from jaxtyping import Array, Float
from tqdm.auto import tqdm

from jaxsched.gflownet import reward, update
from jaxsched.gflownet.padded.tensors import Plan, Problem
from jaxsched.gflownet.policies import weights
from jaxsched.gflownet.policies.policy import WHOLE_OPS, Policy
from jaxsched.gflownet.reward import LogReward, OwnReward
from jaxsched.gflownet.sampling.construction import follow
from jaxsched.gflownet.training import batches, trainer
from jaxsched.gflownet.training.config import GFLOWNET_LOSSES, TrainConfig, describe
from jaxsched.gflownet.training.preemption import Preemption
from jaxsched.gflownet.training.validation import Validation
from jaxsched.problem import hardware
from jaxsched.problem.graph import Graph, fingerprint
from jaxsched.runtime import settings, trees
from jaxsched.solvers.local_search import for_training
from jaxsched.utils.errors import InputError, Interrupted, brief, check_integer, require
from jaxsched.utils.files import PathLike


@settings.isolated()
def train(
    output_dir: PathLike,
    config: TrainConfig | None = None,
    *,
    graphs: Sequence[Graph] | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: int = 200,
    validation: Sequence[Graph] | None = None,
    validate_every: int = 100,
    callback: Callable[[dict[str, float]], None] | None = None,
    tensorboard: bool = False,
    log_reward: LogReward | None = None,
) -> Path:
    """Trains a policy, or resumes the same run if `output_dir` holds part of it.

    More `steps` extend a run, and its learning rate then follows the longer run's schedule.

    Args:
      output_dir: The folder for checkpoints, `metrics.jsonl` and `policy.npz`.
      config: What to train, and how.
      graphs: The graphs to train on, in place of random ones.
      checkpoint: Weights to start from, or "default" or "paper" for shipped ones. Their network
        replaces `config.model`.
      checkpoint_every: The number of steps between checkpoints.
      validation: Held-out graphs. `policy.npz` then holds the weights that did best on them, which
        may be those that the run started from, and `last.npz` the latest.
      validate_every: The number of steps between validations or, without `validation`, between
        scores on fixed problems. The first and the last step have one too.
      callback: Gets each line of `metrics.jsonl` as it is written.
      tensorboard: Also write those to the subfolder `tensorboard`. It needs the extra of that name.
      log_reward: Your own, in place of the paper's: a JAX function from a `functional.Problem`, a
        batch of its trajectories and a temperature to a number for each trajectory.

    Returns:
      The path of the weights file, for `schedule(checkpoint=...)`.

    Raises:
      InputError: A setting cannot be used, or the run has diverged. Its last checkpoint is kept.
      Interrupted: Ctrl-C, SIGTERM or SIGHUP reached a host. The step in hand is saved first, and
        the signal then takes its usual course.
    """
    from jaxsched.gflownet.training import checkpoints, watching  # Orbax is slow to import

    config = config or TrainConfig()
    checkpoint_every = check_integer("checkpoint_every", checkpoint_every, 1)
    validate_every = check_integer("validate_every", validate_every, 1)
    _check_arguments(graphs, validation, callback)
    own_reward = OwnReward.of(log_reward)
    writer = require("tensorboardX", "tensorboard").SummaryWriter if tensorboard else None
    initial = None if checkpoint is None else checkpoints.starting_policy(output_dir, checkpoint)
    model = checkpoints.resumed_model(output_dir, initial.config if initial else config.model)
    config = dataclasses.replace(config, model=model)
    config = checkpoints.resumed_config(output_dir, config, graphs)
    devices = batches.fixed_devices(config, graphs)
    _check_network(config, devices, own_reward)
    held_out = Validation(config, validation, own_reward) if validation else None
    description = _description(config, graphs, initial, own_reward)
    description["validation"] = validation and f"{_digest_of(validation)} every {validate_every}"
    folder = checkpoints.RunFolder(output_dir, description)
    done, learner = folder.restore(trainer.start(config, initial))
    whole_ops, improve = (
        max(WHOLE_OPS, batches.most_ops(config)),
        for_training.improved_list_schedule,
    )
    history = trainer.run(config, graphs, learner, done, improve, own_reward)
    fixed = None if held_out else trainer.FixedProblems(config, graphs, improve, own_reward)

    def policy(learner: update.Learner) -> Policy:
        return Policy(model, learner.params["policy"], whole_ops)

    logging.info("%s", describe(config, devices))
    bar = tqdm(initial=done, total=config.steps, unit="step", disable=None)
    watch = watching.Watch(folder, held_out, callback, writer, done)
    with Preemption() as preemption, bar, contextlib.closing(watch):
        if not done:
            watch.validate(0, policy(learner))
        for step, (learner, metrics) in enumerate(history, done + 1):
            if not math.isfinite(metrics["loss"]):
                raise InputError(
                    f"{folder.path}: training diverged: the loss is {metrics['loss']} at step "
                    f"{step}. Any earlier checkpoint is kept; try a lower learning_rate"
                )
            is_due = step % validate_every == 0 or step == config.steps
            scores = fixed(learner) if fixed and (is_due or step == 1) else {}
            watch.log({"step": step, **metrics, **scores})
            if is_due:
                watch.validate(step, policy(learner))
            bar.set_postfix(**watch.summary, refresh=False)
            bar.update()
            must_stop = preemption.requested()
            if must_stop or step % checkpoint_every == 0 or step == config.steps:
                folder.save(step, learner)
                watch.publish_latest(policy(learner))
            if must_stop:
                raise Interrupted(f"training stopped after step {step}, which is saved")
    watch.publish_latest(policy(learner))
    return folder.path / weights.FILE_NAME


def _check_arguments(graphs: object, validation: object, callback: object) -> None:
    for name, given in {"graphs": graphs, "validation": validation}.items():
        is_list = (
            isinstance(given, Sequence) and given and all(isinstance(one, Graph) for one in given)
        )
        if given is not None and not is_list:
            raise InputError(f"{name} must hold one or more jaxsched.Graph")
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of the metrics, not {brief(callback)}")


def _check_network(config: TrainConfig, devices: int | None, own_reward: OwnReward | None) -> None:
    model = config.model
    if model.policy == "stepwise" and (devices or 0) > model.num_devices:
        raise InputError(f"this stepwise network serves at most {model.num_devices} devices")
    if config.loss == "likelihood" and model.policy != "stepwise":
        raise InputError("loss=likelihood needs policy=stepwise")
    if own_reward and config.loss not in GFLOWNET_LOSSES:
        raise InputError(f"log_reward needs loss={' or '.join(GFLOWNET_LOSSES)}")
    if own_reward and config.local_search:
        raise InputError("local_search is after a short makespan, so give it or log_reward")


def _description(
    config: TrainConfig,
    graphs: Sequence[Graph] | None,
    initial: Policy | None,
    own_reward: OwnReward | None,
) -> dict[str, Any]:
    """Returns what a folder must agree on, for its run to be this one."""
    return dataclasses.asdict(config) | {
        "hardware": config.hardware and hardware.to_json(config.hardware, with_lifetimes=False),
        "graphs": _digest_of(graphs),
        "start": initial and _digest(initial),
        "log_reward": own_reward and _examples_of(own_reward, config, graphs),
    }


def _examples_of(own_reward: OwnReward, config: TrainConfig, graphs: Sequence[Graph] | None) -> str:
    """A function has no digest, so it is known by what it gives two plain schedules."""
    first = batches.make_batch(dataclasses.replace(config, graphs_per_step=1), graphs, step=0)
    problem, temperature = trees.rows((first.stacked, first.temperatures), 0)
    order = np.tile(np.arange(problem.shape[0], dtype=np.int32), (2, 1))
    plans: Any = order, order * np.array([[0], [1]], np.int32) % problem.costs.num_devices

    @jax.jit
    def values(problem: Problem, plans: Plan) -> Float[Array, "2"]:
        return reward.of_trajectories(problem, follow(problem, plans), temperature, own_reward)

    return " and ".join(f"{value:.4g}" for value in values(problem, Plan(*plans)))


def _digest_of(graphs: Sequence[Graph] | None) -> str | None:
    return (
        hashlib.sha256("".join(map(fingerprint, graphs)).encode()).hexdigest() if graphs else None
    )


def _digest(policy: Policy) -> str:
    leaves = (np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(policy.params))
    return hashlib.sha256(b"".join(leaves)).hexdigest()
