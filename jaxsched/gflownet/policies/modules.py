"""Moves between Flax modules and the plain dictionaries of parameters that cross `jit`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from flax import nnx
from jaxtyping import PRNGKeyArray

from jaxsched.gflownet.network import StepwisePolicy
from jaxsched.gflownet.policies.cached.network import CachedPolicy
from jaxsched.gflownet.policies.config import ModelConfig
from jaxsched.gflownet.policies.interface import Params
from jaxsched.runtime import trees

Builder = Callable[..., nnx.Module]
NETWORKS: dict[str, Builder] = {"cached": CachedPolicy, "stepwise": StepwisePolicy}


@functools.partial(jax.jit, static_argnums=(0, 1))
def initialise(builder: Builder, config: ModelConfig, key: PRNGKeyArray) -> Params:
    """Returns the initial parameters of a module."""
    return nnx.to_pure_dict(nnx.state(builder(config, rngs=nnx.Rngs(key))))


def bind(builder: Builder, config: ModelConfig, params: Params) -> Any:
    """Returns a module with the given parameters."""
    definition, shapes = _skeleton(builder, config)
    return nnx.merge(definition, trees.like(shapes, jax.tree.leaves(params)))


def param_shapes(config: ModelConfig) -> Params:
    """Returns the shape and type of each parameter of a policy."""
    return nnx.to_pure_dict(_skeleton(NETWORKS[config.policy], config)[1])


@functools.cache
def _skeleton(builder: Builder, config: ModelConfig) -> tuple[nnx.GraphDef, Any]:
    return nnx.split(nnx.eval_shape(lambda: builder(config, rngs=nnx.Rngs(0))))
