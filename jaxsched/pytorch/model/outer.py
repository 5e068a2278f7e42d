"""Runs a model's own `forward` without its blocks, in a shallow copy of the model.

Only that `forward` knows what comes before the blocks and after them, and what else they are given.
"""

import inspect
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from jaxsched.pytorch.model import tensors
from jaxsched.pytorch.model.chain import Microbatch
from jaxsched.utils.errors import InputError

Parts = dict[str, Any]  # modules and tensors, by their names in the model


class BlockCall(NamedTuple):
    """The arguments that the model gave a block."""

    hidden: Tensor
    arguments: tuple
    keywords: dict[str, Any]


class _Stop(Exception):
    """The rest of the model's `forward` is not needed."""


class _Stub(nn.Module):
    """Stands in for a block, whose attributes it shows."""

    def __init__(self, block: nn.Module, answer: Callable[[nn.Module, BlockCall], Any]) -> None:
        super().__init__()
        vars(self).update(block=block, answer=answer)

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self)["block"], name)

    def forward(self, *arguments: Any, **keywords: Any) -> Any:
        if not arguments or not isinstance(arguments[0], Tensor):
            raise InputError("a block's first argument must be a tensor, and given by position")
        return vars(self)["answer"](self.block, BlockCall(arguments[0], arguments[1:], keywords))


class Outer:
    """The model without its blocks. Copies of a layer share it.

    It does not keep the model alive. Once the caller drops that, a copy without weights stands in.
    """

    def __init__(self, model: nn.Module, path: str) -> None:
        self.path, self._model, self._hollow = path, weakref.ref(model), model
        self.in_tuples = False  # whether a block returns a tuple that starts with its output
        self._replaceable: set[str] = set()
        # A cache would be shared by the blocks, and training has no use for one.
        has_cache = "use_cache" in inspect.signature(model.forward).parameters
        self._defaults = {"use_cache": False} if has_cache or hasattr(model, "dummy_inputs") else {}

    def __deepcopy__(self, memo: dict) -> "Outer":
        return self

    @property
    def blocks(self) -> nn.Module:
        """Their list."""
        return self._current().get_submodule(self.path)

    @property
    def ancestors(self) -> dict[str, nn.Module]:
        """The modules on the way to the blocks, by name."""
        return self._ancestors_in(self._current())

    def with_mode(self) -> list[nn.Module]:
        """Returns the ancestors, and those that will stand in for them."""
        return [*self.ancestors.values(), *self._ancestors_in(self._hollow).values()]

    def let_go(self, replaceable: set[Tensor]) -> None:
        """Notes the weights that only lead to the first block's input, or to the model's output."""
        self._replaceable = {name for name, one in self._named() if one in replaceable}
        needed = set(self.irreplaceable().values())
        self._hollow = with_tensors(
            self._current(), lambda one: one if one in needed else one.detach().to("meta")
        )

    def _current(self) -> nn.Module:
        return self._hollow if (model := self._model()) is None else model

    def _ancestors_in(self, model: nn.Module) -> dict[str, nn.Module]:
        steps = self.path.split(".")
        names = (".".join(steps[:depth]) for depth in range(len(steps)))
        return {name: model.get_submodule(name) for name in names}

    def _named(self) -> list[tuple[str, Tensor]]:
        """Returns the tensors of `parts`, each under all of its names."""
        held, every = nn.Module(), {"remove_duplicate": False}
        tensors.nest(self.parts(), held)
        return [*held.named_parameters(**every), *held.named_buffers(**every)]  # type: ignore[arg-type]

    def parts(self) -> Parts:
        """Returns the children, weights and buffers of the modules on the way to the blocks."""
        found = {
            f"{name}.{key}".lstrip("."): part
            for name, module in self.ancestors.items()
            for key, part in (module._parameters | module._buffers | module._modules).items()
        }
        way = {*self.ancestors, self.path}
        return {name: part for name, part in found.items() if part is not None and name not in way}

    def unsaved(self) -> list[str]:
        """Returns those of `parts` that the model keeps out of its state."""
        pairs = (
            (n, key) for n, m in self.ancestors.items() for key in m._non_persistent_buffers_set
        )
        return [f"{name}.{key}".lstrip(".") for name, key in pairs]

    def irreplaceable(self) -> dict[str, Tensor]:
        """Returns the tensors whose values `placeholders` needs."""
        return {name: one for name, one in self._named() if name not in self._replaceable}

    def placeholders(self, device: torch.device) -> Parts:
        """Returns `parts` with weights that take no memory. They are NaN, so no use is silent."""

        needed = set(self.irreplaceable().values())

        def replace(value: Tensor) -> Tensor:
            if value not in needed:
                return torch.full((), torch.nan, dtype=value.dtype, device=device).expand(
                    value.shape
                )
            return copy_on(value, device)

        return {name: with_tensors(part, replace) for name, part in self.parts().items()}

    def run(
        self, microbatch: Microbatch, parts: Parts, answer: Callable[[nn.Module, BlockCall], Any]
    ) -> Any:
        """Runs the model's `forward` with `parts`. `answer` gives each block's output."""

        def wrapped(block: nn.Module, call: BlockCall) -> Any:
            return (answer(block, call),) if self.in_tuples else answer(block, call)

        stubs = {
            f"{self.path}.{k}": _Stub(b, wrapped)
            for k, b in self.blocks._modules.items()
            if b is not None
        }
        twins = {name: _shallow(module) for name, module in self.ancestors.items()}
        twins[self.path] = _shallow(self.blocks)
        for name, part in (parts | twins | stubs).items():
            if name:
                parent, _, key = name.rpartition(".")
                owner: Any = twins[parent]
                next(d for d in (owner._modules, owner._parameters, owner._buffers) if key in d)[
                    key
                ] = part
        output = twins[""](microbatch.inputs, **self._defaults | microbatch.keywords)
        return getattr(output, "logits", output)

    def calls(self, microbatch: Microbatch, parts: Parts) -> list[BlockCall]:
        """Runs the model as far as its last block, and returns the arguments of each."""
        found, blocks = list[BlockCall](), list(self.blocks._modules.values())

        def note(block: nn.Module, call: BlockCall) -> Tensor:
            if block is not blocks[len(found)]:
                raise not_in_turn(self.path)
            found.append(call)
            if len(found) == len(blocks):
                raise _Stop
            return call.hidden

        try:
            self.run(microbatch, parts, note)
        except _Stop:
            return found
        raise not_in_turn(self.path)


def with_tensors(part: Any, replace: Callable[[Tensor], Tensor]) -> Any:
    """Returns a tensor's replacement, or a shallow copy of a module with those of all it holds."""
    if not isinstance(part, nn.Module):
        return None if part is None else replace(part)
    twin = _shallow(part)
    for holder in (twin._parameters, twin._buffers, twin._modules):
        holder.update({key: with_tensors(one, replace) for key, one in holder.items()})
    return twin


def copy_on(value: Tensor, device: torch.device) -> Tensor:
    """Returns a copy without history. One of a tensor that has no values is zeros."""
    if value.is_meta:
        return torch.zeros(value.shape, dtype=value.dtype, device=device)
    return value.detach().to(device, copy=True)


def not_in_turn(path: str) -> InputError:
    """Returns the error for a model that skips, repeats or reorders its blocks."""
    return InputError(f"the model does not run each block of {path} once and in turn")


def _shallow(module: nn.Module) -> nn.Module:
    twin, own = object.__new__(type(module)), vars(module)
    holders = {name: dict(own[name]) for name in ("_parameters", "_buffers", "_modules")}
    vars(twin).update(own | holders, _compiled_call_impl=None)
    return twin
