"""The tensors in nested values and in modules."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

Buffers = dict[tuple[nn.Module, str], Tensor]  # by owner and name
CONSTANTS = (bool, int, float, str, type(None), torch.dtype)  # leaves that hide no tensor


def tensors_in(value: Any) -> list[Tensor]:
    """Returns the tensors among the leaves of tuples, lists and mappings."""
    return [leaf for leaf in pytree.tree_leaves(value) if isinstance(leaf, Tensor)]


def map_tensors(function: Callable[[Tensor], Any], value: Any) -> Any:
    """Returns `value` with `function` applied to each of its tensors."""
    return pytree.tree_map_only(Tensor, function, value)


def as_leaves(value: Any) -> Any:
    """Returns `value` without its history, as a stage receives it."""
    return map_tensors(lambda one: one.detach().requires_grad_(one.requires_grad), value)


def buffers_of(module: nn.Module) -> Buffers:
    """Returns all the buffers below `module`."""
    owned = ((one, one._buffers.items()) for one in module.modules())
    return {
        (one, name): value for one, items in owned for name, value in items if value is not None
    }


def copies(buffers: Buffers) -> Buffers:
    """Returns a copy of each. What was one tensor stays one."""
    by_identity = {id(value): value.clone() for value in set(buffers.values())}
    return {place: by_identity[id(value)] for place, value in buffers.items()}


@contextlib.contextmanager
def using(buffers: Buffers) -> Iterator[None]:
    """Puts `buffers` in their owners for a while, so that the real ones do not change."""
    real = {(owner, name): owner._buffers[name] for owner, name in buffers}
    try:
        for (owner, name), value in buffers.items():
            owner._buffers[name] = value
        yield
    finally:
        for (owner, name), original in real.items():
            owner._buffers[name] = original


def same_random_state(device: torch.device) -> contextlib.AbstractContextManager:
    """Returns a block after which the random numbers go on as if it had not run."""
    return torch.random.fork_rng([] if device.type == "cpu" else [device], device_type=device.type)


def nest(
    parts: Mapping[str, nn.Module | Tensor], root: nn.Module, unsaved: Iterable[str] = ()
) -> None:
    """Registers `parts` below `root` by their dotted names. `unsaved` buffers are in no state."""
    for path, part in parts.items():
        *way, name = path.split(".")
        parent: Any = root
        for step in way:
            parent = parent._modules.setdefault(step, nn.Module())
        if isinstance(part, nn.Module):
            parent._modules[name] = part
        elif isinstance(part, nn.Parameter):
            parent._parameters[name] = part
        else:
            parent.register_buffer(name, part, persistent=path not in unsaved)
