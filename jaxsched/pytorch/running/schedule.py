"""PyTorch's runtime for a plan's order, with the gradients that one process would get."""

import hashlib
import tempfile
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed.pipelining import schedules

from jaxsched.pipelines import order
from jaxsched.pipelines.plan import PipelinePlan
from jaxsched.pytorch.model import tensors
from jaxsched.pytorch.model.chain import LayerChain, Microbatch
from jaxsched.pytorch.model.losses import LossFunction
from jaxsched.pytorch.running import batches, replicas, sharing, trial, weighing
from jaxsched.pytorch.running.stages import Habits, Stage, StageModule, describe
from jaxsched.utils.errors import InputError, brief

_WITHOUT_BACKWARD = schedules.FORWARD, schedules.SEND_F, schedules.RECV_F


class PlannedSchedule(schedules._PipelineScheduleRuntime):
    """PyTorch sends, receives and calls the stages in order. The rest is done here.

    Attributes:
      tied: The weights that this rank shares with others.
    """

    def __init__(
        self,
        plan: PipelinePlan,
        chain: LayerChain,
        loss_fn: LossFunction,
        device: torch.device,
        group: Any,
        copies: replicas.Replicas,
    ) -> None:
        rank, count = dist.get_rank(group), len(plan.stages)
        self._own = {
            number: Stage(
                StageModule(chain, names, plan.recomputed, device),
                number,
                count,
                device,
                group=group,
            )
            for number, names in enumerate(plan.stages)
            if plan.devices[number] == rank
        }
        super().__init__(list(self._own.values()), plan.microbatches, loss_fn=loss_fn)
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "step.csv")).write_text(order.dumps(plan.order))
            self._load_csv(str(path), format="compute_only")
        self.tied = sharing.TiedWeights(plan, chain, group)
        self._trial = trial.TrialRun(
            self._own, plan.devices, sharing.shared_buffers(plan, chain), group
        )
        self._device, self._group, self._loss = device, group, loss_fn
        self._chain, self._replicas = chain, copies
        self._layers = torch.nn.ModuleList(stage.submod for stage in self._own.values())
        self._needs_inputs = 0 in self._own or chain.needs_inputs_everywhere
        self._is_last, self._actions = count - 1 in self._own, self.pipeline_order_with_comms[rank]
        self._habits: dict[tuple[str, ...], dict[int, Habits]] = {}
        self._signature: tuple[str, ...] = ()
        self._microbatches, self._shares = list[Microbatch](), list[float]()
        self._losses: dict[int, Tensor] = {}

    def step(
        self,
        *args: Any,
        target: Any = None,
        losses: list | None = None,
        return_outputs: bool = True,
        loss_kwargs: dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> Any:
        """Runs a batch, with the arguments of PyTorch's own `step`."""
        inputs = (args[0] if len(args) == 1 else args or None) if self._needs_inputs else None
        batch = Microbatch(inputs, target if self._is_last else None, kwargs)
        self._prepare(
            tensors.map_tensors(lambda one: one.to(self._device), batch), loss_kwargs or {}
        )
        # Autocast keeps its casts of leaves, and each step receives into the same ones.
        torch.clear_autocast_cache()
        is_training = self._has_backward
        self.pipeline_order_with_comms[self.rank] = [
            one for one in self._actions if is_training or one.computation_type in _WITHOUT_BACKWARD
        ]
        with self.tied.summing(is_training):
            outputs = super().step(
                losses=losses, return_outputs=return_outputs, loss_kwargs=loss_kwargs
            )
        if is_training:
            self._replicas.average_gradients(list(self._layers.parameters()))
        torch.clear_autocast_cache()
        for stage in self._own.values():
            stage.clear_runtime_states()
        self._microbatches = []
        return outputs

    def _prepare(self, batch: Microbatch, loss_kwargs: dict[str, Any]) -> None:
        """Splits the batch, and has the stages expect its shapes."""
        keywords = dict(batch.keywords)
        total, batch = keywords.pop(weighing.TOTAL, None), batch._replace(keywords=keywords)
        reports = self._gather(self._report(batch))
        for own in self._replicas.gather(reports):
            batches.check(own, self._n_microbatches)
        self._microbatches = batches.split(batch, self._n_microbatches)
        self._shares = self._weigh(total)
        signature = tuple(report.signature for report in reports)
        if not self._habits:
            self._replicas.equalise(self._layers)
            self.tied.equalise()
        if signature not in self._habits:
            self._habits[signature] = self._trial.run(
                self._microbatches[0], lambda output: self._loss_of(output, 0, loss_kwargs)
            )
        if signature != self._signature:
            for number, stage in self._own.items():
                stage.expect(self._habits[signature][number])
            self._stages_forward_initialized = self._stages_backward_initialized = False
            self._signature = signature

    def _report(self, batch: Microbatch) -> batches.Report:
        stages = [stage.submod for stage in self._own.values()]
        layers = [layer for stage in stages for layer in stage.layers]
        modes = (
            describe(batch),
            [one.requires_grad for one in tensors.tensors_in(batch)],
            [(one.requires_grad, one.dtype) for stage in stages for one in stage.parameters()],
            [one.training for stage in stages for one in stage.modules()],
            self._has_backward and torch.is_grad_enabled(),
            torch.is_autocast_enabled(self._device.type)
            and torch.get_autocast_dtype(self._device.type),
        )
        return batches.Report(
            objection=self._objection(batch),
            signature=hashlib.sha256(repr(modes).encode()).hexdigest(),
            lacks_inputs=self._needs_inputs and batch.inputs is None,
            rows=batches.rows_of(batch),
            keywords=list(batch.keywords),
            wanted={name for layer in layers for name in layer.keywords or ()},
            takes_any=any(layer.keywords is None for layer in layers),
        )

    def _objection(self, batch: Microbatch) -> str | None:
        """Names whatever would make this rank's gradients differ from one process's."""
        return (
            replicas.wrapped_inside([self._layers])
            or (None if self._habits else replicas.wrapped_outside(self._layers.parameters()))
            or self._chain.objection(batch)
        )

    def _weigh(self, total: Any) -> list[float]:
        """Returns each microbatch's factor. All ranks work them out, so that all refuse alike."""
        own: Any = None
        try:
            if self._is_last:
                own = weighing.of_microbatches(self._loss, self._microbatches, total)
        except InputError as error:
            own = error
        own = next(found for found in self._gather(own) if found is not None)
        everyone = self._replicas.gather(own)
        for refusal in (found for found in everyone if isinstance(found, InputError)):
            raise refusal
        return weighing.shares(own, everyone)

    def _gather(self, own: Any) -> list[Any]:
        """Returns the value of each rank of this pipeline."""
        values = [own] * self.pp_group_size
        dist.all_gather_object(values, own, group=self._group)
        return values

    def _loss_of(self, output: Any, number: int, loss_kwargs: dict[str, Any]) -> Tensor | None:
        target = self._microbatches[number].target
        if target is None and not self._has_backward:
            return None
        if self._shares[number] == 0:  # a mean over nothing is NaN
            return sum(0 * one.sum(dtype=torch.float32) for one in tensors.tensors_in(output))  # type: ignore[return-value]
        loss = self._loss(output, target, **loss_kwargs)
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            raise InputError(f"loss_fn must return one number as a tensor, not {brief(loss)}")
        return self._shares[number] * loss

    def _split_inputs(self, args: Any, kwargs: Any = None) -> tuple[list, list]:
        return [()] * len(self._microbatches), [{"microbatch": one} for one in self._microbatches]

    def _maybe_compute_loss(
        self, stage: Any, output: Any, target_mbs: Any, mb_index: int, loss_kwargs: Any = None
    ) -> None:
        if (
            stage.is_last
            and (loss := self._loss_of(output, mb_index, loss_kwargs or {})) is not None
        ):
            self._losses[mb_index] = loss
        if stage.is_last and not self._has_backward:
            del stage.fwd_cache[mb_index]

    def _maybe_get_loss(self, stage: Any, mb_index: int) -> Tensor | None:
        if not stage.is_last:
            return None
        loss = self._losses[mb_index]
        self._losses[mb_index] = loss.detach()  # or it would keep the activations
        return loss / self._n_microbatches if self.scale_grads else loss

    def _update_losses(self, stages: Any, losses: list | None) -> None:
        if losses is not None and self._is_last:
            losses[:] = [self._losses[number] for number in sorted(self._losses)]
        self._losses = {}
