"""The dense layout with gathers for its lookups, which on a GPU are cheap."""

import dataclasses

import jax

from jaxsched.env.layouts.dense import Dense
from jaxsched.env.layouts.sparse import Gathers


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Indexed(Gathers, Dense):
    """Implements `Layout` for a GPU, still with no branch and no loop of unknown length."""
