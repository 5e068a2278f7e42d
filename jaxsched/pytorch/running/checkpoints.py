"""Weights and an optimiser's state under the model's own names, so that any plan can load them."""

import collections
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.distributed.checkpoint as dcp
from torch import Tensor, nn
from torch.optim import Optimizer

from jaxsched.pytorch.running import shards
from jaxsched.pytorch.running.replicas import Replicas
from jaxsched.utils.errors import InputError

FORMAT_VERSION = 1
_VERSION, _STATE, _SETTINGS = "format_version", "optimiser_state", "optimiser_settings"
_INDEX = ".metadata"  # which PyTorch writes last
_MEMBERS = "params", "param_names"  # of a group, which depend on the plan


class _Key(NamedTuple):
    """Of one of the optimiser's values. Slashes join its parts."""

    kind: str  # `_STATE` or `_SETTINGS`
    weight: str
    field: str


def save(
    folder: Path, modules: nn.Module, optimiser: Optimizer | None, group: Any, copies: Replicas
) -> None:
    """Has the first replica write, while the others wait."""
    if any(copies.gather((folder / _INDEX).exists())):
        raise InputError(f"{folder}: there is a checkpoint already; give each its own folder")
    state = {_VERSION: FORMAT_VERSION, **modules.state_dict()}
    state |= dict(_entries(modules, optimiser) if optimiser else ())
    state, failure = {key: shards.whole(value) for key, value in state.items()}, None
    try:
        if copies.index == 0:
            dcp.save(state, checkpoint_id=folder, process_group=group)
    except dcp.CheckpointException as error:
        failure = _cause(error)
    if failure := copies.gather(failure)[0]:
        raise InputError(f"{folder}: cannot save: {failure}")


def load(folder: Path, modules: nn.Module, optimiser: Optimizer | None) -> None:
    """Reads this rank's part. What it lacks is found before anything changes."""
    if not (folder / _INDEX).exists():
        raise InputError(f"{folder}: no finished checkpoint")
    stored = dcp.FileSystemReader(folder).read_metadata().state_dict_metadata
    if (version := _read(folder, {_VERSION: 0})[_VERSION]) > FORMAT_VERSION:
        raise InputError(f"{folder}: format_version {version} is unknown; upgrade jaxsched")
    groups = _names_by_group(modules, optimiser) if optimiser else []
    own = {aliases[0] for group in groups for aliases in group}
    keys = {key: parts for key in stored if (parts := _parse(key)) and parts.weight in own}
    for name in sorted(own - {parts.weight for parts in keys.values()}):
        raise InputError(f"{folder}: the checkpoint has no optimiser for {name}")
    rooms = {key: _room_for(stored[key], modules.get_parameter(keys[key].weight)) for key in keys}
    found = _read(folder, modules.state_dict() | rooms)
    if optimiser:
        _restore(optimiser, groups, {parts: found[key] for key, parts in keys.items()})


def _names_by_group(modules: nn.Module, optimiser: Optimizer) -> list[list[list[str]]]:
    """Returns the names of each weight in each of its groups. A tied weight has several."""
    names = collections.defaultdict(list)
    for name, weight in modules.named_parameters(remove_duplicate=False):
        names[weight].append(name)
    groups = [[names[weight] for weight in group["params"]] for group in optimiser.param_groups]
    if not all(map(all, groups)):
        raise InputError("the optimiser has weights that are not among rank.modules.parameters()")
    return groups


def _entries(modules: nn.Module, optimiser: Optimizer) -> Iterator[tuple[str, Any]]:
    """Yields a weight's state under each of its names, since another plan may part them."""
    for group, own in zip(optimiser.param_groups, _names_by_group(modules, optimiser), strict=True):
        settings = {key: value for key, value in group.items() if key not in _MEMBERS}
        for weight, names in zip(group["params"], own, strict=True):
            parts = {_STATE: optimiser.state.get(weight, {}), _SETTINGS: settings}
            for name, (kind, values) in itertools.product(names, parts.items()):
                yield from (("/".join(_Key(kind, name, key)), v) for key, v in values.items())


def _restore(optimiser: Optimizer, groups: list[list[list[str]]], found: dict[_Key, Any]) -> None:
    values = collections.defaultdict[tuple[str, str], dict[str, Any]](dict)
    for key, value in found.items():
        values[key.kind, key.weight][key.field] = value
    whole: dict[str, Any] = optimiser.state_dict() | {"state": {}}
    for group, own in zip(whole["param_groups"], groups, strict=True):
        for number, (name, *_) in zip(group["params"], own, strict=True):
            whole["state"][number] = values[_STATE, name]
            group.update(values[_SETTINGS, name])
    whole["state"] = {number: state for number, state in whole["state"].items() if state}
    optimiser.load_state_dict(whole)


def _parse(key: str) -> _Key | None:
    kind, _, rest = key.partition("/")
    weight, _, field = rest.rpartition("/")
    return _Key(kind, weight, field) if kind in (_STATE, _SETTINGS) else None


def _room_for(stored: Any, weight: Tensor) -> Tensor | None:
    """A value of the weight's shape is sharded as the weight is."""
    if not isinstance(stored, dcp.TensorStorageMetadata):
        return None
    if stored.size == weight.shape:
        return torch.empty_like(weight, dtype=stored.properties.dtype)
    return torch.empty(stored.size, dtype=stored.properties.dtype)


def _read(folder: Path, state: dict[str, Any]) -> dict[str, Any]:
    try:
        with warnings.catch_warnings():  # each rank reads alone, on purpose
            warnings.filterwarnings("ignore", "torch.distributed is disabled")
            dcp.load(state, checkpoint_id=folder, no_dist=True)
    except dcp.CheckpointException as error:
        raise InputError(f"{folder}: cannot load: {_cause(error)}") from None
    return state


def _cause(error: dcp.CheckpointException) -> str:
    return str(next(iter(error.failures.values()))[0])
