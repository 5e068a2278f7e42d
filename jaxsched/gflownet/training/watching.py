"""Reports a run's metrics, validates it, and keeps its best weights."""

import math
from collections.abc import Callable
from typing import Any

import jax

from jaxsched.gflownet.policies import weights
from jaxsched.gflownet.policies.policy import Policy
from jaxsched.gflownet.training.checkpoints import RunFolder
from jaxsched.gflownet.training.validation import Validation

_LAST = "last.npz"


class Watch:
    """Follows a run from its step `done` on. `writer` is the class of TensorBoard's, or None."""

    def __init__(
        self,
        folder: RunFolder,
        validation: Validation | None,
        callback: Callable[[dict[str, float]], None] | None,
        writer: Any,
        done: int,
    ) -> None:
        self._folder, self._validation, self._callback = folder, validation, callback
        self._criterion = validation.criterion if validation else ""
        scores = (line.get(self._criterion, -math.inf) for line in folder.history)
        self._best = max(scores, default=-math.inf)
        self.summary: dict[str, Any] = {}  # for the progress bar
        self._board = None
        if writer and jax.process_index() == 0:
            # It hides what a killed run wrote after its checkpoint.
            self._board = writer(str(folder.path / "tensorboard"), purge_step=done + bool(done))

    def log(self, metrics: dict[str, float]) -> None:
        """Passes a line on to the log, TensorBoard and the callback."""
        self._folder.log(metrics)
        self.summary |= {
            name: f"{metrics[name]:.4g}" for name in metrics if name.startswith("fixed")
        }
        for name in metrics.keys() - {"step"} if self._board else ():
            self._board.add_scalar(name, metrics[name], metrics["step"])  # type: ignore[union-attr]
        if self._callback:
            self._callback(dict(metrics))

    def validate(self, step: int, policy: Policy) -> None:
        """Scores `policy`, if there are held-out graphs, and publishes it if it is the best."""
        if self._validation:
            metrics = self._validation(policy)
            if metrics[self._criterion] > self._best:
                self._best = metrics[self._criterion]
                self._folder.publish(policy)
            self.summary = {
                "validation": f"{metrics[self._criterion]:.3f}",
                "best": f"{self._best:.3f}",
            }
            self.log({"step": step, **metrics})

    def publish_latest(self, policy: Policy) -> None:
        """Writes the latest weights, which do not replace the best."""
        self._folder.publish(policy, _LAST if self._validation else weights.FILE_NAME)

    def close(self) -> None:
        """Flushes TensorBoard's events."""
        if self._board:
            self._board.close()
