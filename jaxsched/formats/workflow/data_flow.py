"""The edges of a workflow whose tasks pass files to each other.

An edge's size is that of the files which the parent writes and the child reads. As in Pegasus, a
task that reads a file waits for its writer, whether or not that is declared.
"""

import collections
import contextlib
import graphlib
import itertools
from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

from jaxsched.problem.attributes import unused
from jaxsched.problem.attributes.naming import Drawing, Edge, Naming, Node
from jaxsched.problem.attributes.values import to_number
from jaxsched.problem.attributes.vocabulary import LIKE_MEMORY, words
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
    count = len(arcs)
    if all(end in by_id for arc in arcs for end in arc):  # otherwise `Graph` names the unknown one
        with contextlib.suppress(graphlib.CycleError):  # which `Graph` names too
            arcs += _implied(tasks, arcs)
        _warn_of_missing_outputs(by_id, arcs)
    edges: list[Edge] = [
        (parent, child, {_SIZES: _size(by_id.get(parent), by_id.get(child), naming)})
        for parent, child in arcs
    ]
    nodes: list[Node] = [(task.id, _attributes(task)) for task in tasks]
    if naming.size_attr:
        edges = [(parent, child, {"size": data[_SIZES]}) for parent, child, data in edges]
    return Drawing(nodes, edges, size_names=[_SIZES], was_read_otherwise=len(arcs) > count)


def _attributes(task: Task) -> dict[str, Any]:
    # A task's `memory` here is its own peak, which it does not go on holding.
    own = {k: v for k, v in task.attributes.items() if not LIKE_MEMORY.search(words(k))}
    sizes = [to_number(size) for size in task.writes.values()]
    unread = [size for size in sizes if not isinstance(size, int | float)]
    if sizes:
        own["output_size"] = str(unread[0]) if unread else sum(max(size, 0) for size in sizes)
    return own


def _size(parent: Task | None, child: Task | None, naming: Naming) -> float:
    sizes = []
    if parent and child:
        for name in sorted(_common(child.reads, parent.writes)):
            sizes.append(to_number(parent.writes[name]))
            if not isinstance(sizes[-1], int | float):
                raise InputError(
                    f"task {brief(parent.id)}: file {brief(name)} has the size {brief(sizes[-1])}"
                )
    # A negative size must not hide in a sum.
    lowest, total = min(sizes, default=0), sum(max(size, 0) for size in sizes)
    return lowest if lowest < 0 and (total == 0 or not naming.clamp_negative) else total


def _common(*names: Collection[str]) -> list[str]:
    """A task may read or write thousands of files, so this goes through the fewer."""
    fewer, more = sorted(names, key=len)
    return [name for name in fewer if name in more]


def _implied(tasks: list[Task], declared: list[Arc]) -> list[Arc]:
    """Returns an arc from the writer of each file that a task reads, where none is declared.

    Names are reused. Of several writers, a reader takes the last that is declared to run before it,
    or else those listed before it, or else all.
    """
    number = {task.id: index for index, task in enumerate(tasks)}
    order = _DeclaredOrder([(number[a], number[b]) for a, b in declared], len(tasks))
    writers: dict[str, dict[int, None]] = collections.defaultdict(dict)
    for index, task in enumerate(tasks):
        for name in task.writes:
            writers[name][index] = None
    searches = {name: order.search_for(some) for name, some in writers.items() if len(some) > 1}
    implied, unordered = dict[Arc, None](), set[str]()
    for reader in order.tasks:
        for name in sorted(filter(writers.__contains__, tasks[reader].reads)):
            sources = searches[name](reader) if name in searches else []
            if not sources:
                earlier = list(itertools.takewhile(reader.__gt__, writers[name]))
                listed = earlier if earlier or reader in writers[name] else writers[name]
                # A writer that is declared to run later only overwrites what this task read.
                sources = [one for one in listed if not order.precedes(reader, one)]
                unordered |= {name} if sources and name in searches else set()
            for source in (one for one in sources if one not in order.parents[reader]):
                implied[tasks[source].id, tasks[reader].id] = None
            limits.check_graph_size(edges=len(declared) + len(implied))
    if unordered:
        unused.warn(
            f"several tasks write {brief(min(unordered))} ({len(unordered)} such files), in no "
            "declared order; each reader waits for the writers that are listed before it, or else "
            "for all"
        )
    return list(implied)


class _DeclaredOrder:
    """Answers which task comes before which, by searches that stay between the two."""

    def __init__(self, arcs: list[tuple[int, int]], count: int) -> None:
        self.parents: dict[int, set[int]] = {task: set() for task in range(count)}
        for parent, child in arcs:
            self.parents[child].add(parent)
        self.tasks = list(graphlib.TopologicalSorter(self.parents).static_order())
        self._depth = [0] * count
        for task in self.tasks:
            self._depth[task] = max((self._depth[one] + 1 for one in self.parents[task]), default=0)

    def precedes(self, first: int, second: int) -> bool:
        """Whether `first` is an ancestor of `second`."""
        return self._depth[first] < self._depth[second] and bool(self.search_for({first})(second))

    def search_for(self, wanted: Collection[int]) -> Callable[[int], list[int]]:
        """Returns a function from a task to its last ancestors among `wanted`, which remembers."""
        known, shallowest = dict[int, list[int]](), min(self._depth[task] for task in wanted)

        def last_before(task: int) -> list[int]:
            found, seen, waiting = set[int](), set[int](), [task]
            while waiting:
                for parent in self.parents[waiting.pop()] - seen:
                    seen.add(parent)
                    if parent in wanted or parent in known:
                        found.update([parent] if parent in wanted else known[parent])
                    elif self._depth[parent] > shallowest:
                        waiting.append(parent)
            deepest = max((self._depth[one] for one in found), default=0)
            known[task] = sorted(one for one in found if self._depth[one] == deepest)
            return known[task]

        return last_before


def _warn_of_missing_outputs(tasks: dict[Any, Task], arcs: list[Arc]) -> None:
    written = {name for task in tasks.values() for name in task.writes}
    orphans = {task.id: task.reads - written for task in tasks.values()}
    if silent := [(a, b) for a, b in arcs if not tasks[a].writes and orphans[b]]:
        parent, child = silent[0]
        unused.warn(
            f"task {brief(child)} reads {brief(min(orphans[child]))}, which no task writes, and "
            f"its parent {brief(parent)} lists no output; {len(silent)} such edges have size 0"
        )
