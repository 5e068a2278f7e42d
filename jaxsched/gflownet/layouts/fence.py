"""The one primitive that jaxsched adds to JAX: the identity, as a hint to the compiler.

`vmap` puts the batch first, so XLA's loops would run innermost along a few devices or slots. XLA
also folds lookups into the arithmetic that reads them, which then runs a lane at a time and is done
again for each reader. A fenced value is instead computed once and stored with the batch last.
"""

import jax.numpy as jnp
from jax import lax
from jax.experimental.layout import Layout, with_layout_constraint
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Shaped

_fence = Primitive("fence")


def fence(value: Shaped[Array, "..."], inner_axes: int = 0) -> Shaped[Array, "..."]:
    """Returns `value`. Under `vmap`, it is stored with the batch last, but for `inner_axes`."""
    return _fence.bind(jnp.asarray(value), inner_axes=inner_axes, is_batched=False)


def _identity(value: Array, **_: object) -> Array:
    return value


def _batch(
    values: tuple[Array], axes: tuple[int], *, inner_axes: int, is_batched: bool
) -> tuple[Array, int]:
    (value,), (axis,) = values, axes
    place = 0 if is_batched else value.ndim - 1 - inner_axes
    return _fence.bind(
        jnp.moveaxis(value, axis, place), inner_axes=inner_axes, is_batched=True
    ), place


def _lower(value: Array, *, inner_axes: int, is_batched: bool) -> Array:
    if not is_batched:
        return value
    # The barrier keeps the transposes on either side apart, and the constraint makes them real.
    return lax.optimization_barrier(with_layout_constraint(value, Layout(tuple(range(value.ndim)))))


_fence.def_impl(_identity)
_fence.def_abstract_eval(_identity)
ad.defjvp(_fence, lambda tangent, _, **__: tangent)
batching.primitive_batchers[_fence] = _batch
mlir.register_lowering(_fence, mlir.lower_fun(_lower, multiple_results=False))
