"""Runs plans in the ranks of a process group."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed.tensor import DTensor

from jaxsched.pipelines.plan import PipelinePlan
from jaxsched.pytorch.measuring import meters
from jaxsched.pytorch.model import pretrained as hugging_face
from jaxsched.pytorch.model import tensors
from jaxsched.pytorch.model.blocks import as_chain
from jaxsched.pytorch.model.chain import LayerChain, Modules, PipelineLayer
from jaxsched.pytorch.model.losses import LossFunction
from jaxsched.pytorch.running import checkpoints, replicas, shards
from jaxsched.pytorch.running.schedule import PlannedSchedule
from jaxsched.pytorch.running.state import OwnLayers
from jaxsched.search.noise import pairing
from jaxsched.utils.errors import InputError, brief, check_number
from jaxsched.utils.files import PathLike

_TINY_NORM = 1e-6  # as in PyTorch's clipping


class Rank:
    """This process's part of a plan. Every rank of the group must make one, and call it alike.

    Args:
      plan: From `plan_pipeline` or `load_plan`.
      modules: As for `profile_layers`. A mapping needs only those of this rank's stages, and any
        that share weights with them.
      loss_fn: Of the last module's output and the target. Gradients are means over microbatches,
        in which those of a `WeightedLoss` count by their weights.
      device: Where this rank's modules are moved to. By default they stay where they are.
      group: The pipeline's process group, by default the whole world.
      data_parallel: The ranks that have this one's place in other copies of the pipeline, as a mesh
        of one dimension or a process group. Each copy passes its own share of the batch, and the
        gradients are those of all of it.
      shard: Those ranks each keep only a shard of the weights between steps, with FSDP2, and so of
        the gradients and the optimiser's state. Make the optimiser after this.
      pretrained: A folder with a Hugging Face checkpoint. `modules` is then the whole model on the
        meta device, and only what this rank needs is loaded.
      scaler: Scales the loss. If any rank's gradients overflow, every rank's scaler skips the step.

    Attributes:
      modules: This rank's layers under the model's own names, for the optimiser and checkpoints.
      schedule: PyTorch's schedule.

    Raises:
      InputError: The plan is for other modules, or another number of ranks. Or the modules are
        wrapped in DDP or FSDP.
    """

    def __init__(
        self,
        plan: PipelinePlan,
        modules: Modules,
        loss_fn: LossFunction,
        *,
        device: torch.device | str | None = None,
        group: Any = None,
        data_parallel: Any = None,
        shard: bool = False,
        pretrained: PathLike | None = None,
        scaler: torch.GradScaler | None = None,
    ) -> None:
        if isinstance(modules, torch.nn.Module) and (fault := replicas.wrapped_inside([modules])):
            raise InputError(fault)
        rank, size, chain = dist.get_rank(group), dist.get_world_size(group), as_chain(modules)
        if size != len(plan.order):
            raise InputError(f"the plan is for {len(plan.order)} ranks, and the group has {size}")
        own = [names for names, home in zip(plan.stages, plan.devices, strict=True) if home == rank]
        _check_names(plan, chain, own)
        stages = [[chain.layers[name] for name in names] for names in own]
        layers = list(itertools.chain(*stages))
        if pretrained is not None:
            held = [one for layer in layers for one in (*layer.parameters(), *layer.buffers())]
            device = torch.device(device or torch.get_default_device())
            hugging_face.load(modules, held + chain.common(), pretrained, device)
        self._device, self._group = _move(layers, chain, device), group
        self._replicas = (shards.Shards if shard else replicas.Replicas)(data_parallel, group)
        self.modules = OwnLayers(stages)
        self.schedule = PlannedSchedule(
            plan, chain, loss_fn, self._device, group, self._replicas, scaler
        )
        if isinstance(self._replicas, shards.Shards):
            self.schedule.equalise()
            self._replicas.shard([self.modules, *layers], self._device.type)

    @property
    def loss(self) -> Tensor | None:
        """The loss of the last `step` or `evaluate` over all replicas, on every rank."""
        return self.schedule.loss

    def step(self, inputs: Any, target: Any, **keywords: Any) -> list[Tensor]:
        """Adds a whole batch's gradients to the weights'.

        Args:
          inputs: Only the first stage's rank reads them, unless the model is cut by its blocks.
          target: Only the last stage's rank reads it.
          **keywords: Such as masks and positions, on every rank. A layer gets those it takes.
            `num_items_in_batch` takes the place of a `WeightedLoss`'s total weight.

        Returns:
          On that last rank each microbatch's loss, and on the others nothing. They are weighted so
          that their mean, over all replicas, is the batch's loss.

        Raises:
          InputError: On every rank, if a layer cannot take the batch, or the gradients would not be
            one process's.
        """
        losses: list[Tensor] = []
        self.schedule.step(inputs, target=target, losses=losses, return_outputs=False, **keywords)
        return losses

    def evaluate(self, inputs: Any, target: Any, **keywords: Any) -> list[Tensor]:
        """Returns the losses as `step` does, but in evaluation mode and without gradients."""
        losses: list[Tensor] = []
        modes = [(one, one.training) for layer in self.modules._layers for one in layer.with_mode()]
        self.modules.eval()
        try:
            with torch.inference_mode(False), torch.no_grad():
                self.schedule.eval(
                    inputs, target=target, losses=losses, return_outputs=False, **keywords
                )
        finally:
            for module, mode in modes:
                module.training = mode
        return losses

    def clip_grad_norm_(self, max_norm: float) -> Tensor:
        """Scales the gradients as PyTorch's function does, by their 2-norm over all ranks.

        Returns:
          That norm before the scaling, on every rank. A tied weight counts once.
        """
        max_norm = check_number("max_norm", max_norm)
        gradients = {w: w.grad for w in self.modules.parameters() if w.grad is not None}
        square = torch.zeros((), dtype=torch.float64, device=self._device)
        for weight, gradient in gradients.items():
            own, is_shard = shards.local(gradient), isinstance(gradient, DTensor)
            if not self.schedule.tied.is_copy(weight) and (is_shard or not self._replicas.index):
                wide = torch.promote_types(own.dtype, torch.float32)
                square += torch.linalg.vector_norm(own, dtype=wide) ** 2
        dist.all_reduce(square, group=self._group)
        norm = self._replicas.sum(square).sqrt()
        factor = (max_norm / (norm + _TINY_NORM)).clamp(max=1)
        for gradient in gradients.values():
            shards.local(gradient).mul_(factor)
        return norm.float()

    def save(self, folder: PathLike, optimiser: torch.optim.Optimizer | None = None) -> None:
        """Writes the weights and the optimiser's state, with `torch.distributed.checkpoint`.

        Raises:
          InputError: The folder holds a checkpoint already, or cannot be written.
        """
        checkpoints.save(Path(folder), self.modules, optimiser, self._group, self._replicas)

    def load(self, folder: PathLike, optimiser: torch.optim.Optimizer | None = None) -> None:
        """Reads what `save` wrote, under any plan and with any number of ranks and replicas.

        Raises:
          InputError: The checkpoint is unfinished, or of another model.
        """
        checkpoints.load(Path(folder), self.modules, optimiser)


def _check_names(plan: PipelinePlan, chain: LayerChain, own: list[list[str]]) -> None:
    planned = [name for stage in plan.stages for name in stage]
    for name in (name for stage in own for name in stage if name not in chain.layers):
        raise InputError(f"the plan's layer {brief(name)} is none of {brief(list(chain.layers))}")
    if chain.is_whole and list(chain.layers) != planned:
        raise InputError(
            f"the model runs the layers {brief(list(chain.layers))}, and the plan {brief(planned)}"
        )


def _move(
    layers: list[PipelineLayer], chain: LayerChain, device: torch.device | str | None
) -> torch.device:
    """Returns the device of the layers, after moving them to `device` if that is given."""

    def devices(some: Any) -> set[torch.device]:
        return {one.device for layer in some for one in (*layer.parameters(), *layer.buffers())}

    if torch.device("meta") in devices(layers):
        raise InputError("this rank's layers are on the meta device; give them weights first")
    if device is not None:
        for layer in layers:
            layer.to(device)
        return torch.device(device)
    found = devices(layers) or devices(chain.layers.values()) - {torch.device("meta")}
    if len(found) > 1:
        raise InputError(f"the layers are on {', '.join(sorted(map(str, found)))}; give a device")
    return next(iter(found), torch.get_default_device())


def time_step(rank: Rank, inputs: Any, target: Any, **keywords: Any) -> float:
    """Returns the slowest rank's seconds, so that all ranks decide alike."""
    seconds = torch.zeros(1, device=rank._device)
    rank.modules.zero_grad()
    dist.all_reduce(seconds, group=rank._group)  # all start together
    with meters.timed(rank._device) as usage:
        rank.step(inputs, target, **keywords)
    seconds += usage.seconds
    dist.all_reduce(seconds, dist.ReduceOp.MAX, group=rank._group)
    return seconds.item()


def fastest_plan(
    plans: Sequence[PipelinePlan],
    modules: Modules,
    loss_fn: LossFunction,
    inputs: Any,
    target: Any,
    *,
    keywords: Mapping[str, Any] | None = None,
    seconds: float = 60,
    device: torch.device | str | None = None,
    group: Any = None,
) -> PipelinePlan:
    """Times real steps in interleaved rounds, and returns the fastest plan on every rank.

    The first plan and the first of PyTorch's own orders then meet the best of the others in fresh
    rounds. The weights, the buffers and the random state do not change, and the gradients are
    cleared. Each rank holds the modules and buffers of all the plans at once.

    Args:
      plans: Such as `[plan, *plan.alternatives[:4]]`, the same on every rank.
      modules: As for `Rank`.
      loss_fn: As for `Rank`.
      inputs: As for `Rank.step`.
      target: As for `Rank.step`.
      keywords: As for `Rank.step`.
      seconds: About how long to measure, though each race has at least nine rounds.
      device: As for `Rank`.
      group: As for `Rank`.
    """
    seconds, chain = check_number("seconds", seconds), as_chain(modules)
    if not plans:
        raise InputError("there is no plan to measure")
    ranks = [Rank(plan, chain, loss_fn, device=device, group=group) for plan in plans]
    timers = {
        number: functools.partial(time_step, rank, inputs, target, **keywords or {})
        for number, rank in enumerate(ranks)
    }
    hand_made = [number for number, plan in enumerate(plans) if plan.source != "search"]
    everything = torch.nn.ModuleList(layer for rank in ranks for layer in rank.modules._layers)
    scratch = tensors.copies(tensors.buffers_of(everything))
    with tensors.using(scratch), tensors.same_random_state(ranks[0]._device):
        for warm_up in timers.values():
            warm_up()
        winner, _ = pairing.contest(timers, sorted({0, *hand_made[:1]}), seconds / 2)
    everything.zero_grad()
    return plans[winner]
