"""Measures a sequence of modules into a table of layers."""

import copy
import csv
import io
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.distributed.pipelining import _backward

from jaxsched.pipelines.layers import TIMES
from jaxsched.pytorch import meters
from jaxsched.pytorch.meters import Usage
from jaxsched.utils.errors import InputError, brief, check_integer
from jaxsched.utils.files import PathLike, check_writable, write_atomically

Modules = Mapping[str, torch.nn.Module] | Sequence[torch.nn.Module] | torch.nn.Module
LossFunction = Callable[[Any, Any], torch.Tensor]


class _Layer(NamedTuple):
    module: torch.nn.Module
    inputs: torch.Tensor
    finish: Callable[[torch.Tensor], torch.Tensor]  # the loss, after the last layer


def profile_layers(
    modules: Modules,
    inputs: torch.Tensor,
    target: Any,
    loss_fn: LossFunction,
    *,
    repeats: int = 10,
    optimiser_states: int = 2,
    path: PathLike | None = None,
) -> list[dict[str, Any]]:
    """Returns the rows that `plan_pipeline` takes, in seconds and bytes.

    It works on a copy of one module at a time, on the device of `inputs`, so the model need not fit
    there and does not change.

    Args:
      modules: In order: a list, a `Sequential` or a mapping by name. Each returns one tensor.
      inputs: One microbatch.
      target: Its second argument to `loss_fn`.
      loss_fn: Its time and memory count towards the last layer.
      repeats: The timings of each layer, of which the mean is taken.
      optimiser_states: How many the optimiser keeps for each weight. Adam has two.
      path: Also write the table here, as CSV.

    Raises:
      InputError: An argument cannot be used, or a module does not return one tensor.
    """
    check_integer("repeats", repeats, 1)
    states = check_integer("optimiser_states", optimiser_states, 0)
    if path is not None:
        check_writable(path)
    named, rows, seconds = by_name(modules), list[dict[str, Any]](), list[list[float]]()
    with torch.random.fork_rng([], device_type="cpu"), torch.enable_grad():
        # A pass times every layer once, so that a drifting clock slows them all alike.
        for number in range(repeats):
            value = inputs
            for place, (name, module) in enumerate(named.items(), 1):
                finish = (lambda y: loss_fn(y, target)) if place == len(named) else (lambda y: y)
                layer = _Layer(copy.deepcopy(module).to(inputs.device), value, finish)
                value = _warm_up(name, layer)
                seconds.append([usage.seconds for usage in _run(layer, meters.timed)])
                if number == 0:
                    rows.append({"name": name} | _memory(layer, value.nbytes, states))
    means = np.reshape(seconds, (repeats, len(rows), len(TIMES))).mean(axis=0).tolist()
    rows = [row | dict(zip(TIMES, own, strict=True)) for row, own in zip(rows, means, strict=True)]
    if path is not None:
        _save(rows, path)
    return rows


def by_name(modules: Modules) -> dict[str, torch.nn.Module]:
    """Names a list's modules by their places, as `Sequential` does."""
    given = modules._modules if isinstance(modules, torch.nn.Module) else modules
    pairs = given.items() if isinstance(given, Mapping) else enumerate(given)
    named = {str(name): module for name, module in pairs}
    if not named or not all(isinstance(module, torch.nn.Module) for module in named.values()):
        raise InputError(f"modules must be some PyTorch modules in order, not {brief(modules)}")
    return named  # type: ignore[return-value]


def _warm_up(name: str, layer: _Layer) -> torch.Tensor:
    """Returns the layer's output. Its weights then have gradients to add to, as in a step."""
    output = layer.module(_fresh(layer.inputs))
    if not isinstance(output, torch.Tensor):
        raise InputError(f"the module {brief(name)} must return one tensor, not {brief(output)}")
    if (end := layer.finish(output)).requires_grad:
        end.backward(torch.ones_like(end))
    return _fresh(output)


def _run(layer: _Layer, meter: Callable[[torch.device], Any]) -> list[Usage]:
    """Returns the usage of each of `TIMES`. The halves are those of PyTorch's own pipelines."""
    device, weights = layer.inputs.device, list(layer.module.parameters())
    ends, inputs = [], [_fresh(layer.inputs), _fresh(layer.inputs)]
    for value in inputs:
        with meter(device) as forward:
            output = layer.module(value)
            ends.append((output, layer.finish(output)))  # a stage keeps both
    (_, whole), (_, split) = ends
    if not whole.requires_grad:
        return [forward, Usage(), Usage(), Usage()]
    slope = torch.ones_like(whole)
    with meter(device) as backward:
        whole.backward(slope)
    if not layer.inputs.requires_grad:
        return [forward, Usage(), backward, backward]
    # PyTorch detaches what it is given. Within a stage, the next layer keeps this one's graph.
    given = [split.clone()], [slope], inputs[1:], iter(weights)
    with meter(device) as first:
        _, groups = _backward.stage_backward_input(*given)
    with meter(device) as second:
        _backward.stage_backward_weight(iter(weights), groups)
    return [forward, first, second, backward]


def _memory(layer: _Layer, size: int, optimiser_states: int) -> dict[str, int]:
    forward, first, second, whole = _run(layer, meters.weighed)
    passing = forward.peak - forward.kept, first.peak - max(first.kept, 0), second.peak, whole.peak
    tensors = (*layer.module.parameters(), *layer.module.buffers())
    copies = (1 + (1 + optimiser_states) * tensor.requires_grad for tensor in tensors)
    return {
        "activation_memory": forward.kept,
        "retained_memory": forward.kept + max(first.kept, 0),
        "weight_memory": sum(n * tensor.nbytes for n, tensor in zip(copies, tensors, strict=True)),
        "working_memory": max(passing) + size,  # the output's gradient too
        "size": size,
        # Each side of a cut keeps what it received and what it sent until the step ends.
        "buffer_memory": 2 * size,
    }


def _fresh(value: torch.Tensor) -> torch.Tensor:
    return value.detach().requires_grad_(value.requires_grad)


def _save(rows: list[dict[str, Any]], path: PathLike) -> None:
    table = io.StringIO()
    writer = csv.DictWriter(table, dict.fromkeys(["name", *TIMES, *rows[0]]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_atomically(path, table.getvalue())
