"""Keeps the JAX settings of the caller's own program from reaching jaxsched's.

Each works as a decorator too. They hold for one thread, so a worker thread enters them again.
"""

import contextlib
import functools
import os
from collections.abc import Iterator

import jax

_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
_ALLOCATION = (_PREALLOCATE, "XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION")


@functools.cache
def start_devices() -> None:
    """Starts JAX, if the caller has not, so that it takes a GPU's memory only as it needs it.

    By default it would take three quarters at once, and starve a target on the same GPU. The
    caller's own choice stands, and child processes inherit nothing.
    """
    if any(name in os.environ for name in _ALLOCATION):
        return
    os.environ[_PREALLOCATE] = "false"
    try:
        jax.devices()
    finally:
        os.environ.pop(_PREALLOCATE, None)


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """Lets ranks and types promote as in NumPy. It suits code that runs under a caller's `jit`."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextlib.contextmanager
def own_placement() -> Iterator[None]:
    """Sets aside the caller's mesh, and its guard against moving arrays."""
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    with jax.set_mesh(None) if has_mesh else contextlib.nullcontext(), jax.transfer_guard("allow"):
        yield


@contextlib.contextmanager
def isolated() -> Iterator[None]:
    """Gives all that could break a search, or change its result, JAX's default."""
    start_devices()
    with (
        usual_promotion(),
        own_placement(),
        jax.enable_x64(False),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.debug_key_reuse(False),
        jax.check_tracer_leaks(False),
        jax.default_prng_impl("threefry2x32"),
        jax.threefry_partitionable(True),
    ):
        yield
