"""Which ops hold each weight. One that several ops read is held by each device that runs any."""

import collections
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsched.problem.attributes.values import SharedMemory
from jaxsched.utils.errors import InputError, brief, check_number


class SharedWeights(NamedTuple):
    """A graph's `shared_memory` as arrays, with a row for each op that reads a weight."""

    weight: Int[np.ndarray, "reads"]  # ascending
    op: Int[np.ndarray, "reads"]
    size: Float[np.ndarray, "weights"]

    @classmethod
    def read(cls, given: Iterable[Any], index_of: Callable[[Any], int]) -> "SharedWeights":
        """Checks (size, ops) pairs."""
        sizes, readers = [], []
        for pair in given:
            is_pair = isinstance(pair, list | tuple) and len(pair) == 2
            if not (is_pair and isinstance(pair[1], list | tuple | set) and pair[1]):
                raise InputError(f"expected a size and a list of ops, not {brief(pair)}")
            sizes.append(check_number("each size", pair[0]))
            readers.append(sorted(set(map(index_of, pair[1]))))
        weight = np.repeat(np.arange(len(readers)), np.array(list(map(len, readers)), int))
        return cls(weight, np.array([op for ops in readers for op in ops], int), np.array(sizes))

    def by_weight(self) -> list[tuple[float, list[int]]]:
        """Returns each size with its readers."""
        readers = np.split(self.op, np.flatnonzero(np.diff(self.weight)) + 1)
        return [
            (size, ops.tolist()) for size, ops in zip(self.size.tolist(), readers, strict=False)
        ]

    def at_first_readers(self, num_ops: int) -> Float[np.ndarray, "ops"]:
        """Returns one copy of each weight, which is the least that any schedule holds."""
        firsts = np.searchsorted(self.weight, np.arange(len(self.size)))
        return np.bincount(self.op[firsts], self.size, num_ops)

    def held(
        self, device: Int[np.ndarray, "ops"], num_devices: int
    ) -> Float[np.ndarray, "devices"]:
        """Returns what each device holds of them."""
        copies = np.unique(self.weight * num_devices + device[self.op])
        return np.bincount(copies % num_devices, self.size[copies // num_devices], num_devices)


class WeightReads:
    """Collects which ops of a model read which of its weights."""

    def __init__(self) -> None:
        self._sizes: dict[Hashable, float] = {}
        self._readers: dict[Hashable, dict[str, None]] = collections.defaultdict(dict)

    def __contains__(self, weight: Hashable) -> bool:
        return weight in self._sizes

    def add(self, weight: Hashable, size: float, op: str) -> None:
        """Notes one read."""
        self._sizes[weight], self._readers[weight][op] = size, None

    def split(self) -> tuple[dict[str, float], list[SharedMemory]]:
        """Returns the `memory` and the `shared_memory` of a `Graph`."""
        totals: dict[tuple[str, ...], float] = collections.defaultdict(float)
        for weight, readers in self._readers.items():
            totals[tuple(readers)] += self._sizes[weight]
        own = {ops[0]: size for ops, size in totals.items() if len(ops) == 1}
        return own, [SharedMemory(size, ops) for ops, size in totals.items() if ops[1:] and size]
