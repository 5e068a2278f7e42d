"""Gives some layers of a model on the meta device their values, from a Hugging Face checkpoint."""

import contextlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from jaxsched.utils.errors import InputError, require
from jaxsched.utils.files import PathLike


def load(model: Any, wanted: Iterable[Tensor], folder: PathLike, device: torch.device) -> None:
    """Fills `wanted` in place, so that ties hold, and the buffers that no checkpoint has.

    All of the checkpoint is checked, so that every rank refuses alike.
    """
    if not isinstance(model, nn.Module) or not all(one.is_meta for one in model.parameters()):
        raise InputError("pretrained needs the whole model, built on the meta device")
    with contextlib.ExitStack() as stack:
        files = _open(Path(folder), stack)
        keys = _keys(model, files, folder)
        _compute_unsaved_buffers(model, keys, device)
        for tensor in set(wanted) & keys.keys():
            stored = files[keys[tensor]].get_tensor(keys[tensor])
            _replace(tensor, stored.to(device, tensor.dtype, copy=True))


def _open(folder: Path, stack: contextlib.ExitStack) -> dict[str, Any]:
    """Returns the open file that holds each tensor, by the tensor's key."""
    safetensors = require("safetensors", "torch")
    files = {}
    for path in sorted(folder.glob("model*.safetensors")):
        try:
            file = stack.enter_context(safetensors.safe_open(path, "pt"))
        except (OSError, safetensors.SafetensorError) as error:
            raise InputError(f"{path}: cannot read the weights: {error}") from None
        for key in file.offset_keys():
            if key in files:
                raise InputError(f"{path}: another file of the folder also holds {key}")
            files[key] = file
    if not files:
        raise InputError(f"{folder}: no folder with a model.safetensors, or with its shards")
    return files


def _keys(model: nn.Module, files: dict[str, Any], folder: PathLike) -> dict[Tensor, str]:
    """Returns each saved tensor's key. A tied one is stored under only one of its names."""
    prefix, names = f"{getattr(model, 'base_model_prefix', '')}.", dict[Tensor, list[str]]()
    for name, tensor in model.state_dict(keep_vars=True).items():
        names.setdefault(tensor, []).extend([name, name.removeprefix(prefix)])
    keys = {}
    for tensor, own in names.items():
        if (key := next((name for name in own if name in files), None)) is None:
            raise InputError(f"{folder}: the checkpoint has no {own[0]}")
        if (shape := files[key].get_slice(key).get_shape()) != list(tensor.shape):
            raise InputError(f"{folder}: {key} has the shape {shape}, not {list(tensor.shape)}")
        keys[tensor] = key
    return keys


def _compute_unsaved_buffers(model: Any, saved: dict[Tensor, str], device: torch.device) -> None:
    """Has the model fill those such as a rotary table. Its weights still take no memory."""
    unsaved = {n: one for n, one in model.named_buffers() if one.is_meta and one not in saved}
    for buffer in unsaved.values():
        _replace(buffer, torch.empty_like(buffer, device=device))
    if unsaved and hasattr(model, "initialize_weights"):
        model.initialize_weights()
    for name in (name for name, buffer in unsaved.items() if not buffer._version):
        raise InputError(f"neither the checkpoint nor the model has values for the buffer {name}")


def _replace(tensor: Tensor, values: Tensor) -> None:
    if isinstance(tensor, nn.Parameter):
        values = nn.Parameter(values, tensor.requires_grad)
    torch.utils.swap_tensors(tensor, values)
