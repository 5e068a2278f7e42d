"""Cuts a model that has a `forward` of its own at its list of blocks, as a transformer has."""

import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from jaxsched.pytorch.model import chain, probing, tensors
from jaxsched.pytorch.model.chain import LayerChain, Microbatch, Modules, PipelineLayer
from jaxsched.pytorch.model.outer import BlockCall, Outer, Parts, copy_on
from jaxsched.utils.errors import InputError, brief

_FOR_OWN_LOSS = "shift_labels", "ignore_index", "output_router_logits"  # of Hugging Face's models


def by_blocks(
    model: nn.Module,
    inputs: Any = None,
    *,
    blocks: str | None = None,
    keywords: Mapping[str, Any] | None = None,
) -> LayerChain:
    """Returns a model's layers: `embedding`, each block by its own name, and `head`.

    The first and the last are all that the model's `forward` does before and after its blocks. A
    Hugging Face model needs no such call, unless its blocks must be named. The model may be on the
    meta device.

    Args:
      model: Each block takes the output of the one before as its first argument. Its other
        arguments, such as masks and positions, must not depend on weights.
      inputs: An example of the first argument of `forward`. A Hugging Face model brings its own.
      blocks: The name of the list, by default that of the list with the most weights.
      keywords: Other arguments that the example needs.

    Returns:
      What `profile_layers`, `estimate_layers` and `Rank` take as `modules`. The loss gets the
      model's output, or its `logits` if it has any.

    Raises:
      InputError: The model does not run its blocks in that way. The message says how it differs.
    """
    if inputs is None and not hasattr(model, "dummy_inputs"):
        raise InputError("by_blocks needs an example of the model's inputs")
    inputs = model.dummy_inputs["input_ids"] if inputs is None else inputs  # type: ignore[index]
    _check_no_router_loss(model, keywords or {})
    given = Microbatch(inputs, None, dict(keywords or {}))
    example = tensors.map_tensors(lambda one: copy_on(one, torch.device("cpu")), given)
    outer = Outer(model, _find_blocks(model, blocks))
    return _Blocks(outer, *probing.probe(outer, example))


def as_chain(modules: Modules) -> LayerChain:
    """Returns the layers of whatever the public functions take as `modules`."""
    if isinstance(modules, LayerChain):
        return modules
    if isinstance(modules, nn.Module) and hasattr(modules, "dummy_inputs"):
        return by_blocks(modules)
    return chain.of_modules(modules)


class _Context(NamedTuple):
    microbatch: Microbatch
    calls: list[BlockCall]
    device: torch.device


class _End(PipelineLayer):
    """What the model does before its blocks, or after them."""

    def __init__(self, name: str, outer: Outer, parts: Parts) -> None:
        super().__init__(name, nn.Module())
        self._outer, self._names, self.unsaved = outer, list(parts), outer.unsaved()
        tensors.nest(parts, self.module, self.unsaved)

    def parts(self) -> Parts:
        return {name: operator.attrgetter(name)(self.module) for name in self._names}

    def with_mode(self) -> list[nn.Module]:
        return [*self.modules(), *self._outer.with_mode()]

    def train(self, mode: bool = True) -> "_End":
        for module in self._outer.with_mode():
            module.training = mode
        return super().train(mode)


class _Embedding(_End):
    def forward(self, inputs: Any, context: _Context) -> Tensor:
        parts = self._outer.placeholders(context.device) | self.parts()
        return self._outer.calls(context.microbatch._replace(inputs=inputs), parts)[0].hidden


class _Head(_End):
    def forward(self, hidden: Tensor, context: _Context) -> Any:
        parts = self._outer.placeholders(context.device) | self.parts()
        return self._outer.run(context.microbatch, parts, lambda *_: hidden)


class _BlockLayer(PipelineLayer):
    def __init__(self, name: str, module: nn.Module, number: int, in_tuple: bool) -> None:
        super().__init__(name, module)
        self._number, self._in_tuple = number, in_tuple

    def forward(self, hidden: Tensor, context: _Context) -> Tensor:
        call = context.calls[self._number]
        given = _contents(call)
        output = self.module(hidden, *call.arguments, **call.keywords)
        if _contents(call) != given:
            raise InputError(
                f"{self.name} changes one of its arguments, which later stages would not see; "
                "blocks may pass something on only as their output"
            )
        if isinstance(output, Tensor) == self._in_tuple:
            raise InputError(
                f"the model treats the output of {self.name} in a way that depends on its type"
            )
        return output[0] if self._in_tuple else output


class _Blocks(LayerChain):
    needs_inputs_everywhere = True

    def __init__(self, outer: Outer, before: Parts, after: Parts) -> None:
        blocks: Any = outer.blocks._modules.items()
        middle = [
            _BlockLayer(f"{outer.path}.{key}", block, number, outer.in_tuples)
            for number, (key, block) in enumerate(blocks)
        ]
        super().__init__(
            [_Embedding("embedding", outer, before), *middle, _Head("head", outer, after)]
        )
        self._outer = outer

    def context(self, microbatch: Microbatch, device: torch.device) -> _Context:
        """Each stage works out the masks and positions itself, so that they need not be sent."""
        with torch.no_grad(), tensors.same_random_state(device):
            calls = self._outer.calls(microbatch, self._outer.placeholders(device))
        nothing = torch.empty(0)
        return _Context(microbatch, [call._replace(hidden=nothing) for call in calls], device)

    def common(self) -> list[Tensor]:
        return list(self._outer.irreplaceable().values())

    def objection(self, batch: Microbatch) -> str | None:
        for name in (name for name, one in self._outer.irreplaceable().items() if one.is_meta):
            return f"{name} is on the meta device, and each rank needs it for masks and positions"
        keywords = batch.keywords
        labels = keywords.get("labels")
        if not (labels is None or batch.target is None or _are_equal(labels, batch.target)):
            return "the keyword labels differs from the target, which is what the loss reads"
        for name in (name for name in _FOR_OWN_LOSS if _is_set(keywords.get(name))):
            return f"the keyword {name} is for the model's own loss, in place of which loss_fn runs"
        return None


def _is_set(value: Any) -> bool:
    return value is not None and value is not False


def _are_equal(one: Any, other: Any) -> bool:
    return isinstance(one, Tensor) and isinstance(other, Tensor) and torch.equal(one, other)


def _contents(call: BlockCall) -> Any:
    """Returns what differs once a block has written into its other arguments."""
    leaves, structure = pytree.tree_flatten((call.arguments, call.keywords))
    return structure, [
        (id(x), x.is_inference() or x._version) if isinstance(x, Tensor) else x for x in leaves
    ]


def _check_no_router_loss(model: nn.Module, keywords: Mapping[str, Any]) -> None:
    name = "output_router_logits"
    if keywords.get(name, getattr(getattr(model, "config", None), name, False)):
        raise InputError(
            f"{name} asks for the router's auxiliary loss, which a pipeline's loss leaves out"
        )


def _find_blocks(model: nn.Module, name: str | None) -> str:
    lists = {
        path: sum(weight.numel() for weight in module.parameters())
        for path, module in model.named_modules()
        if path
        and isinstance(module, nn.ModuleList | nn.ModuleDict | nn.Sequential)
        and len(module)
    }
    if name is None and lists:
        return max(lists, key=lists.__getitem__)
    if name is None or name not in lists:
        raise InputError(f"blocks must name a list of the model, one of {brief(list(lists))}")
    return name
