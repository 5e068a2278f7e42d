"""Runs each layer's forward and backwards under a meter, and makes its row of the table."""

import collections
import csv
import io
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from jaxsched.pipelines.layers import TIMES
from jaxsched.pytorch.measuring.meters import Usage
from jaxsched.pytorch.model import backward, chain, tensors
from jaxsched.pytorch.model.chain import LayerChain, Microbatch, PipelineLayer
from jaxsched.pytorch.model.losses import LossFunction
from jaxsched.utils.errors import InputError, brief
from jaxsched.utils.files import PathLike, write_atomically

Meter = Callable[[], AbstractContextManager[Usage]]
Row = dict[str, Any]


class Passes(NamedTuple):
    """What each kind of action used, in the order of `TIMES`."""

    forward: Usage
    input_gradient: Usage
    weight_gradient: Usage
    backward: Usage


class ReadyLayer(NamedTuple):
    """A copy of a layer with its input. Its weights have gradients to add to, as in a step."""

    layer: PipelineLayer
    inputs: Any
    run: Callable[[Any], tuple[Any, Any]]  # returns the output, and that or else the loss
    size: int  # of the output, in bytes

    def measure(self, meter: Meter) -> Passes:
        """Runs a whole backward and a split one, each after a forward."""
        works, kept = [], []
        for _ in range(2):
            inputs = tensors.as_leaves(self.inputs)
            with meter() as forward:
                output, end = self.run(inputs)
            kept.append(output)  # as a stage does
            works.append(_backward_of(end, inputs))
        if not works[0].outputs:
            return Passes(forward, Usage(), Usage(), Usage())
        with meter() as whole:
            kept.append(backward.whole(works[0]))
        if not any(one.requires_grad for one in works[1].inputs):
            return Passes(forward, Usage(), whole, whole)
        with meter() as first:
            halves = backward.split(works[1])
        with meter() as second:
            halves.finish()
        return Passes(forward, first, second, whole)


def ready_layers(
    model: LayerChain,
    microbatch: Microbatch,
    loss_fn: LossFunction,
    copy: Callable[[PipelineLayer], PipelineLayer],
) -> Iterator[ReadyLayer]:
    """Yields each layer in turn, as `copy` puts it on the device of the inputs."""
    layers, value = list(model.layers.values()), microbatch.inputs
    if not tensors.tensors_in(value):
        raise InputError(f"inputs must be a tensor or hold some, not {brief(value)}")
    if all(layer.keywords is not None for layer in layers):
        chain.check_keywords(
            list(microbatch.keywords), {n for x in layers for n in x.keywords or ()}
        )
    context = model.context(microbatch, tensors.tensors_in(value)[0].device)
    for original in layers:
        finish = (
            (lambda y: loss_fn(y, microbatch.target)) if original is layers[-1] else (lambda y: y)
        )
        ready, output = _warmed_up(copy(original), value, context, finish)
        yield ready
        torch.clear_autocast_cache()  # which would keep each copy's weights alive
        value = tensors.as_leaves(output)


def memory(ready: ReadyLayer, passes: Passes, optimiser_states: int) -> Row:
    """Returns the columns of memory."""
    forward, first, second, whole = passes
    passing = forward.peak - forward.kept, first.peak - max(first.kept, 0), second.peak, whole.peak
    held = [*ready.layer.parameters(), *ready.layer.buffers()]
    trained = [one.nbytes for one in held if one.requires_grad]
    return {
        "activation_memory": forward.kept,
        "retained_memory": forward.kept + max(first.kept, 0),
        "weight_memory": sum(one.nbytes + _cached_cast(one) for one in held)
        + (1 + optimiser_states) * sum(trained),
        "working_memory": max(passing) + ready.size,  # the output's gradient too
        "size": ready.size,
        # Each side of a cut keeps what it received and what it sent until the step ends.
        "buffer_memory": 2 * ready.size,
        # Adam makes a temporary for every weight at once or, one at a time, two for each.
        "update_memory": sum(trained) + max(trained, default=0),
    }


def _cached_cast(weight: Tensor) -> int:
    """Returns the bytes of the copy that autocast keeps of a weight, until the step ends."""
    kind = weight.device.type
    is_cast = kind != "meta" and torch.is_autocast_enabled(kind) and weight.dtype == torch.float32
    return weight.nbytes // 2 * (is_cast and weight.requires_grad)


def with_ties(rows: list[Row], model: LayerChain) -> list[Row]:
    """Adds `shared_memory` to the rows, if any layers share weights."""
    uses = collections.Counter(one for layer in model.layers.values() for one in layer.parameters())
    shared = [sum(w.nbytes for w in x.parameters() if uses[w] > 1) for x in model.layers.values()]
    if not any(shared):
        return rows
    return [row | {"shared_memory": size} for row, size in zip(rows, shared, strict=True)]


def save(rows: list[Row], path: PathLike) -> None:
    """Writes the table as CSV."""
    table = io.StringIO()
    writer = csv.DictWriter(table, dict.fromkeys(["name", *TIMES, *rows[0]]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_atomically(path, table.getvalue())


def _warmed_up(
    layer: PipelineLayer, inputs: Any, context: Any, finish: Callable[[Any], Any]
) -> tuple[ReadyLayer, Any]:
    """Returns the layer after one forward and backward, and its output."""
    given = tensors.map_tensors(torch.clone, tensors.as_leaves(inputs))
    output = layer(given, context)
    if not tensors.tensors_in(output):
        raise InputError(f"the module {brief(layer.name)} must return tensors, not {brief(output)}")
    backward.whole(_backward_of(finish(output), []))
    overwrites = any(one._version for one in tensors.tensors_in(given))

    def run(value: Any) -> tuple[Any, Any]:
        output = layer(tensors.map_tensors(torch.clone, value) if overwrites else value, context)
        return output, finish(output)

    return ReadyLayer(layer, inputs, run, sum(y.nbytes for y in tensors.tensors_in(output))), output


def _backward_of(end: Any, inputs: Any) -> backward.Backward:
    outputs: list[Tensor] = [one for one in tensors.tensors_in(end) if one.requires_grad]
    return backward.Backward(
        outputs, list(map(torch.ones_like, outputs)), tensors.tensors_in(inputs)
    )
