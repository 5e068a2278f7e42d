"""A policy as a value: a configuration and its parameters, ready to pass through `jit`.

Flax is imported only to trace, which a process that finds its traces stored never does.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsched.gflownet.padded.tensors import Problem
from jaxsched.gflownet.policies.config import ModelConfig
from jaxsched.gflownet.policies.interface import BoundNetwork, Network, Params
from jaxsched.runtime import buckets
from jaxsched.utils.errors import InputError

WHOLE_OPS = 256
_STEPWISE_STRIDE = 5  # the paper's sizes are multiples of it


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Policy:
    """The parameters are plain nested dictionaries, so a call costs no walk over modules."""

    config: ModelConfig = dataclasses.field(metadata={"static": True})
    params: Params
    # The largest graph that it has been trained on, at least. `cached` sees larger ones in bands.
    whole_ops: int = dataclasses.field(default=WHOLE_OPS, metadata={"static": True})

    @classmethod
    def untrained(cls, config: ModelConfig, key: PRNGKeyArray) -> "Policy":
        """Returns a freshly initialised policy."""
        from jaxsched.gflownet.policies import modules

        return cls(config, modules.initialise(modules.NETWORKS[config.policy], config, key))

    def network(self) -> Network:
        """Returns the module with these parameters. Call it inside `jit`."""
        from jaxsched.gflownet.policies import modules

        return modules.bind(modules.NETWORKS[self.config.policy], self.config, self.params)

    def __call__(self, problem: Problem, temperature: Float[Array, ""] | float) -> BoundNetwork:
        """Implements `ConditionalPolicy`."""
        if self.config.policy == "stepwise" and problem.shape[1] > self.config.num_devices:
            raise InputError(
                f"this stepwise policy serves at most {self.config.num_devices} devices"
            )
        return self.bind(problem, temperature)

    def bind(self, problem: Problem, temperature: Float[Array, ""] | float) -> BoundNetwork:
        """Returns the policy for one problem, whose devices were checked before their padding."""
        network = self.network()
        return BoundNetwork(network, network.encode(problem, jnp.float32(temperature)), problem)


def op_bucket(config: ModelConfig, num_ops: int) -> int:
    """Returns the padded size. `stepwise` pays for padding at every step, so it gets little."""
    if config.policy == "cached":
        return buckets.op_bucket(num_ops)
    return buckets.round_up(num_ops, _STEPWISE_STRIDE)
