"""A training run's folder: its description, Orbax checkpoints, weights file and metrics log."""

import contextlib
import dataclasses
import errno
import json
import logging
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import chex
import jax
import numpy as np
import orbax.checkpoint as ocp

from jaxsched.gflownet.policies import weights
from jaxsched.gflownet.policies.config import MAX_TRAINING_OPS, SHARPEST_TRAINED, ModelConfig
from jaxsched.gflownet.policies.policy import Policy
from jaxsched.gflownet.training.config import TrainConfig, check_obeyed, settled
from jaxsched.gflownet.update import Learner
from jaxsched.problem.graph import Graph
from jaxsched.utils.errors import InputError
from jaxsched.utils.files import PathLike, append, check_local, check_writable, write_atomically

FORMAT_VERSION = 7  # 6 had only the paper's reward
_FORMER_PAPER_MODEL = ModelConfig("stepwise", layers=1, width=32, head_size=4, features="relative")


class RunFolder:
    """Saves and restores one run. With several hosts, all must see the same folder."""

    def __init__(self, path: PathLike, description: dict[str, Any]) -> None:
        check_local(path)
        self.path = Path(path).resolve()
        self._metrics = self.path / "metrics.jsonl"
        self.history: list[dict[str, float]] = []  # the metrics up to the restored step
        self._is_writer = jax.process_index() == 0
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{path}: cannot make the folder: {error.strerror}") from None
        check_writable(self._metrics)
        self._first_version = self._claim(
            json.loads(json.dumps({"format_version": FORMAT_VERSION, **description}))
        )
        options = ocp.CheckpointManagerOptions(max_to_keep=2, enable_async_checkpointing=False)
        self._manager = ocp.CheckpointManager(self.path / "checkpoints", options=options)

    def restore(self, fresh: Learner) -> tuple[int, Learner]:
        """Returns the number of steps done, and the learner after them."""
        step = self._manager.latest_step() or 0
        learner = fresh
        if step:
            try:
                learner = self._read(step, jax.device_get(fresh))
            except Exception as error:  # Orbax and TensorStore raise many kinds
                raise InputError(
                    f"{self.path / 'checkpoints' / str(step)}: the checkpoint is damaged "
                    f"({type(error).__name__}); remove that folder to resume from the one before"
                ) from None
        # Steps after the checkpoint are about to be run again.
        lines = self._metrics.read_bytes().splitlines() if step and self._metrics.exists() else []
        self.history = [line for line in map(_parsed, lines) if line.get("step", math.inf) <= step]
        if self._is_writer:
            write_atomically(
                self._metrics, "".join(json.dumps(line) + "\n" for line in self.history)
            )
        return step, learner

    def log(self, metrics: dict[str, float]) -> None:
        """Appends a line of metrics."""
        if self._is_writer:
            append(self._metrics, json.dumps(metrics) + "\n", sync=False)

    def save(self, step: int, learner: Learner) -> None:
        """Writes a checkpoint to resume from."""
        arguments = ocp.args.StandardSave(jax.device_get(learner))
        try:
            with _quiet():
                self._manager.save(step, args=arguments, force=True)
        except Exception as error:  # Orbax and TensorStore raise many kinds
            raise InputError(
                f"{self.path / 'checkpoints' / str(step)}: cannot write the checkpoint "
                f"({_cause(error)}); the same command resumes from the one before"
            ) from None

    def publish(self, policy: Policy, name: str = weights.FILE_NAME) -> None:
        """Writes a weights file, by default the one that sampling reads."""
        if self._first_version < weights.BANDED_SINCE:  # so that resuming changes no sample
            policy = dataclasses.replace(policy, whole_ops=MAX_TRAINING_OPS)
        if self._is_writer:
            weights.save(policy, self.path / name)

    def _read(self, step: int, fresh: Learner) -> Learner:
        """An older version's parameters, and their moments, get zeros for newer features."""
        stored = self._manager.restore(step, args=ocp.args.StandardRestore())
        arrays = {weights.name_of(key): leaf for key, leaf in jax.tree.leaves_with_path(stored)}
        learner = jax.tree.map_with_path(
            lambda key, leaf: weights.widened(np.asarray(arrays[weights.name_of(key)]), leaf.shape),
            fresh,
        )
        chex.assert_trees_all_equal_shapes_and_dtypes(learner, fresh)
        return learner

    def _claim(self, description: dict[str, Any]) -> int:
        """Records what the run is, or checks that the folder holds it. Returns its version."""
        path = self.path / "run.json"
        if not path.exists():
            if self._is_writer:
                write_atomically(path, json.dumps(description, indent=2))
            return FORMAT_VERSION
        try:
            stored = dict(json.loads(path.read_bytes()))
        except (ValueError, TypeError):
            raise InputError(f"{path}: the run's description is damaged") from None
        is_extended = (
            isinstance(stored.get("steps"), int) and stored["steps"] < description["steps"]
        )
        stored |= {"steps": description["steps"]} if is_extended else {}
        for name, value in _migrated(stored).items():
            if name == "start" and description[name] not in (value, None):
                raise InputError(
                    f"{path}: this folder holds a run that started from other weights than "
                    "--checkpoint; leave that out to resume the run, or use another folder"
                )
            if name == "log_reward" and description[name] != value:
                raise InputError(
                    f"{path}: this folder holds a run with another log_reward; use another folder, "
                    "with a checkpoint to build on it"
                )
            if name != "start" and description.get(name) != value:
                raise InputError(
                    f"{path}: this folder holds a run with {name}={value}, not "
                    f"{description.get(name)}; use another folder, with --checkpoint to build on it"
                )
        if is_extended and self._is_writer:
            write_atomically(path, json.dumps(stored, indent=2))
        return int(stored.get("format_version", FORMAT_VERSION))


def starting_policy(path: PathLike, checkpoint: PathLike) -> Policy:
    """Loads `checkpoint`. A run in `path` that began when "paper" was smaller keeps its network."""
    if checkpoint == "paper":
        with contextlib.suppress(InputError):  # the run has saved nothing yet
            own = weights.load(Path(path, weights.FILE_NAME))
            if own.config == _FORMER_PAPER_MODEL:
                return own
    return weights.load(None if checkpoint == "default" else checkpoint)


def resumed_config(
    path: PathLike, config: TrainConfig, graphs: Sequence[Graph] | None
) -> TrainConfig:
    """Settles the defaults: as a run in `path` has them, or else for a new run, which it checks."""
    with contextlib.suppress(OSError, ValueError, TypeError, KeyError):  # `RunFolder` reports it
        stored = json.loads(Path(path, "run.json").read_bytes())
        unset = (name for name in ("mix", "min_temperature") if getattr(config, name) is None)
        return dataclasses.replace(config, **{name: stored[name] for name in unset})
    check_obeyed(config, graphs)
    return settled(config, bool(graphs))


def resumed_model(path: PathLike, model: ModelConfig) -> ModelConfig:
    """Returns `model` as a run in `path` has it, if that began before `max_sharpness` existed."""
    with contextlib.suppress(OSError, ValueError, TypeError, KeyError):  # `RunFolder` reports it
        if "max_sharpness" not in json.loads(Path(path, "run.json").read_bytes())["model"]:
            return dataclasses.replace(model, max_sharpness=SHARPEST_TRAINED)
    return model


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Orbax logs a traceback for each array that it fails to write, and then raises."""
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        yield
    finally:
        logging.disable(before)


def _parsed(line: bytes) -> dict[str, float]:
    """A kill may have cut the last line short."""
    with contextlib.suppress(ValueError, TypeError):
        return dict(json.loads(line))
    return {}


def _cause(error: Exception) -> str:
    """TensorStore's messages run to a page, in which the system's own words are what matters."""
    known = (os.strerror(code) for code in errno.errorcode)
    return max(
        (text for text in known if text in str(error)), key=len, default=type(error).__name__
    )


def _migrated(description: dict[str, Any]) -> dict[str, Any]:
    """Adds the settings that an earlier version lacked, with the values that it implied."""
    if description.get("format_version") == 1 and isinstance(description.get("model"), dict):
        model = {**description["model"], "features": "paper"}
        description = {**description, "format_version": 2, "model": model, "as_published": False}
    if description.get("format_version") == 2:
        description = {**description, "format_version": 3, "hardware": None}
    if description.get("format_version") == 3 and isinstance(description.get("model"), dict):
        model = {"max_sharpness": SHARPEST_TRAINED, **description["model"]}
        description = {**description, "format_version": 4, "model": model}
    if description.get("format_version") == 4:
        description = {**description, "format_version": 5, "log_z_learning_rate": None}
    if description.get("format_version") == 5:
        on_policy = {"backward_likelihood": False, "corrections": 0, "local_search": 0}
        description = {**description, "format_version": 6, "validation": None, **on_policy}
    if description.get("format_version") == 6:
        description = {**description, "format_version": 7, "log_reward": None}
    return description
