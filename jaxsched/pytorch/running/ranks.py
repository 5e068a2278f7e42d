"""Runs plans in the ranks of a process group."""

import functools
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch.distributed.pipelining import PipelineStage
from torch.distributed.pipelining.schedules import _PipelineScheduleRuntime

from jaxsched.pipelines import order
from jaxsched.pipelines.plan import PipelinePlan
from jaxsched.pytorch import meters
from jaxsched.pytorch.profiling import LossFunction, Modules, by_name
from jaxsched.search.noise import pairing
from jaxsched.utils.errors import InputError, brief, check_number


class Rank:
    """This process's part of a plan. Every rank of the group must make one.

    Args:
      plan: From `plan_pipeline` or `load_plan`.
      modules: As for `profile_layers`. A mapping needs only those of this rank's stages.
      loss_fn: Of the last module's output and the target. Gradients are means over microbatches.
      device: Where this rank's modules are moved to.
      group: The pipeline's process group, by default the whole world.

    Attributes:
      modules: This rank's stages, for the optimiser.
      schedule: PyTorch's schedule.

    Raises:
      InputError: The plan is for other modules, or another number of ranks.
    """

    def __init__(
        self,
        plan: PipelinePlan,
        modules: Modules,
        loss_fn: LossFunction,
        *,
        device: torch.device | str = "cpu",
        group: Any = None,
    ) -> None:
        rank, size = torch.distributed.get_rank(group), torch.distributed.get_world_size(group)
        if size != len(plan.order):
            raise InputError(f"the plan is for {len(plan.order)} ranks, and the group has {size}")
        own, named = [s for s, home in enumerate(plan.devices) if home == rank], by_name(modules)
        for name in (name for stage in own for name in plan.stages[stage] if name not in named):
            raise InputError(f"the plan's layer {brief(name)} is none of {brief(list(named))}")
        parts = [torch.nn.Sequential(*(named[name] for name in plan.stages[s])) for s in own]
        self._device, self._group = torch.device(device), group
        self._is_first, self._is_last = plan.devices[0] == rank, plan.devices[-1] == rank
        self.modules = torch.nn.ModuleList(parts).to(self._device)
        stages = [
            PipelineStage(part, stage, len(plan.stages), self._device, group=group)
            for stage, part in zip(own, parts, strict=True)
        ]
        self.schedule = _PipelineScheduleRuntime(stages, plan.microbatches, loss_fn=loss_fn)
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "step.csv")).write_text(order.dumps(plan.order))
            self.schedule._load_csv(str(path), format="compute_only")

    def step(self, inputs: torch.Tensor | None, target: Any) -> list[torch.Tensor]:
        """Adds a whole batch's gradients to the weights'.

        Args:
          inputs: Only the first stage's rank reads them.
          target: Only the last stage's rank reads it.

        Returns:
          On that last rank each microbatch's loss, and on the others nothing.
        """
        losses: list[torch.Tensor] = []
        last = {"target": target, "losses": losses} if self._is_last else {}
        self.schedule.step(*[inputs] * self._is_first, **last, return_outputs=False)
        return losses


def time_step(rank: Rank, inputs: torch.Tensor | None, target: Any) -> float:
    """Returns the slowest rank's seconds, so that all ranks decide alike."""
    seconds = torch.zeros(1, device=rank._device)
    rank.modules.zero_grad()
    torch.distributed.all_reduce(seconds, group=rank._group)  # all start together
    with meters.timed(rank._device) as usage:
        rank.step(inputs, target)
    seconds += usage.seconds
    torch.distributed.all_reduce(seconds, torch.distributed.ReduceOp.MAX, group=rank._group)
    return seconds.item()


def fastest_plan(
    plans: Sequence[PipelinePlan],
    modules: Modules,
    loss_fn: LossFunction,
    inputs: torch.Tensor | None,
    target: Any,
    *,
    seconds: float = 60,
    device: torch.device | str = "cpu",
    group: Any = None,
) -> PipelinePlan:
    """Times real steps in interleaved rounds, and returns the fastest plan on every rank.

    The first plan and the first of PyTorch's own orders then meet the best of the others in fresh
    rounds. The weights do not change, and their gradients are cleared. Each rank holds the modules
    and buffers of all the plans at once.

    Args:
      plans: Such as `[plan, *plan.alternatives[:4]]`, the same on every rank.
      modules: As for `Rank`.
      loss_fn: As for `Rank`.
      inputs: As for `Rank.step`.
      target: As for `Rank.step`.
      seconds: About how long to measure, though each race has at least nine rounds.
      device: As for `Rank`.
      group: As for `Rank`.
    """
    seconds = check_number("seconds", seconds)
    if not plans:
        raise InputError("there is no plan to measure")
    ranks = [Rank(plan, modules, loss_fn, device=device, group=group) for plan in plans]
    timers = {n: functools.partial(time_step, rank, inputs, target) for n, rank in enumerate(ranks)}
    for warm_up in timers.values():
        warm_up()
    hand_made = [number for number, plan in enumerate(plans) if plan.source != "search"]
    winner, _ = pairing.contest(timers, sorted({0, *hand_made[:1]}), seconds / 2)
    for rank in ranks:
        rank.modules.zero_grad()
    return plans[winner]
