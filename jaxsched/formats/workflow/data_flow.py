"""The edges of a workflow whose tasks pass files to each other.

An edge's size is that of the files which the parent writes and the child reads. As in Pegasus, a
task that reads a file waits for its writer, whether or not that is declared.
"""

import collections
import graphlib
from collections.abc import Iterable
from typing import Any, NamedTuple

from jaxsched.problem.attributes import unused
from jaxsched.problem.attributes.naming import Drawing, Edge, Naming, Node
from jaxsched.problem.attributes.values import to_number
from jaxsched.problem.attributes.vocabulary import fold
from jaxsched.utils import limits
from jaxsched.utils.errors import InputError, brief

Arc = tuple[Any, Any]

_SIZES = "files"


class Task(NamedTuple):
    """A task and its files."""

    id: Any
    attributes: dict[str, Any]
    reads: set[str]
    writes: dict[str, Any]  # sizes by file; where reader and writer disagree, the writer is right


def join(tasks: list[Task], declared: Iterable[Arc], naming: Naming) -> Drawing:
    """Returns the tasks, with the declared edges and those that their files imply."""
    by_id, arcs = {task.id: task for task in tasks}, list(dict.fromkeys(declared))
    if all(end in by_id for arc in arcs for end in arc):  # otherwise `Graph` names the unknown one
        arcs += _implied(tasks, arcs)
        _warn_of_missing_outputs(by_id, arcs)
    edges: list[Edge] = [
        (parent, child, {_SIZES: _size(by_id.get(parent), by_id.get(child), naming)})
        for parent, child in arcs
    ]
    nodes: list[Node] = [(task.id, _attributes(task)) for task in tasks]
    if naming.size_attr:
        edges = [(parent, child, {"size": data[_SIZES]}) for parent, child, data in edges]
    return Drawing(nodes, edges, size_names=[_SIZES])


def _attributes(task: Task) -> dict[str, Any]:
    # A task's `memory` here is its own peak, which it does not go on holding.
    own = {name: value for name, value in task.attributes.items() if fold(name) != "memory"}
    sizes = [to_number(size) for size in task.writes.values()]
    unread = [size for size in sizes if not isinstance(size, int | float)]
    if sizes:
        own["output_size"] = str(unread[0]) if unread else sum(max(size, 0) for size in sizes)
    return own


def _size(parent: Task | None, child: Task | None, naming: Naming) -> float:
    sizes = []
    if parent and child:
        for name in sorted(child.reads & parent.writes.keys()):
            sizes.append(to_number(parent.writes[name]))
            if not isinstance(sizes[-1], int | float):
                raise InputError(
                    f"task {brief(parent.id)}: file {brief(name)} has the size {brief(sizes[-1])}"
                )
    # A negative size must not hide in a sum.
    lowest, total = min(sizes, default=0), sum(max(size, 0) for size in sizes)
    return lowest if lowest < 0 and (total == 0 or not naming.clamp_negative) else total


def _implied(tasks: list[Task], declared: list[Arc]) -> list[Arc]:
    """Returns an arc for each read that the declared ones put after no write of its file.

    Names are reused, so of several writers the reader waits for those listed before it, if any are.
    """
    number = {task.id: index for index, task in enumerate(tasks)}
    if (ancestors := _ancestors([(number[a], number[b]) for a, b in declared], len(tasks))) is None:
        return []
    writers: dict[str, int] = collections.defaultdict(int)  # as sets of bits, like `ancestors`
    for index, task in enumerate(tasks):
        for name in task.writes:
            writers[name] |= 1 << index
    implied: dict[Arc, None] = {}
    shared = set()
    for index, task in enumerate(tasks):
        for name in sorted(task.reads):
            others = writers.get(name, 0) & ~(1 << index)
            if not others or others & ancestors[index]:
                continue
            earlier = others & ((1 << index) - 1)
            # A writer that is declared to run later only overwrites what this task read.
            for writer in _members(earlier if earlier or name in task.writes else others):
                if not ancestors[writer] >> index & 1:
                    implied[tasks[writer].id, task.id] = None
                    shared |= {name} if writers[name].bit_count() > 1 else set()
            limits.check_graph_size(edges=len(declared) + len(implied))
    if shared:
        unused.warn(
            f"several tasks write {brief(min(shared))} ({len(shared)} such files), in no declared "
            "order; each reader waits for the writers that are listed before it, or else for all"
        )
    return list(implied)


def _ancestors(arcs: list[tuple[int, int]], count: int) -> list[int] | None:
    """Returns each task's ancestors as a set of bits, unless there is a cycle."""
    parents: dict[int, list[int]] = {task: [] for task in range(count)}
    for parent, child in arcs:
        parents[child].append(parent)
    ancestors = [0] * count
    try:
        for task in graphlib.TopologicalSorter(parents).static_order():
            for parent in parents[task]:
                ancestors[task] |= ancestors[parent] | 1 << parent
    except graphlib.CycleError:
        return None
    return ancestors


def _members(bits: int) -> list[int]:
    return [index for index, digit in enumerate(reversed(f"{bits:b}")) if digit == "1"]


def _warn_of_missing_outputs(tasks: dict[Any, Task], arcs: list[Arc]) -> None:
    written = {name for task in tasks.values() for name in task.writes}
    orphans = {task.id: task.reads - written for task in tasks.values()}
    if silent := [(a, b) for a, b in arcs if not tasks[a].writes and orphans[b]]:
        parent, child = silent[0]
        unused.warn(
            f"task {brief(child)} reads {brief(min(orphans[child]))}, which no task writes, and "
            f"its parent {brief(parent)} lists no output; {len(silent)} such edges have size 0"
        )
