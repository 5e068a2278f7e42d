"""Finds the size of each op's output among its attributes."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxsched.problem.attributes import memory
from jaxsched.problem.attributes.values import UnreadMemory
from jaxsched.problem.attributes.vocabulary import key

NAMES = ("outputsize", "outputbytes")  # as `key` returns them


def read(records: Sequence[Mapping[str, Any]]) -> list[float | UnreadMemory | None]:
    """Returns each record's output size, which is read as memory is, or None."""
    present = dict.fromkeys(name for record in records for name in record)
    sizes = memory.amounts(records, [name for name in present if key(name) in NAMES])
    return [UnreadMemory(one) if isinstance(one, float) and one < 0 else one for one in sizes]
