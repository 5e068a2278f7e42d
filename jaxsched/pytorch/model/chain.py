"""A model as layers that run in turn, each on the output of the one before."""

import copy
import inspect
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from jaxsched.utils.errors import InputError, brief


class Microbatch(NamedTuple):
    """The part of a batch that goes through the layers together."""

    inputs: Any
    target: Any
    keywords: dict[str, Any]


class PipelineLayer(nn.Module):
    """A row of the table of layers. It is called with a value and with `LayerChain.context`.

    Attributes:
      module: Holds all its weights and buffers.
      keywords: The keyword inputs that it takes, or None for any.
      unsaved: Those of `parts` that are buffers which no state holds.
    """

    keywords: Sequence[str] | None = None
    unsaved: Sequence[str] = ()

    def __init__(self, name: str, module: nn.Module) -> None:
        super().__init__()
        self.name, self.module = name, module

    def parts(self) -> dict[str, nn.Module | Tensor]:
        """Returns what it holds, by the model's own names."""
        return {self.name: self.module}

    def with_mode(self) -> list[nn.Module]:
        """Returns the modules whose `training` it follows."""
        return list(self.modules())


class LayerChain:
    """The layers of a model by name, in order.

    Attributes:
      is_whole: They are a whole model, and not some that a plan may pick from.
    """

    needs_inputs_everywhere = False

    def __init__(self, layers: Sequence[PipelineLayer], is_whole: bool = True) -> None:
        self.layers, self.is_whole = {layer.name: layer for layer in layers}, is_whole

    def only(self, names: Iterable[str]) -> "LayerChain":
        """Returns the same chain, which keeps no other layers alive."""
        part = copy.copy(self)
        part.layers, part.is_whole = {name: self.layers[name] for name in names}, False
        return part

    def context(self, microbatch: Microbatch, device: torch.device) -> Any:
        """Returns what the layers need of a microbatch, besides each other's outputs."""
        return microbatch.keywords

    def common(self) -> list[Tensor]:
        """Returns the tensors that `context` reads, on every rank."""
        return []

    def objection(self, batch: Microbatch) -> str | None:
        """Names what would make the layers compute something else than the model does."""
        return None


Modules = Mapping[str, nn.Module] | Sequence[nn.Module] | nn.Module | LayerChain


class _Plain(PipelineLayer):
    """A module that gets the keywords which its `forward` names."""

    def __init__(self, name: str, module: nn.Module, may_spread: bool) -> None:
        super().__init__(name, module)
        unwrapped = getattr(module, "_orig_mod", module)  # as `torch.compile` wraps it
        try:
            given = list(inspect.signature(unwrapped.forward).parameters.values())
        except ValueError:  # TorchScript
            given = []
        self._names = [p.name for p in given if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        self.keywords = None if any(p.kind is p.VAR_KEYWORD for p in given) else self._names[1:]
        places = [p for p in given if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
        is_open = any(p.kind is p.VAR_POSITIONAL for p in given)
        self._most_arguments = (torch.inf if is_open else len(places)) if may_spread else 1

    def forward(self, value: Any, keywords: dict[str, Any]) -> Any:
        spreads = type(value) is tuple and 1 < len(value) <= self._most_arguments
        arguments = value if spreads else (value,)
        taken = keywords.keys() & (keywords if self.keywords is None else self.keywords)
        unfilled = taken - set(self._names[: len(arguments)])
        return self.module(*arguments, **{name: keywords[name] for name in unfilled})


def of_modules(modules: Modules) -> LayerChain:
    """Returns the chain of a list, a mapping or a container. A list's names are its places."""
    if isinstance(modules, nn.Module):
        _check_only_holds(modules)
    given: Any = modules._modules if isinstance(modules, nn.Module) else modules
    is_ordered = isinstance(given, Iterable)
    pairs = given.items() if isinstance(given, Mapping) else enumerate(given if is_ordered else ())
    named = {str(name): module for name, module in pairs}
    if not named or not all(isinstance(module, nn.Module) for module in named.values()):
        raise InputError(f"modules must be some PyTorch modules in order, not {brief(modules)}")
    is_model = isinstance(modules, nn.Sequential)  # which passes a tuple on as one argument
    return LayerChain([_Plain(name, one, not is_model) for name, one in named.items()], is_model)


def check_keywords(keywords: Sequence[str], read: set[str]) -> None:
    """Refuses a keyword input that no layer takes."""
    for name in (name for name in keywords if name not in read):
        raise InputError(f"no layer's forward takes the keyword {brief(name)}")


def _check_only_holds(module: nn.Module) -> None:
    """Refuses a module that does more than call its children in turn."""
    forward = getattr(module.forward, "__func__", None)
    hooks = module._forward_hooks, module._forward_pre_hooks
    hooks += module._backward_hooks, module._backward_pre_hooks  # type: ignore[assignment]
    if forward not in (nn.Module.forward, nn.Sequential.forward) or any(hooks):
        raise InputError(
            f"{type(module).__name__} has a forward or hooks of its own, which a chain of its "
            "children would leave out; give by_blocks(model, inputs) if it runs a list of blocks, "
            "or else a mapping of modules that each take the output of the one before"
        )
