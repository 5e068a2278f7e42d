"""PyTorch's runtime for a plan's order, with the gradients that one process would get."""

import functools
import hashlib
import itertools
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed.pipelining import schedules

from jaxsched.pipelines import order
from jaxsched.pipelines.plan import PipelinePlan
from jaxsched.pytorch.model import tensors
from jaxsched.pytorch.model.chain import LayerChain, Microbatch
from jaxsched.pytorch.model.losses import LossFunction
from jaxsched.pytorch.running import batches, replicas, scaling, sharing, trial, weighing
from jaxsched.pytorch.running.stages import Habits, Stage, StageModule, describe
from jaxsched.utils.errors import InputError, brief

_WITHOUT_BACKWARD = schedules.FORWARD, schedules.SEND_F, schedules.RECV_F


class _Pass(NamedTuple):
    """Microbatches of one shape, since PyTorch's stages receive only one at a time."""

    numbers: list[int]
    habits: dict[int, Habits]  # by stage


class PlannedSchedule(schedules._PipelineScheduleRuntime):
    """PyTorch sends, receives and calls the stages in order. The rest is done here.

    Attributes:
      tied: The weights that this rank shares with others.
      loss: Of the last whole batch, if it had a target.
    """

    def __init__(
        self,
        plan: PipelinePlan,
        chain: LayerChain,
        loss_fn: LossFunction,
        device: torch.device,
        group: Any,
        copies: replicas.Replicas,
        scaler: torch.GradScaler | None,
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
        self._habits: dict[tuple[Any, ...], dict[int, Habits]] = {}
        self._expected: dict[int, Habits] = {}
        self._microbatches, self._shares = list[Microbatch](), list[float]()
        self._losses: dict[int, Tensor] = {}
        self._scaler, self._scale = scaler, 1.0
        self.loss: Tensor | None = None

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
        batch = tensors.map_tensors(lambda one: one.to(self._device), batch)
        passes, is_training = self._prepare(batch, loss_kwargs or {}), self._has_backward
        with self.tied.summing(is_training):
            outputs = [self._run(one, return_outputs, loss_kwargs) for one in passes]
        if is_training:
            self._replicas.average_gradients(list(self._layers.parameters()))
        if is_training and self._scaler:
            scaling.spread_overflow(self._layers, self._device, self._group)
        self._report_losses([] if losses is None else losses)
        self._microbatches = []
        if len(outputs) > 1 and outputs[0] is not None:
            return self._merge_outputs(outputs)
        return outputs[0]

    def _run(self, one: _Pass, return_outputs: bool, loss_kwargs: dict[str, Any] | None) -> Any:
        """Runs the plan's actions for those microbatches."""
        if one.habits is not self._expected:
            for number, stage in self._own.items():
                stage.expect(one.habits[number])
            self._stages_forward_initialized = self._stages_backward_initialized = False
            self._expected = one.habits
        self.pipeline_order_with_comms[self.rank] = [
            action
            for action in self._actions
            if action.microbatch_index in (None, *one.numbers)
            and (self._has_backward or action.computation_type in _WITHOUT_BACKWARD)
        ]
        # Autocast keeps its casts of leaves, and each pass receives into the same ones.
        torch.clear_autocast_cache()
        outputs = super().step(return_outputs=return_outputs, loss_kwargs=loss_kwargs)
        torch.clear_autocast_cache()
        for stage in self._own.values():
            stage.clear_runtime_states()
        return outputs

    def _prepare(self, batch: Microbatch, loss_kwargs: dict[str, Any]) -> list[_Pass]:
        """Splits the batch, and finds the shapes that the stages will send."""
        keywords = dict(batch.keywords)
        total, batch = keywords.pop(weighing.TOTAL, None), batch._replace(keywords=keywords)
        reports = self._gather(self._report(batch))
        everyone = self._replicas.gather(reports)
        rows = [batches.sizes(batches.check(own), self._n_microbatches) for own in everyone]
        own_rows = rows[self._replicas.index]
        self._scale = scaling.agreed([one.scale for own in everyone for one in own])
        self._microbatches = batches.split(batch, own_rows)
        self._shares, self._losses = self._weigh(own_rows, total), {}
        if not self._habits:
            self._replicas.equalise(self._layers)
            self.tied.equalise()
        passes = []
        for size, alike in itertools.groupby(range(len(own_rows)), own_rows.__getitem__):
            numbers, signature = list(alike), (size, *(one.signature for one in reports))
            if signature not in self._habits:
                loss_of = functools.partial(self._loss_of, number=numbers[0], options=loss_kwargs)
                self._habits[signature] = self._trial.run(self._microbatches[numbers[0]], loss_of)
            passes.append(_Pass(numbers, self._habits[signature]))
        return passes

    def _report_losses(self, losses: list[Tensor]) -> None:
        """Gives the last rank its microbatches' losses, and every rank the batch's."""
        own = [self._losses[number] for number in sorted(self._losses)]
        found = torch.zeros(2, dtype=torch.float64, device=self._device)
        found[0], found[1] = sum(loss.detach().double().sum() for loss in own), len(own)
        dist.all_reduce(found, group=self._group)
        total, count = self._replicas.sum(found).tolist()
        self.loss = found.new_tensor(total, dtype=torch.float32) if count else None
        if self._is_last:
            losses[:] = [loss * count for loss in own]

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
            scale=scaling.own_scale(self._scaler, self._layers, self._device),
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

    def _weigh(self, rows: list[int], total: Any) -> list[float]:
        """Returns each microbatch's factor. All ranks work them out, so that all refuse alike."""
        own: Any = None
        try:
            if self._is_last:
                own = weighing.of_microbatches(self._loss, self._microbatches, rows, total)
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

    def _loss_of(self, output: Any, number: int, options: dict[str, Any]) -> Tensor | None:
        target = self._microbatches[number].target
        if target is None and not self._has_backward:
            return None
        if self._shares[number] == 0:  # a mean over nothing is NaN
            return sum(0 * one.sum(dtype=torch.float32) for one in tensors.tensors_in(output))  # type: ignore[return-value]
        loss = self._loss(output, target, **options)
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            raise InputError(f"loss_fn must return one number as a tensor, not {brief(loss)}")
        return self._shares[number] * loss

    def _split_inputs(self, args: Any, kwargs: Any = None) -> tuple[list, list]:
        missing = self._n_microbatches - len(self._microbatches)  # whose actions are left out
        parts = self._microbatches + self._microbatches[:1] * missing
        return [()] * len(parts), [{"microbatch": one} for one in parts]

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
        scale = self._scale if self.scale_grads else self._scale * self._n_microbatches
        return loss * (scale * self._replicas.count)  # whose gradients are averaged

    def _update_losses(self, stages: Any, losses: list | None) -> None:
        """Does nothing, since a batch may take two passes."""
