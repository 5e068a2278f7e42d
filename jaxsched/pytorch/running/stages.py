"""One stage: its layers as a module, and its part in PyTorch's runtime."""

import contextlib
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributed.pipelining import PipelineStage, _utils
from torch.utils import _pytree as pytree
from torch.utils.checkpoint import checkpoint

from jaxsched.pytorch.model import backward, tensors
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
        self._chain, self._recomputed, self._device = chain, set(recomputed), device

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


class Stage(PipelineStage):
    """PyTorch's stage, with a backward that is exact for any layers."""

    submod: StageModule

    def expect(self, habits: Habits) -> None:
        """States the shapes, which PyTorch would otherwise find by running on garbage."""
        self.submod.habits = habits
        inputs, outputs = (
            _utils.extract_tensor_metas(side.tensors()) if side else ()
            for side in (habits.receives, habits.sends)
        )
        self._user_meta = _utils._StageMeta(inputs=inputs, outputs=outputs)

    def backward_one_chunk(
        self,
        bwd_chunk_id: int,
        loss: Any = None,
        full_backward: bool = True,
        last_backward: bool = False,
    ) -> None:
        """Runs `B` or `I`."""
        outputs, inputs = self.fwd_cache.pop(bwd_chunk_id)
        inputs = inputs[: len(self.args_recv_info[bwd_chunk_id])]  # the keywords follow
        if self.is_last:
            outputs, slopes = [loss], [torch.ones_like(loss)]
        else:
            slopes = self._retrieve_recv_grads(bwd_chunk_id)
        pairs = [
            (y, dy)
            for y, dy in zip(outputs, slopes, strict=True)
            if dy is not None and y.requires_grad
        ]
        work = backward.Backward([y for y, _ in pairs], [dy for _, dy in pairs], inputs)
        if full_backward:
            halves = backward.Halves(backward.whole(work), lambda: None)
        else:
            halves = backward.split(work)
        if not full_backward:
            self.dw_runner[bwd_chunk_id] = halves.finish
        self.bwd_cache[bwd_chunk_id] = tuple(map(_to_send, inputs, halves.gradients))

    def backward_weight_one_chunk(self, bwd_chunk_id: int, last_backward: bool = False) -> None:
        """Runs `W`."""
        self.dw_runner.pop(bwd_chunk_id)()

    def _post_metadata_inference_cleanup(self) -> None:
        """Does nothing, since no shapes were found by running."""

    def scale_grads(self, grad_scale_factor: int) -> None:
        """Does nothing: the losses are scaled, so earlier steps' gradients stay as they are."""


def describe(value: Any) -> tuple[list[Any], Any]:
    """Returns each leaf, or a tensor's type and shape, and the structure that holds them."""
    leaves, structure = pytree.tree_flatten(value)
    return [(x.dtype, tuple(x.shape)) if isinstance(x, Tensor) else x for x in leaves], structure


def _to_send(value: Tensor, gradient: Tensor | None) -> Tensor | None:
    if not value.requires_grad:
        return None
    return torch.zeros_like(value) if gradient is None else gradient.contiguous()


def _recomputing(layer: PipelineLayer, value: Any, context: Any, is_stateful: bool) -> Any:
    """Runs a layer that keeps only its input. Its second run sees the buffers of its first."""
    before = tensors.copies(tensors.buffers_of(layer)) if is_stateful else {}

    def run(given: Any) -> Any:
        return layer(tensors.map_tensors(torch.clone, given), context)  # it may work in place

    def contexts() -> tuple[Any, Any]:
        return contextlib.nullcontext(), tensors.using(before)

    return checkpoint(run, value, use_reentrant=False, context_fn=contexts)
