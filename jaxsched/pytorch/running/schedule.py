"""A step in a plan's order, with the gradients that one process would get."""

import functools
import hashlib
import itertools
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from jaxsched.pipelines.plan import PipelinePlan
from jaxsched.pytorch.model import tensors
from jaxsched.pytorch.model.chain import LayerChain, Microbatch
from jaxsched.pytorch.model.losses import LossFunction
from jaxsched.pytorch.running import batches, replicas, scaling, sharing, trial, weighing
from jaxsched.pytorch.running.engine import Engine, Stage
from jaxsched.pytorch.running.stages import Habits, StageModule, describe
from jaxsched.utils.errors import InputError, brief


class _Pass(NamedTuple):
    """Microbatches of one shape, since PyTorch's stages receive only one at a time."""

    numbers: list[int]
    habits: dict[int, Habits]  # by stage


class PlannedSchedule(Engine):
    """Splits a batch, weighs its losses, and brings the gradients of ties and replicas together.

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
        modules = {
            number: StageModule(chain, names, plan.recomputed, device)
            for number, names in enumerate(plan.stages)
            if plan.devices[number] == rank
        }
        stages = {n: Stage(one, n, count, device, group=group) for n, one in modules.items()}
        super().__init__(plan, stages, loss_fn)
        self._layers = torch.nn.ModuleList(modules.values())
        self.tied = sharing.TiedWeights(plan, chain, self._layers, group)
        shared = sharing.shared_buffers(plan, chain) & set(map(id, self._layers.buffers()))
        self._trial = trial.TrialRun(stages, plan.devices, shared, group)
        self._device, self._group, self._loss = device, group, loss_fn
        self._chain, self._replicas = chain.only([]), copies  # other ranks' layers may be freed
        self._needs_inputs = 0 in stages or chain.needs_inputs_everywhere
        self._is_last = count - 1 in stages
        self._habits: dict[tuple[Any, ...], dict[int, Habits]] = {}
        self._parts_of_batch, self._shares = list[Microbatch](), list[float]()
        self._losses: dict[int, Tensor] = {}
        self._scaler, self._scale = scaler, 1.0
        self.loss: Tensor | None = None

    def equalise(self) -> None:
        """Gives all copies of each weight one value, in case the ranks were seeded differently."""
        self._replicas.equalise(self._layers)
        self.tied.equalise()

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
        options: dict[str, Any] = {"return_outputs": return_outputs, "loss_kwargs": loss_kwargs}
        with self._replicas.working_on(self._layers, self.is_training):
            passes = self._prepare(batch, loss_kwargs or {})
            with self.tied.summing(self.is_training):
                outputs = [self.run_pass(self._parts_of_batch, *one, **options) for one in passes]
            if self.is_training and self._scaler:
                scaling.spread_overflow(self._layers, self._device, self._group)
        self._report_losses([] if losses is None else losses)
        self._parts_of_batch = []
        return self.merged(outputs)

    def note_output(self, output: Any, microbatch: int, loss_kwargs: dict[str, Any]) -> None:
        if (loss := self._loss_of(output, microbatch, loss_kwargs)) is not None:
            self._losses[microbatch] = loss

    def loss_to_descend(self, microbatch: int) -> Tensor:
        loss = self._losses[microbatch]
        self._losses[microbatch] = loss.detach()  # or it would keep the activations
        scale = self._scale if self.scale_grads else self._scale * self.microbatches
        return loss * (scale * self._replicas.count)  # whose gradients are averaged

    def _prepare(self, batch: Microbatch, loss_kwargs: dict[str, Any]) -> list[_Pass]:
        """Splits the batch, and finds the shapes that the stages will send."""
        keywords = dict(batch.keywords)
        total, batch = keywords.pop(weighing.TOTAL, None), batch._replace(keywords=keywords)
        reports = self._gather(self._report(batch))
        everyone = self._replicas.gather(reports)
        rows = [batches.sizes(batches.check(own), self.microbatches) for own in everyone]
        own_rows = rows[self._replicas.index]
        self._scale = scaling.agreed([one.scale for own in everyone for one in own])
        self._parts_of_batch = batches.split(batch, own_rows)
        self._shares, self._losses = self._weigh(own_rows, total), {}
        if not self._habits:
            self.equalise()
        passes = []
        for size, alike in itertools.groupby(range(len(own_rows)), own_rows.__getitem__):
            numbers, signature = list(alike), (size, *(one.signature for one in reports))
            if signature not in self._habits:
                loss_of = functools.partial(self._loss_of, number=numbers[0], options=loss_kwargs)
                self._habits[signature] = self._trial.run(self._parts_of_batch[numbers[0]], loss_of)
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
        stages = [stage.submod for stage in self.stages.values()]
        layers = [layer for stage in stages for layer in stage.layers]
        modes = (
            describe(batch),
            [one.requires_grad for one in tensors.tensors_in(batch)],
            [(one.requires_grad, one.dtype) for stage in stages for one in stage.parameters()],
            [one.training for stage in stages for one in stage.modules()],
            self.is_training and torch.is_grad_enabled(),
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
                own = weighing.of_microbatches(self._loss, self._parts_of_batch, rows, total)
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
        target = self._parts_of_batch[number].target
        if target is None and not self.is_training:
            return None
        if self._shares[number] == 0:  # a mean over nothing is NaN
            return sum(0 * one.sum(dtype=torch.float32) for one in tensors.tensors_in(output))  # type: ignore[return-value]
        loss = self._loss(output, target, **options)
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            raise InputError(f"loss_fn must return one number as a tensor, not {brief(loss)}")
        return self._shares[number] * loss
