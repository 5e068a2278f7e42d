"""`train`: runs the GFlowNet's training loop in a folder, and lends it local search."""

import contextlib
import dataclasses
import hashlib
import math
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import numpy as np
from absl import logging
from tqdm.auto import tqdm

from jaxsched.gflownet import update
from jaxsched.gflownet.policies import weights
from jaxsched.gflownet.policies.policy import WHOLE_OPS, Policy
from jaxsched.gflownet.training import batches, trainer
from jaxsched.gflownet.training.config import TrainConfig, describe
from jaxsched.gflownet.training.preemption import Preemption
from jaxsched.gflownet.training.validation import Validation
from jaxsched.problem import hardware
from jaxsched.problem.graph import Graph, fingerprint
from jaxsched.runtime import settings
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
      validate_every: The number of steps between validations. The first and the last have one too.
      callback: Gets each line of `metrics.jsonl` as it is written.
      tensorboard: Also write those to the subfolder `tensorboard`. It needs the extra of that name.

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
    for name, given in {"graphs": graphs, "validation": validation}.items():
        if given is not None and not (
            isinstance(given, Sequence)
            and given
            and all(isinstance(graph, Graph) for graph in given)
        ):
            raise InputError(f"{name} must hold one or more jaxsched.Graph")
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of the metrics, not {brief(callback)}")
    writer = require("tensorboardX", "tensorboard").SummaryWriter if tensorboard else None
    initial = None if checkpoint is None else checkpoints.starting_policy(output_dir, checkpoint)
    model = checkpoints.resumed_model(output_dir, initial.config if initial else config.model)
    config = checkpoints.resumed_config(
        output_dir, dataclasses.replace(config, model=model), graphs
    )
    devices = batches.fixed_devices(config, graphs)
    if model.policy == "stepwise" and (devices or 0) > model.num_devices:
        raise InputError(f"this stepwise network serves at most {model.num_devices} devices")
    if config.loss == "likelihood" and model.policy != "stepwise":
        raise InputError("loss=likelihood needs policy=stepwise")

    held_out = Validation(config, validation) if validation else None
    machine = config.hardware and hardware.to_json(config.hardware, with_lifetimes=False)
    description = dataclasses.asdict(config) | {"hardware": machine, "graphs": _digest_of(graphs)}
    description["start"] = initial and _digest(initial)
    description["validation"] = validation and f"{_digest_of(validation)} every {validate_every}"
    folder = checkpoints.RunFolder(output_dir, description)
    done, restored = folder.restore(trainer.start(config, initial))
    learner, whole_ops = restored, max(WHOLE_OPS, batches.most_ops(config))

    def policy(learner: update.Learner) -> Policy:
        return Policy(model, learner.params["policy"], whole_ops)

    logging.info("%s", describe(config, devices))
    bar = tqdm(initial=done, total=config.steps, unit="step", disable=None)
    watch = watching.Watch(folder, held_out, callback, writer, done)
    with Preemption() as preemption, bar, contextlib.closing(watch):
        if not done:
            watch.validate(0, policy(learner))
        history = trainer.run(config, graphs, restored, done, for_training.improved_list_schedule)
        for step, (learner, metrics) in enumerate(history, done + 1):
            if not math.isfinite(metrics["loss"]):
                raise InputError(
                    f"{folder.path}: training diverged: the loss is {metrics['loss']} at step "
                    f"{step}. Any earlier checkpoint is kept; try a lower learning_rate"
                )
            watch.log({"step": step, **metrics})
            if step % validate_every == 0 or step == config.steps:
                watch.validate(step, policy(learner))
            bar.set_postfix(speedup=f"{metrics['speedup']:.3f}", **watch.summary, refresh=False)
            bar.update()
            must_stop = preemption.requested()
            if must_stop or step % checkpoint_every == 0 or step == config.steps:
                folder.save(step, learner)
                watch.publish_latest(policy(learner))
            if must_stop:
                raise Interrupted(f"training stopped after step {step}, which is saved")
    watch.publish_latest(policy(learner))
    return folder.path / weights.FILE_NAME


def _digest_of(graphs: Sequence[Graph] | None) -> str | None:
    return (
        hashlib.sha256("".join(map(fingerprint, graphs)).encode()).hexdigest() if graphs else None
    )


def _digest(policy: Policy) -> str:
    leaves = (np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(policy.params))
    return hashlib.sha256(b"".join(leaves)).hexdigest()
