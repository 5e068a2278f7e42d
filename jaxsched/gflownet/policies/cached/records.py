"""What the cached policy's encoder hands to its heads, and what a step records for scoring."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsched.gflownet.layouts.packed import Packed, Stacked
from jaxsched.gflownet.padded import levels
from jaxsched.gflownet.policies.cached.description import Description, Urgency
from jaxsched.gflownet.policies.cached.features import (
    DeviceFeatures,
    OpFeatures,
    Progress,
)
from jaxsched.gflownet.policies.cached.observation import (
    Devices,
    Slots,
)
from jaxsched.gflownet.policies.interface import Biases


class OpHeadRow(NamedTuple):
    """What the head that chooses an op looks up for each one on offer."""

    weights: OpFeatures
    urgency: Urgency


class DeviceHeadRow(NamedTuple):
    """What the head that chooses a device looks up for the chosen op."""

    weights: DeviceFeatures
    ahead: levels.Levels


class Context(NamedTuple):
    """The encoder's output: for each op, its own parameters for the three heads."""

    description: Description
    scale: Float[Array, ""]  # of the learned terms
    op_rows: Packed[OpHeadRow]
    progress_bias: Float[Array, "hidden"]
    shared_kernel: Float[Array, "hidden features"]  # gives the weights that all slots share
    shared_bias: Float[Array, "features"]
    device_rows: Packed[DeviceHeadRow]
    device_bias: Float[Array, "ops hidden"]
    removal_weights: Float[Array, "features"]
    removal_bias: Float[Array, "ops hidden"]
    biases: Biases | None = None  # that active search has learned


class SeenOps(NamedTuple):
    """What the head that chooses an op was shown, and the slot that was taken."""

    slots: Slots
    offered: Bool[Array, "slots"]
    features: Stacked[OpFeatures]
    slot: Int[Array, ""]
    logits: Float[Array, "slots"] | None = None  # if there were biases, and with them


class Seen(NamedTuple):
    """One step's inputs to the forward heads."""

    ops: SeenOps
    progress: Stacked[Progress]
    allowed: Bool[Array, "devices"]
    device_features: Stacked[DeviceFeatures]
    log_forward: Float[Array, ""] | None = None  # if the policy drew it
    device_logits: Float[Array, "devices"] | None = None  # if there were biases, and with them

    @classmethod
    def of(cls, ops: SeenOps, progress: Progress, devices: Devices) -> "Seen":
        """Stacks the features."""
        return cls(ops, Stacked.of(progress), devices.allowed, Stacked.of(devices.features))


def widened(seen: SeenOps, slots: int) -> SeenOps:
    """Adds the slots that were left out, as ones that offer nothing."""

    def widen(leaf: Array) -> Array:
        return jnp.pad(leaf, [(0, 0)] * (leaf.ndim - 1) + [(0, slots - leaf.shape[-1])])

    return jax.tree.map(lambda leaf: widen(leaf) if leaf.ndim else leaf, seen)
