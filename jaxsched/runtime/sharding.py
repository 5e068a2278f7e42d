"""Spreads a batch over every device that JAX knows, on this host and others."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from jaxsched.runtime.buckets import round_up

_AXIS = "batch"


def mesh_of(devices: Any) -> Mesh:
    """Returns a mesh with one axis."""
    return Mesh(np.array(devices), (_AXIS,))


def default_mesh() -> Mesh:
    """Returns all devices, including other hosts' once `jax.distributed` is initialised."""
    return mesh_of(jax.devices())


def local_mesh() -> Mesh:
    """Returns this process's first device, for work too small to spread."""
    return mesh_of(jax.local_devices()[:1])


def host_mesh() -> Mesh | None:
    """Returns this host's CPU, unless `JAX_PLATFORMS` leaves it out."""
    try:
        return mesh_of(jax.local_devices(backend="cpu")[:1])
    except RuntimeError:
        return None


@functools.cache  # a GPU can take a millisecond to answer
def platform(mesh: Mesh) -> str:
    """Returns `cpu`, `gpu` or `tpu`."""
    return str(mesh.devices.flat[0].platform)


def is_cpu(mesh: Mesh) -> bool:
    """Whether the devices are CPUs."""
    return platform(mesh) == "cpu"


def shardable(count: int, mesh: Mesh) -> int:
    """Rounds `count` up to a multiple of the number of devices."""
    return round_up(count, mesh.size)


def split(function: Callable[[Any, Any], Any], mesh: Mesh, axis: int) -> Callable[[Any, Any], Any]:
    """Runs `function(shared, batch)` on each device's part of one `axis` of `batch`.

    Each device loops for as long as its own part needs, with no communication.
    """
    if mesh.size == 1:
        return function
    parts = PartitionSpec(*[None] * axis, _AXIS)
    return jax.shard_map(
        function, mesh=mesh, in_specs=(PartitionSpec(), parts), out_specs=parts, check_vma=False
    )


def map_rows(function: Callable[[Any, Any], Any], shared: Any, rows: Any, mesh: Mesh) -> Any:
    """Returns `function(shared, row)` for all `rows`, which are spread over `mesh`."""
    return replicated(map_local_rows(function, shared, rows, mesh), mesh)


def map_local_rows(function: Callable[[Any, Any], Any], shared: Any, rows: Any, mesh: Mesh) -> Any:
    """Returns `function(shared, row)` for all `rows`, each left on the device that made it."""
    return split(jax.vmap(function, (None, 0)), mesh, axis=0)(shared, rows)


def replicated(tree: Any, mesh: Mesh) -> Any:
    """Inside `jit`, asks for a whole copy of `tree` on every device, so any host can read it."""
    if mesh.size == 1:
        return tree
    return jax.lax.with_sharding_constraint(tree, everywhere(mesh))


def place(tree: Any, mesh: Mesh) -> Any:
    """Puts a copy of `tree` on every device. All hosts must pass the same values."""
    return jax.device_put(tree, everywhere(mesh))


def by_rows(mesh: Mesh) -> Sharding:
    """Returns the sharding of what `map_local_rows` returns."""
    return NamedSharding(mesh, PartitionSpec(_AXIS)) if mesh.size > 1 else everywhere(mesh)


def everywhere(mesh: Mesh) -> Sharding:
    """Returns the sharding that gives each device a whole copy."""
    if mesh.size == 1:  # as a stored kernel's outputs have it, or the next would compile anew
        return jax.sharding.make_single_device_sharding(mesh.devices.flat[0])
    return NamedSharding(mesh, PartitionSpec())
