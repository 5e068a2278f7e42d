"""Data parallelism: copies of a pipeline that each take a share of the batch."""

import contextlib
import gc
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import FSDPModule, FullyShardedDataParallel
from torch.distributed.tensor import DTensor
from torch.nn.parallel import DistributedDataParallel

from jaxsched.utils.errors import InputError, brief

_WRAPPERS = DistributedDataParallel, FSDPModule, FullyShardedDataParallel
_WAY_OUT = "give Rank the plain model, the replicas as data_parallel, and shard=True to shard"


class Replicas:
    """The ranks that hold the same stages as this one. Without any, each method does nothing."""

    def __init__(self, data_parallel: Any, pipeline: Any) -> None:
        if isinstance(data_parallel, DeviceMesh) and data_parallel.ndim == 1:
            data_parallel = data_parallel.get_group()
        if not isinstance(data_parallel, dist.ProcessGroup | None):
            raise InputError(
                "data_parallel must be a process group or a mesh of one dimension, "
                f"not {brief(data_parallel)}"
            )
        self._group = data_parallel
        self.count = 1 if data_parallel is None else dist.get_world_size(data_parallel)
        self.index = 0 if data_parallel is None else dist.get_rank(data_parallel)
        if self.count > 1 and len(_members(pipeline) & _members(data_parallel)) > 1:
            raise InputError("data_parallel must share only this rank with the pipeline's group")

    def gather(self, own: Any) -> list[Any]:
        """Returns each replica's value."""
        values = [own] * self.count
        if self.count > 1:
            dist.all_gather_object(values, own, group=self._group)
        return values

    def sum(self, value: Tensor) -> Tensor:
        """Adds the other replicas' values, in place."""
        if self.count > 1:
            dist.all_reduce(value, group=self._group)
        return value

    def equalise(self, module: nn.Module) -> None:
        """Gives each replica the first one's values, in case they were seeded differently."""
        for tensor in (*module.parameters(), *module.buffers()) if self.count > 1 else ():
            dist.broadcast(tensor.data, group=self._group, group_src=0)

    @contextlib.contextmanager
    def working_on(self, layers: nn.Module, is_training: bool) -> Iterator[None]:
        """Holds a step, after which the gradients of `layers` are averaged over the replicas."""
        yield
        if is_training:
            self._average(self._used(list(layers.parameters())))

    def _used(self, weights: list[Tensor]) -> list[Tensor]:
        """Returns those to which any replica gave a gradient, now each with a dense one.

        An optimiser must pass over the others.
        """
        if self.count == 1:
            return [weight for weight in weights if weight.grad is not None]
        is_used = map(any, zip(*self.gather([w.grad is not None for w in weights]), strict=True))
        used = list(itertools.compress(weights, is_used))
        for weight in used:
            weight.grad = (
                torch.zeros_like(weight) if weight.grad is None else weight.grad.to_dense()
            )
        return used

    def _average(self, weights: Sequence[Any]) -> None:
        """What earlier steps added is the same everywhere, and so stays as it is."""
        if self.count == 1:
            return
        pending = [
            dist.all_reduce(weight.grad.div_(self.count), group=self._group, async_op=True)
            for weight in weights
        ]
        for reduction in pending:
            reduction.wait()


def wrapped_inside(modules: Iterable[nn.Module]) -> str | None:
    """Names the fault, if any part of `modules` is replicated or sharded by other means.

    Those reduce gradients when a backward ends, and a planned step has many, in halves.
    """
    for part in (part for module in modules for part in module.modules()):
        # The composable `replicate` makes a class of this name.
        if isinstance(part, _WRAPPERS) or "DDP" in (kind.__name__ for kind in type(part).__mro__):
            return f"a {type(part).__name__} would reduce its gradients wrongly; {_WAY_OUT}"
        if any(isinstance(weight, DTensor) for weight in part.parameters(recurse=False)):
            return f"a {type(part).__name__} has sharded weights; {_WAY_OUT}"
    return None


def wrapped_outside(weights: Iterable[Tensor]) -> str | None:
    """Names the fault, if a wrapper round the model holds `weights`. A step never calls it."""
    own = set(weights)
    for wrapper in (
        one for one in gc.get_objects() if issubclass(type(one), DistributedDataParallel)
    ):
        if not own.isdisjoint(wrapper.parameters()):
            return f"DistributedDataParallel round the model would never average; {_WAY_OUT}"
    return None


def _members(group: Any) -> set[int]:
    return set(dist.get_process_group_ranks(group))
