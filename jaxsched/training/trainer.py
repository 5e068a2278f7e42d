"""The training loop."""

import collections
import contextlib
import dataclasses
import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from jaxsched.models import weights
from jaxsched.models.config import SHARPEST_TRAINED
from jaxsched.models.policy import WHOLE_OPS, Policy
from jaxsched.problem import hardware
from jaxsched.problem.graph import Graph, fingerprint
from jaxsched.runtime import host, settings, sharding
from jaxsched.training import batches, feeding, update
from jaxsched.training.config import TrainConfig
from jaxsched.training.preemption import Preemption
from jaxsched.training.validation import Validation
from jaxsched.utils.errors import InputError, Interrupted, brief, check_integer, require
from jaxsched.utils.files import PathLike

# Adam's first estimates of scale are poor, so the rate rises over the shorter of these.
_WARM_UP_STEPS, _WARM_UP_SHARE = 50, 0.1
_LAST_RATE, _LAST_PPO_RATE = 0.02, 0.1  # as shares of the peak
_STEPS_AHEAD = 2  # of the one that is reported
_MOST_WORKERS = 8  # that make problems for an accelerator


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
      Interrupted: Ctrl-C, SIGTERM or SIGHUP reached a host. The step in hand is saved first, and
        the signal then takes its usual course.
    """
    from jaxsched.training import checkpoints, watching  # Orbax is slow to import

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
    config = dataclasses.replace(config, model=model)
    devices = batches.fixed_devices(config, graphs)
    if model.policy == "stepwise" and (devices or 0) > model.num_devices:
        raise InputError(f"this stepwise network serves at most {model.num_devices} devices")
    if config.loss == "likelihood" and model.policy != "stepwise":
        raise InputError("loss=likelihood needs policy=stepwise")

    held_out = Validation(config, validation) if validation else None
    machine = config.hardware and hardware.to_json(config.hardware)
    description = dataclasses.asdict(config) | {"hardware": machine, "graphs": _digest_of(graphs)}
    description["start"] = initial and _digest(initial)
    description["validation"] = validation and f"{_digest_of(validation)} every {validate_every}"
    folder = checkpoints.RunFolder(output_dir, description)
    done, restored = folder.restore(start(config, initial))
    learner, whole_ops = restored, max(WHOLE_OPS, batches.most_ops(config))

    def policy(learner: update.Learner) -> Policy:
        return Policy(model, learner.params["policy"], whole_ops)

    bar = tqdm(initial=done, total=config.steps, unit="step", disable=None)
    watch = watching.Watch(folder, held_out, callback, writer, done)
    with Preemption() as preemption, bar, contextlib.closing(watch):
        if not done:
            watch.validate(0, policy(learner))
        for step, (learner, metrics) in enumerate(run(config, graphs, restored, done), done + 1):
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

    with contextlib.closing(feeding.problems(config, graphs, steps, workers)) as problems:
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


def _digest_of(graphs: Sequence[Graph] | None) -> str | None:
    return (
        hashlib.sha256("".join(map(fingerprint, graphs)).encode()).hexdigest() if graphs else None
    )


def _digest(policy: Policy) -> str:
    leaves = (np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(policy.params))
    return hashlib.sha256(b"".join(leaves)).hexdigest()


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
