"""Estimates the table of layers from operation counts, on tensors that have no values."""

import contextlib
import copy
import weakref
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch._subclasses.fake_tensor import (
    DataDependentOutputException,
    DynamicOutputShapeException,
    FakeTensorMode,
)
from torch.utils import flop_counter
from torch.utils._python_dispatch import TorchDispatchMode

from jaxsched.pipelines.layers import TIMES
from jaxsched.pytorch.measuring import rows
from jaxsched.pytorch.measuring.meters import Usage
from jaxsched.pytorch.model import tensors
from jaxsched.pytorch.model.blocks import as_chain
from jaxsched.pytorch.model.chain import Microbatch, Modules, PipelineLayer
from jaxsched.pytorch.model.losses import LossFunction
from jaxsched.utils.errors import InputError, brief, check_integer, check_number
from jaxsched.utils.files import PathLike, check_writable

_aten = torch.ops.aten
_LOOK_UPS = {_aten.embedding, _aten.index_select, _aten.index, _aten.gather, _aten.nll_loss_forward}
# PyTorch's counter knows only a GPU's attention. These are the products of a query's size in each.
_ATTENTION = {
    _aten._scaled_dot_product_flash_attention_for_cpu: 2,
    _aten._scaled_dot_product_flash_attention_for_cpu_backward: 5,
}


def estimate_layers(
    modules: Modules,
    inputs: Any,
    target: Any,
    loss_fn: LossFunction,
    *,
    flops_per_second: float,
    bytes_per_second: float,
    keywords: Mapping[str, Any] | None = None,
    optimiser_states: int = 2,
    path: PathLike | None = None,
) -> list[dict[str, Any]]:
    """Returns an estimate of the rows of `profile_layers`, for a model that is too large to load.

    Nothing is computed, so the modules and the inputs may be on the meta device. Each operation
    takes the longer of its arithmetic and its memory traffic. The rows have `estimated` set to 1.

    Args:
      modules: As for `profile_layers`.
      inputs: As for `profile_layers`.
      target: As for `profile_layers`.
      loss_fn: As for `profile_layers`.
      flops_per_second: What the device reaches on large matrix products of the model's type.
      bytes_per_second: What it reads and writes in a second, together.
      keywords: As for `profile_layers`.
      optimiser_states: As for `profile_layers`.
      path: Also write the table here, as CSV.

    Raises:
      InputError: An argument cannot be used, or a layer's shapes depend on values.
    """
    counter = _Counter(
        check_number("flops_per_second", flops_per_second, positive=True),
        check_number("bytes_per_second", bytes_per_second, positive=True),
    )
    states = check_integer("optimiser_states", optimiser_states, 0)
    if path is not None:
        check_writable(path)
    model, table = as_chain(modules), list[rows.Row]()
    try:
        with FakeTensorMode(allow_non_fake_inputs=True), torch.enable_grad():
            given = tensors.map_tensors(_fake, Microbatch(inputs, target, dict(keywords or {})))
            for ready in rows.ready_layers(model, given, loss_fn, _fake_layer):
                passes = ready.measure(counter.meter)
                times = {name: usage.seconds for name, usage in zip(TIMES, passes, strict=True)}
                memory = rows.memory(ready, passes, states)
                table.append({"name": ready.layer.name, **times, **memory, "estimated": 1})
    except (DataDependentOutputException, DynamicOutputShapeException) as error:
        name = list(model.layers)[len(table)]
        raise InputError(
            f"the layer {brief(name)} needs tensors' values, in {error.func}; profile it instead"
        ) from None
    table = rows.with_ties(table, model)
    if path is not None:
        rows.save(table, path)
    return table


class _Counter(TorchDispatchMode):
    """Adds up the time of operations by a roofline, and follows the storage that they make."""

    def __init__(self, flops_per_second: float, bytes_per_second: float) -> None:
        super().__init__()
        self._flops_per_second, self._bytes_per_second = flops_per_second, bytes_per_second
        self._usage = Usage()

    @contextlib.contextmanager
    def meter(self) -> Iterator[Usage]:
        """Serves in place of `meters.timed` and `meters.weighed`."""
        self._usage = Usage()
        with self:
            yield self._usage
        self._usage = Usage()

    def __torch_dispatch__(
        self, func: Any, types: Any, args: tuple = (), kwargs: Any = None
    ) -> Any:
        output = func(*args, **kwargs or {})
        read, written = tensors.tensors_in((args, kwargs)), tensors.tensors_in(output)
        known = {id(one.untyped_storage()) for one in read}
        new = [s for one in written if id(s := one.untyped_storage()) not in known]
        if new or func._schema.is_mutable:
            moved = written * 2 if func.overloadpacket in _LOOK_UPS else read + written
            traffic = sum(min(one.nbytes, one.untyped_storage().nbytes()) for one in moved)
            arithmetic = _flops(func.overloadpacket, args, kwargs or {}, output)
            self._usage.seconds += max(
                arithmetic / self._flops_per_second, traffic / self._bytes_per_second
            )
        for storage in new:
            self._change(storage.nbytes())
            weakref.finalize(storage, self._change, -storage.nbytes())
        return output

    def _change(self, size: int) -> None:
        self._usage.kept += size
        self._usage.peak = max(self._usage.peak, self._usage.kept)


def _flops(operation: Any, args: tuple, kwargs: dict[str, Any], output: Any) -> int:
    if operation in _ATTENTION:
        query, key = args[:2] if _ATTENTION[operation] == 2 else args[1:3]
        return 2 * _ATTENTION[operation] * query.numel() * key.shape[-2]
    formula = flop_counter.flop_registry.get(operation)
    return formula(*args, **kwargs, out_val=output) if formula else 0


def _fake(value: Tensor) -> Tensor:
    """On the meta device attention would be written out, with a matrix that no real one keeps."""
    fake = torch.empty(value.shape, dtype=value.dtype, device="cpu")
    if isinstance(value, nn.Parameter):
        return nn.Parameter(fake, value.requires_grad)
    return fake.requires_grad_(value.requires_grad)


def _fake_layer(layer: PipelineLayer) -> PipelineLayer:
    return copy.deepcopy(
        layer, {id(one): _fake(one) for one in (*layer.parameters(), *layer.buffers())}
    )
