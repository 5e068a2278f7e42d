"""Checks that a model can be cut at its blocks, and finds what it uses before and after them.

No block is run, and no weight is read: autograd follows stand-ins through the model's `forward`.
"""

import collections
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from jaxsched.pytorch.model import backward, tensors
from jaxsched.pytorch.model.chain import Microbatch
from jaxsched.pytorch.model.outer import BlockCall, Outer, Parts, copy_on, not_in_turn, with_tensors
from jaxsched.utils.errors import InputError

_HOST = torch.device("cpu")


class _Trace(NamedTuple):
    calls: list[BlockCall]
    answers: list[Tensor]  # that stood for the blocks' outputs
    output: Any
    stand_ins: dict[str, dict[Tensor, Tensor]]  # for each part, the weight that each stands for
    called_last: set[str]  # the parts that were called after the blocks


def probe(outer: Outer, example: Microbatch) -> tuple[Parts, Parts]:
    """Returns the parts before the blocks and after them, and completes `outer`."""
    try:
        trace = _checked_trace(outer, example)
    except Exception as error:  # a model that expects tuples fails on tensors in many ways
        outer.in_tuples = True
        try:
            trace = _checked_trace(outer, example)
        except Exception as other:
            cause = other if isinstance(other, InputError) and "input of" in str(error) else error
            raise InputError(f"the model cannot be cut at {outer.path}: {cause}") from cause
    first, last = backward.leaves(trace.calls[0].hidden), backward.leaves(trace.output)
    before, after, replaceable = Parts(), Parts(), set[Tensor]()
    for name, part in outer.parts().items():
        own = trace.stand_ins[name]
        replaceable |= {own[one] for one in own.keys() & (first | last)}
        if name in trace.called_last or own.keys() & last:
            after[name] = part
        if name not in after or own.keys() & first:
            before[name] = part
    outer.let_go(replaceable)
    return before, after


def _checked_trace(outer: Outer, example: Microbatch) -> _Trace:
    with torch.enable_grad(), tensors.same_random_state(_HOST):
        trace = _trace(outer, example)
    for call, answer in zip(trace.calls[1:], trace.answers, strict=False):
        if call.hidden is not answer or answer._version:
            raise InputError("the input of a block is not just the output of the one before")
    others = [(call.arguments, call.keywords) for call in trace.calls]
    if backward.leaves(others):
        raise InputError("a block's other arguments depend on weights or on earlier blocks")
    for value in pytree.tree_leaves(others):
        if not isinstance(value, (Tensor, *tensors.CONSTANTS)):
            raise InputError(
                f"the blocks are given a {type(value).__name__}, which they could change"
            )
    used = backward.leaves(trace.output)
    early = set(backward.nodes(trace.calls[0].hidden)) & set(backward.nodes(trace.output))
    weights = {
        node for node in early if all(hasattr(n, "variable") for n in backward.children(node))
    }
    if used & set(trace.answers[:-1]) or early - weights:
        raise InputError("its output also depends on what came before the last block")
    if used - set(trace.answers) - {one for own in trace.stand_ins.values() for one in own}:
        raise InputError("it uses a block's weights outside that block")
    return trace


def _trace(outer: Outer, example: Microbatch) -> _Trace:
    trace = _Trace([], [], None, collections.defaultdict(dict), set())
    blocks = list(outer.blocks._modules.values())

    def stand_in(name: str, part: Any) -> Any:
        def replace(value: Tensor) -> Tensor:
            if not isinstance(value, nn.Parameter) or not value.is_floating_point():
                return copy_on(value, _HOST)
            leaf = torch.zeros((), dtype=value.dtype, requires_grad=True)
            trace.stand_ins[name][leaf] = value
            return leaf.expand(value.shape)

        def note_call(*_: Any) -> None:
            trace.called_last.update([name] * (len(trace.calls) == len(blocks)))

        twin = with_tensors(part, replace)
        if isinstance(twin, nn.Module):
            twin._forward_pre_hooks = {**twin._forward_pre_hooks, -1: note_call}
        return twin

    def answer(block: nn.Module, call: BlockCall) -> Tensor:
        if blocks[len(trace.calls) :][:1] != [block]:
            raise not_in_turn(outer.path)
        trace.calls.append(call)
        trace.answers.append(torch.zeros_like(call.hidden, requires_grad=True))
        return trace.answers[-1]

    parts = {name: stand_in(name, part) for name, part in outer.parts().items()}
    output = outer.run(example, parts, answer)
    if len(trace.calls) < len(blocks):
        raise not_in_turn(outer.path)
    return trace._replace(output=output)
