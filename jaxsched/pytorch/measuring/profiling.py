"""Times a model's layers into a table."""

import copy
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from jaxsched.pipelines.layers import TIMES
from jaxsched.pytorch.measuring import meters, rows
from jaxsched.pytorch.model import tensors
from jaxsched.pytorch.model.blocks import as_chain
from jaxsched.pytorch.model.chain import Microbatch, Modules, PipelineLayer
from jaxsched.pytorch.model.losses import LossFunction
from jaxsched.utils.errors import InputError, check_integer
from jaxsched.utils.files import PathLike, check_writable


def profile_layers(
    modules: Modules,
    inputs: Any,
    target: Any,
    loss_fn: LossFunction,
    *,
    keywords: Mapping[str, Any] | None = None,
    repeats: int = 10,
    optimiser_states: int = 2,
    path: PathLike | None = None,
) -> list[dict[str, Any]]:
    """Returns the rows that `plan_pipeline` takes, in seconds and bytes.

    It works on a copy of one module at a time, on the device of `inputs`, so the model need not fit
    there and does not change.

    Args:
      modules: A list, a `Sequential` or a mapping by name, in which each takes the output of the
        one before. Or a Hugging Face causal language model, or what `by_blocks` returns.
      inputs: One microbatch.
      target: Its second argument to `loss_fn`.
      loss_fn: Its time and memory count towards the last layer.
      keywords: The microbatch's other inputs, as for `Rank.step`.
      repeats: The timings of each layer, of which the mean is taken.
      optimiser_states: How many the optimiser keeps for each weight. Adam has two.
      path: Also write the table here, as CSV.

    Raises:
      InputError: An argument cannot be used, or a module returns no tensor.
    """
    check_integer("repeats", repeats, 1)
    states = check_integer("optimiser_states", optimiser_states, 0)
    if path is not None:
        check_writable(path)
    model, microbatch = as_chain(modules), Microbatch(inputs, target, dict(keywords or {}))
    device = next((one.device for one in tensors.tensors_in(inputs)), torch.device("cpu"))
    timed, weighed = (functools.partial(meter, device) for meter in (meters.timed, meters.weighed))

    def on_the_device(layer: PipelineLayer) -> PipelineLayer:
        if device.type == "meta" or any(weight.is_meta for weight in layer.parameters()):
            raise InputError("nothing can be timed on the meta device; use estimate_layers")
        return copy.deepcopy(layer).to(device)

    table, seconds = list[rows.Row](), list[list[float]]()
    with tensors.same_random_state(device), torch.enable_grad():
        # A pass times every layer once, so that a drifting clock slows them all alike.
        for number in range(repeats):
            for ready in rows.ready_layers(model, microbatch, loss_fn, on_the_device):
                seconds.append([usage.seconds for usage in ready.measure(timed)])
                if number == 0:
                    memory = rows.memory(ready, ready.measure(weighed), states)
                    table.append({"name": ready.layer.name} | memory)
    means = np.reshape(seconds, (repeats, len(table), len(TIMES))).mean(axis=0).tolist()
    table = [
        row | dict(zip(TIMES, own, strict=True)) for row, own in zip(table, means, strict=True)
    ]
    table = rows.with_ties(table, model)
    if path is not None:
        rows.save(table, path)
    return table
