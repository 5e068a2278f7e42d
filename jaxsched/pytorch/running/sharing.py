"""Weights and buffers that several stages hold, such as a tied embedding."""

import collections
import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from jaxsched.pipelines.plan import PipelinePlan
from jaxsched.pytorch.model.chain import LayerChain, PipelineLayer
from jaxsched.utils.errors import InputError, brief


class TiedWeights:
    """Keeps the copies of a weight on several ranks equal. The lowest of those ranks leads."""

    def __init__(self, plan: PipelinePlan, chain: LayerChain, own: nn.Module, group: Any) -> None:
        self._rank, self._own, self._group = dist.get_rank(group), own, group
        _check_visible(plan, chain, self._rank)
        holders = _stages_by_tensor(plan, chain, PipelineLayer.parameters).items()
        ranks = {weight: sorted({plan.devices[s] for s in stages}) for weight, stages in holders}
        names: dict[Tensor, str] = {weight: name for name, weight in own.named_parameters()}
        self._by_name = {names[w]: some for w, some in ranks.items() if some[1:] and w in names}

    @property
    def _ranks(self) -> dict[Tensor, list[int]]:
        """Of each weight as it is now, since sharding replaces them."""
        return {self._own.get_parameter(name): some for name, some in self._by_name.items()}

    def is_copy(self, weight: Tensor) -> bool:
        """Whether another rank leads."""
        return weight in self._ranks and self._ranks[weight][0] != self._rank

    def equalise(self) -> None:
        """Gives each copy its leader's values, in case the ranks were seeded differently."""
        for weight in self._ranks:
            self._spread(weight, weight.data)

    @contextlib.contextmanager
    def summing(self, is_training: bool) -> Iterator[None]:
        """After the block, each copy's gradient has grown by what all the ranks added."""
        weights = [weight for weight in self._ranks if weight.requires_grad and is_training]
        for weight in filter(self.is_copy, weights):
            weight.grad = None  # the leader has what earlier steps added
        yield
        for weight in weights:
            gradients = torch.tensor(float(weight.grad is not None), device=weight.device)
            if self._sum(weight, gradients):  # or else an optimiser must pass the weight over
                own = torch.zeros_like(weight) if weight.grad is None else weight.grad.to_dense()
                weight.grad = self._sum(weight, own)

    def _sum(self, weight: Tensor, value: Tensor) -> Tensor:
        """Sums `value` in place, over the ranks that hold `weight`."""
        leader, *others = self._ranks[weight]
        if leader == self._rank:
            for other in others:
                value.add_(self._receive(value, other))
        else:
            dist.send(value.contiguous(), group=self._group, group_dst=leader)
        self._spread(weight, value)
        return value

    def _spread(self, weight: Tensor, value: Tensor) -> None:
        leader, *others = self._ranks[weight]
        if leader != self._rank:
            value.copy_(self._receive(value, leader))
            return
        for other in others:
            dist.send(value.contiguous(), group=self._group, group_dst=other)

    def _receive(self, like: Tensor, sender: int) -> Tensor:
        room = like.new_empty(like.shape)
        dist.recv(room, group=self._group, group_src=sender)
        return room


def shared_buffers(plan: PipelinePlan, chain: LayerChain) -> set[int]:
    """Returns the identities of the buffers that more than one stage holds."""
    holders = _stages_by_tensor(plan, chain, PipelineLayer.buffers)
    return {id(buffer) for buffer, stages in holders.items() if len(stages) > 1}


def _stages_by_tensor(
    plan: PipelinePlan, chain: LayerChain, held_by: Callable[[PipelineLayer], Iterable[Tensor]]
) -> dict[Tensor, set[int]]:
    found = collections.defaultdict(set)
    for stage, names in enumerate(plan.stages):
        for name in (name for name in names if name in chain.layers):
            for tensor in held_by(chain.layers[name]):
                found[tensor].add(stage)
    return found


def _check_visible(plan: PipelinePlan, chain: LayerChain, rank: int) -> None:
    """Refuses modules in which a tie that the profile saw cannot be seen."""
    homes = {
        name: home for names, home in zip(plan.stages, plan.devices, strict=True) for name in names
    }
    tied = [row["name"] for row in plan.layers if row.get("shared_memory")]
    if any(homes[name] == rank for name in tied):
        for name in (name for name in tied if name not in chain.layers):
            raise InputError(
                f"the layer {brief(name)} shares weights with others, so modules must hold it on "
                "every rank that holds one of those"
            )
