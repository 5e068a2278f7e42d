"""Replicas that each keep a shard of the weights, their gradients and the optimiser's state."""

import contextlib
from collections.abc import Iterator
from typing import Any, cast

from torch import Tensor, nn
from torch.distributed import ProcessGroup
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor, Partial

from jaxsched.pytorch.running.replicas import Replicas
from jaxsched.utils.errors import InputError


class Shards(Replicas):
    """FSDP2 gathers the weights for a whole step, as it does in PyTorch's own pipelines.

    Its hooks would reduce when a backward ends, and a planned step has many, in halves. So they sit
    on a module that is never called, and the gradients are scattered once, after the step.
    """

    def __init__(self, data_parallel: Any, pipeline: Any) -> None:
        super().__init__(data_parallel, pipeline)
        if data_parallel is None:
            raise InputError("shard=True needs data_parallel, the ranks to shard over")
        self._sharded: Any = None

    def shard(self, modules: list[nn.Module], device_type: str) -> None:
        """Replaces the weights of `modules`, but for single numbers, which FSDP2 cannot cut."""
        holder = _Holder(modules)
        types = {weight.dtype for weight in holder.parameters() if weight.requires_grad}
        if len(types) > 1:
            raise InputError(f"shard=True needs weights of one type, not {sorted(map(str, types))}")
        scalars = {weight for weight in holder.parameters() if not weight.ndim}
        mesh = DeviceMesh.from_group(cast(ProcessGroup, self._group), device_type)
        self._sharded = fully_shard(holder, mesh=mesh, ignored_params=scalars)

    @contextlib.contextmanager
    def working_on(self, layers: nn.Module, is_training: bool) -> Iterator[None]:
        shards = list(layers.parameters())
        self._sharded.unshard()
        shard_of: dict[Tensor, Tensor] = dict(zip(layers.parameters(), shards, strict=True))
        try:
            yield
            used = self._used(list(shard_of)) if is_training else []
            self._average([weight for weight in used if shard_of[weight] is weight])
            for weight in (weight for weight in used if shard_of[weight] is not weight):
                self._scatter(weight, shard_of[weight])
        finally:
            self._sharded.reshard()

    def _scatter(self, whole: Any, shard: Any) -> None:
        """Moves a whole weight's gradient into the shards, as its mean over the replicas."""
        terms = DTensor.from_local(whole.grad.div_(self.count), shard.device_mesh, [Partial()])
        own = terms.redistribute(placements=shard.placements)
        shard.grad, whole.grad = own if shard.grad is None else shard.grad.add_(own), None


class _Holder(nn.Module):
    def __init__(self, modules: list[nn.Module]) -> None:
        super().__init__()
        self.held = nn.ModuleList(modules)


def local(value: Tensor) -> Tensor:
    """Returns this rank's shard, or all of a tensor that has none."""
    return value.to_local() if isinstance(value, DTensor) else value


def whole(value: Any) -> Any:
    """Gathers a sharded tensor on the host. All replicas must call this alike."""
    return value.full_tensor().cpu() if isinstance(value, DTensor) else value
