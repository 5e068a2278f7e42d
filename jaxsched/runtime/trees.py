"""Takes pytrees apart and joins them, on the host."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np


def rows(tree: Any, index: Any) -> Any:
    """Indexes the leading axis of every array in `tree`."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree)


def stack(trees: Sequence[Any]) -> Any:
    """Stacks trees of one shape along a new leading axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def concatenate(trees: Sequence[Any]) -> Any:
    """Joins trees along their leading axis."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def like(tree: Any, leaves: Sequence[Any]) -> Any:
    """Returns `leaves` in the structure of `tree`. A stored kernel can return no class of ours."""
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)
