"""One stage's layers as a module, and what passes between stages."""

import contextlib
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree
from torch.utils.checkpoint import checkpoint

from jaxsched.pytorch.model import tensors
from jaxsched.pytorch.model.chain import LayerChain, Microbatch, PipelineLayer
from jaxsched.utils.errors import InputError, brief


class Boundary(NamedTuple):
    """What one stage sends to the next."""

    example: Any  # with tensors on the meta device. Those that require a gradient get one back.

    def tensors(self) -> tuple[Tensor, ...]:
        """Returns the example's."""
        return tuple(tensors.tensors_in(self.example))

    def unpack(self, received: Sequence[Tensor]) -> Any:
        """Returns the value that `pack` was given."""
        each = iter(received)
        return tensors.map_tensors(lambda _: next(each), self.example)

    def pack(self, value: Any, sender: str) -> tuple[Tensor, ...]:
        """Returns the tensors to send, for which the next stage has made room."""
        if (found := describe(value)) != (expected := describe(self.example)):
            raise InputError(
                f"the layer {brief(sender)} returned {found[0]} for one microbatch and "
                f"{expected[0]} for another; what passes between stages may depend only on the "
                "inputs' shapes"
            )
        return tuple(one.contiguous() for one in tensors.tensors_in(value))


class Habits(NamedTuple):
    """What a trial showed of a stage."""

    receives: Boundary | None = None
    sends: Boundary | None = None
    overwrites_input: bool = False
    stateful: Collection[str] = ()  # the layers that change their buffers


class StageModule(nn.Module):
    """Runs a stage's layers on the tensors that it receives."""

    def __init__(
        self,
        chain: LayerChain,
        names: Sequence[str],
        recomputed: Collection[str],
        device: torch.device,
    ) -> None:
        super().__init__()
        self.layers: Any = nn.ModuleList(chain.layers[name] for name in names)
        self.habits = Habits()
        self._chain, self._recomputed, self._device = chain.only(names), set(recomputed), device

    def forward(self, *received: Tensor, microbatch: Microbatch) -> Any:
        """Returns the tensors to send or, in the last stage, the model's output."""
        habits = self.habits
        value = habits.receives.unpack(received) if habits.receives else microbatch.inputs
        if habits.overwrites_input:
            value = tensors.map_tensors(torch.clone, value)
        value = self.apply_layers(value, microbatch)
        return habits.sends.pack(value, self.layers[-1].name) if habits.sends else value

    def apply_layers(self, value: Any, microbatch: Microbatch) -> Any:
        """Returns the last layer's output."""
        context = self._chain.context(microbatch, self._device)
        for layer in self.layers:
            if layer.name in self._recomputed and torch.is_grad_enabled():
                value = _recomputing(layer, value, context, layer.name in self.habits.stateful)
            else:
                value = layer(value, context)
        return value


def describe(value: Any) -> tuple[list[Any], Any]:
    """Returns each leaf, or a tensor's type and shape, and the structure that holds them."""
    leaves, structure = pytree.tree_flatten(value)
    return [(x.dtype, tuple(x.shape)) if isinstance(x, Tensor) else x for x in leaves], structure


def _recomputing(layer: PipelineLayer, value: Any, context: Any, is_stateful: bool) -> Any:
    """Runs a layer that keeps only its input. Its second run sees the buffers of its first."""
    before = tensors.copies(tensors.buffers_of(layer)) if is_stateful else {}

    def run(given: Any) -> Any:
        return layer(tensors.map_tensors(torch.clone, given), context)  # it may work in place

    def contexts() -> tuple[Any, Any]:
        return contextlib.nullcontext(), tensors.using(before)

    return checkpoint(run, value, use_reentrant=False, context_fn=contexts)
