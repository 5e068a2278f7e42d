"""Spreads a batch of samples over every device that JAX knows, on this host and others."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_AXIS = "samples"


def default_mesh() -> Mesh:
    """Returns all devices, including other hosts' once `jax.distributed` is initialised."""
    return Mesh(np.array(jax.devices()), (_AXIS,))


def shardable(count: int, mesh: Mesh) -> int:
    """Rounds `count` up to a multiple of the number of devices."""
    return -(-count // mesh.size) * mesh.size


def over_samples(function: Callable[[Any, Any], Any], mesh: Mesh) -> Callable[[Any, Any], Any]:
    """Runs `function(shared, per_sample)` on each device's part of axis 1 of `per_sample`.

    Each device loops for as long as its own samples need, with no communication.
    """
    if mesh.size == 1:
        return function
    split = PartitionSpec(None, _AXIS)
    return jax.shard_map(
        function, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )


def replicated(tree: Any, mesh: Mesh) -> Any:
    """Inside `jit`, asks for a whole copy of `tree` on every device, so any host can read it."""
    if mesh.size == 1:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))


def place(tree: Any, mesh: Mesh) -> Any:
    """Puts a copy of `tree` on every device. All hosts must pass the same values."""
    return jax.device_put(tree, NamedSharding(mesh, PartitionSpec()))
