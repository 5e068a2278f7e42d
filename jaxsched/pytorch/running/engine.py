"""PyTorch's runtime for pipelines. Every private name of it that jaxsched uses is in this file."""

import abc
import tempfile
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.distributed.pipelining import PipelineStage, _utils, schedules

from jaxsched.pipelines import order
from jaxsched.pipelines import plan as plans
from jaxsched.pipelines.plan import PipelinePlan
from jaxsched.pytorch.model import backward
from jaxsched.pytorch.model.chain import Microbatch
from jaxsched.pytorch.running.stages import Habits, StageModule

_WITHOUT_BACKWARD = schedules.FORWARD, schedules.SEND_F, schedules.RECV_F


class Stage(PipelineStage):
    """PyTorch's stage, with a backward that is exact for any layers."""

    submod: StageModule

    def expect(self, habits: Habits) -> None:
        """States the shapes, which PyTorch would otherwise find by running on garbage."""
        self.submod.habits = habits
        inputs, outputs = (
            _utils.extract_tensor_metas(side.tensors()) if side else ()
            for side in (habits.receives, habits.sends)
        )
        self._user_meta = _utils._StageMeta(inputs=inputs, outputs=outputs)

    def backward_one_chunk(
        self,
        bwd_chunk_id: int,
        loss: Any = None,
        full_backward: bool = True,
        last_backward: bool = False,
    ) -> None:
        """Runs `B` or `I`."""
        outputs, inputs = self.fwd_cache.pop(bwd_chunk_id)
        inputs = inputs[: len(self.args_recv_info[bwd_chunk_id])]  # the keywords follow
        if self.is_last:
            outputs, slopes = [loss], [torch.ones_like(loss)]
        else:
            slopes = self._retrieve_recv_grads(bwd_chunk_id)
        pairs = [
            (y, dy)
            for y, dy in zip(outputs, slopes, strict=True)
            if dy is not None and y.requires_grad
        ]
        work = backward.Backward([y for y, _ in pairs], [dy for _, dy in pairs], inputs)
        if full_backward:
            gradients = backward.whole(work)
        else:
            halves = backward.split(work)
            gradients, self.dw_runner[bwd_chunk_id] = halves.gradients, halves.finish
        self.bwd_cache[bwd_chunk_id] = tuple(map(_to_send, inputs, gradients))

    def backward_weight_one_chunk(self, bwd_chunk_id: int, last_backward: bool = False) -> None:
        """Runs `W`."""
        self.dw_runner.pop(bwd_chunk_id)()

    def _post_metadata_inference_cleanup(self) -> None:
        """Does nothing, since no shapes were found by running."""

    def scale_grads(self, grad_scale_factor: int) -> None:
        """Does nothing: the losses are scaled, so earlier steps' gradients stay as they are."""


class Engine(schedules._PipelineScheduleRuntime):
    """Sends, receives and calls the stages in a plan's order. A subclass supplies the losses.

    Attributes:
      stages: This rank's, by their numbers.
      microbatches: How many the plan has.
    """

    def __init__(self, plan: PipelinePlan, stages: dict[int, Stage], loss_fn: Any) -> None:
        super().__init__(list(stages.values()), plan.microbatches, loss_fn=loss_fn)
        self.stages, self.microbatches = stages, plan.microbatches
        # Only the first form tells PyTorch where the stages are.
        forms: Any = {"compute_only": plan.order, "compute_comms": plans.posted(plan).order}
        with tempfile.TemporaryDirectory() as folder:
            for name, rows in forms.items():
                (path := Path(folder, "step.csv")).write_text(order.dumps(rows))
                self._load_csv(str(path), format=name)
        self._actions = self.pipeline_order_with_comms[self.rank]
        self._expected: dict[int, Habits] = {}
        self._parts: Sequence[Microbatch] = ()

    @abc.abstractmethod
    def note_output(self, output: Any, microbatch: int, loss_kwargs: dict[str, Any]) -> None:
        """Takes the last stage's output."""

    @abc.abstractmethod
    def loss_to_descend(self, microbatch: int) -> Tensor:
        """Returns where that microbatch's backward starts."""

    @property
    def is_training(self) -> bool:
        """Whether the step has backwards, which under `eval` it has not."""
        return self._has_backward

    def eval(self, *args: Any, **kwargs: Any) -> Any:
        """Runs `step` without its backwards."""
        self._has_backward = False
        try:
            return self.step(*args, **kwargs)
        finally:
            self._has_backward = True

    def run_pass(
        self,
        parts: Sequence[Microbatch],
        numbers: Collection[int],
        habits: dict[int, Habits],
        **options: Any,
    ) -> Any:
        """Runs the actions of those microbatches, which have one shape, with `step`'s options."""
        if habits is not self._expected:
            for number, stage in self.stages.items():
                stage.expect(habits[number])
            self._stages_forward_initialized = self._stages_backward_initialized = False
            self._expected = habits
        self.pipeline_order_with_comms[self.rank] = [
            action
            for action in self._actions
            if action.microbatch_index in numbers
            and (self.is_training or action.computation_type in _WITHOUT_BACKWARD)
        ]
        self._parts = parts
        # Autocast keeps its casts of leaves, and each pass receives into the same ones.
        torch.clear_autocast_cache()
        outputs = super().step(**options)
        torch.clear_autocast_cache()
        self._parts = ()
        for stage in self.stages.values():
            stage.clear_runtime_states()
        return outputs

    def merged(self, outputs: list[Any]) -> Any:
        """Joins the outputs of several passes."""
        return (
            self._merge_outputs(outputs) if outputs[1:] and outputs[0] is not None else outputs[0]
        )

    def _split_inputs(self, args: Any, kwargs: Any = None) -> tuple[list, list]:
        missing = self.microbatches - len(self._parts)  # whose actions are left out
        parts = [*self._parts, *[self._parts[0]] * missing]
        return [()] * len(parts), [{"microbatch": one} for one in parts]

    def _maybe_compute_loss(
        self, stage: Any, output: Any, target_mbs: Any, mb_index: int, loss_kwargs: Any = None
    ) -> None:
        if stage.is_last:
            self.note_output(output, mb_index, loss_kwargs or {})
        if stage.is_last and not self.is_training:
            del stage.fwd_cache[mb_index]

    def _maybe_get_loss(self, stage: Any, mb_index: int) -> Tensor | None:
        return self.loss_to_descend(mb_index) if stage.is_last else None

    def _update_losses(self, stages: Any, losses: list | None) -> None:
        """Does nothing, since a batch may take two passes."""


def _to_send(value: Tensor, gradient: Tensor | None) -> Tensor | None:
    if not value.requires_grad:
        return None
    return torch.zeros_like(value) if gradient is None else gradient.contiguous()
