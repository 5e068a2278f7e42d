"""A stage's backward: whole, or split into the gradients of its inputs and of its weights."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import GradientEdge, Node, get_gradient_edge

from jaxsched.pytorch.model import tensors


class Backward(NamedTuple):
    """One microbatch's way back through a stage."""

    outputs: Sequence[Tensor]
    slopes: Sequence[Tensor]  # the gradient of each output
    inputs: Sequence[Tensor]  # leaves of autograd


class Halves(NamedTuple):
    """A backward of which the first half is done."""

    gradients: list[Tensor | None]  # of the inputs
    finish: Callable[[], Any]  # adds to the weights' gradients


def whole(work: Backward) -> list[Tensor | None]:
    """Adds to the weights' gradients, and returns the inputs'."""
    if work.outputs:
        with _without_autocast(work.outputs[0]):
            torch.autograd.backward(work.outputs, work.slopes)
    gradients = [one.grad for one in work.inputs]
    for one in work.inputs:
        one.grad = None
    return gradients


def split(work: Backward) -> Halves:
    """Returns the inputs' gradients, and leaves the weights' for later wherever that is exact.

    The second half resumes at each fork, where the way to a weight leaves the way to the inputs.
    """
    wanted = [one for one in work.inputs if one.requires_grad]
    if not wanted or not work.outputs:
        return Halves([None] * len(work.inputs), functools.partial(whole, work))
    if (forks := _forks(work.outputs, wanted)) is None:
        return Halves(whole(work), lambda: None)
    arriving: dict[Node, Any] = {}
    hooks = [fork.register_prehook(functools.partial(arriving.__setitem__, fork)) for fork in forks]
    try:
        with _without_autocast(wanted[0]):
            found = iter(
                torch.autograd.grad(
                    work.outputs, wanted, work.slopes, retain_graph=True, allow_unused=True
                )
            )
    finally:
        for hook in hooks:
            hook.remove()

    def finish() -> None:
        while arriving:
            fork, slopes = arriving.popitem()
            _resume(fork, slopes, forks.pop(fork))

    return Halves([next(found) if one.requires_grad else None for one in work.inputs], finish)


def children(node: Node) -> list[Node]:
    """Returns the steps that `node` hands gradients to."""
    return [child for child, _ in node.next_functions if child is not None]


def nodes(value: Any) -> list[Node]:
    """Returns the steps of autograd behind the tensors in `value`, each after its children."""
    roots = [get_gradient_edge(t).node for t in tensors.tensors_in(value) if t.requires_grad]
    done: dict[Node, None] = {}
    stack = [(root, False) for root in roots]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            done[node] = None
        elif node not in done:
            stack += [(node, True), *((child, False) for child in children(node))]
    return list(done)


def leaves(value: Any) -> set[Tensor]:
    """Returns the tensors that would get gradients from those in `value`."""
    return {node.variable for node in nodes(value) if hasattr(node, "variable")}


def _forks(outputs: Sequence[Tensor], inputs: Sequence[Tensor]) -> dict[Node, list[Tensor]] | None:
    """Returns the weights behind each fork, or None if the second half could be wrong."""
    ends, to_inputs = set(inputs), set[Node]()
    behind: dict[Node, set[Tensor]] = {}
    forks: dict[Node, list[Tensor]] = {}
    for node in nodes(outputs):
        own, below = {node.variable} if hasattr(node, "variable") else set(), children(node)
        weights = own.union(*(behind[child] for child in below if child not in to_inputs))
        if own & ends or not to_inputs.isdisjoint(below):
            to_inputs.add(node)
            if _runs_only_once(node, is_fork=bool(weights - ends)):
                return None
            forks |= {node: list(weights)} if weights - ends else {}
        else:
            behind[node] = weights
    # A weight behind two forks would be counted twice, and one behind none not at all.
    reached = [weight for weights in forks.values() for weight in weights]
    all_lead_to_inputs = all(get_gradient_edge(one).node in to_inputs for one in outputs)
    return forks if len(set(reached)) == len(reached) and all_lead_to_inputs else None


def _resume(fork: Node, slopes: tuple[Tensor | None, ...], weights: list[Tensor]) -> None:
    given = {number: slope for number, slope in enumerate(slopes) if slope is not None}
    if given:
        hook = fork.register_prehook(lambda _: slopes)  # or a tensor's hook would act twice
        edges = [GradientEdge(fork, number) for number in given]
        with _without_autocast(weights[0]):
            torch.autograd.backward(edges, list(given.values()), inputs=weights)
        hook.remove()


def _without_autocast(tensor: Tensor) -> contextlib.AbstractContextManager:
    """A backward has its forward's types. Autocast would also lower what ran in float32."""
    if tensor.is_meta:
        return contextlib.nullcontext()
    return torch.autocast(tensor.device.type, enabled=False)


def _runs_only_once(node: Node, is_fork: bool) -> bool:
    """Whether a step, such as compiled or checkpointed code, cannot be run in halves."""
    if isinstance(node, BackwardCFunction):
        return is_fork or "Checkpoint" in node.name() or "Compiled" in node.name()
    saved = (getattr(node, name) for name in _saved_names(type(node))) if is_fork else ()
    return any(getattr(one, "unpack_hook", None) for one in saved)


@functools.cache
def _saved_names(kind: type) -> list[str]:
    return [name for name in dir(kind) if name.startswith("_raw_saved_")]
