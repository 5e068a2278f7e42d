"""Passes the links of a group, such as a phase of a plan or a box in a drawing, to its members."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxsched.problem.attributes.naming import Edge
from jaxsched.utils import limits
from jaxsched.utils.errors import InputError, brief


def expand(edges: list[Edge], members: Mapping[Any, Sequence[Any]]) -> list[Edge]:
    """Returns edges between ops alone. `members` has each group's ops, however deep."""
    ends = [[members.get(end, [end]) for end in edge[:2]] for edge in edges]
    limits.check_graph_size(edges=sum(len(sources) * len(targets) for sources, targets in ends))
    for (source, target, _), (sources, targets) in zip(edges, ends, strict=True):
        if source != target and not set(sources).isdisjoint(targets):
            raise InputError(f"{brief(source)} -> {brief(target)} joins a group to its own member")
    return [
        (source, target, data)
        for (*_, data), (sources, targets) in zip(edges, ends, strict=True)
        for source in sources
        for target in targets
    ]
