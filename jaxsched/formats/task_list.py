"""JSON in which each task lists its own dependencies, as in Chakra's traces."""

import re
from typing import Any

from jaxsched.problem.attributes.naming import Drawing, Edge, Node
from jaxsched.problem.attributes.vocabulary import PREDECESSORS, SUCCESSORS, fold, key
from jaxsched.utils import limits
from jaxsched.utils.errors import InputError, brief

EXPECTED = 'a list of tasks needs an "id" and a list such as "dependencies" in each'
_IDS = ("id", "taskid", "nodeid", "jobid", "key", "taskkey", "name")
_LINKS = re.compile(
    rf"(?:data|ctrl|control|task|upstream)?(?:({PREDECESSORS}|depends)|{SUCCESSORS})(?:task)?(?:ids?)?"
)
_TERM = re.compile(r"([\w-]+)(?:\.\w+)?")  # of Argo's `depends`, as in "a && (b.Failed || c)"


def read(document: Any) -> Drawing | None:
    """Returns the nodes and edges of the first collection in `document` whose tasks have links."""
    places = [document, *document.values()] if isinstance(document, dict) else [document]
    for place in places:
        if (tasks := _tasks(place)) and any(_links(name) for _, data in tasks for name in data):
            tasks = _with_their_records(tasks, [one for one in places if one is not place])
            limits.check_graph_size(ops=len(tasks))
            return Drawing(tasks, _edges(tasks))
    return None


def _tasks(place: Any) -> list[Node]:
    """A list of objects with ids, which may follow a header, or an object of them by id."""
    records = list(place.values()) if isinstance(place, dict) else place
    if not isinstance(records, list) or not all(isinstance(record, dict) for record in records):
        return []
    if isinstance(place, dict):
        return list(place.items())
    present = {fold(name): name for record in records for name in record}
    name = next((present[wanted] for wanted in _IDS if wanted in present), None)
    if name is None:
        return []
    first = int(records[0].keys() <= {"version", "attr", "schema"})
    for index, record in enumerate(records[first:], first):
        if name not in record:
            raise InputError(f'task {index} of the list has no "{name}"')
    return [
        (record[name], {k: v for k, v in record.items() if k != name}) for record in records[first:]
    ]


def _with_their_records(linked: list[Node], others: list[Any]) -> list[Node]:
    """Pegasus lists its jobs in one collection, and the links of some of them in another."""
    links = {str(op): data for op, data in linked}
    if all(_links(name) for data in links.values() for name in data):
        for tasks in map(_tasks, others):
            if len(linked) == len(links) and links.keys() < {str(op) for op, _ in tasks}:
                return [(op, {**data, **links.get(str(op), {})}) for op, data in tasks]
    return linked


def _links(name: str) -> re.Match[str] | None:
    return _LINKS.fullmatch(key(name))


def _edges(tasks: list[Node]) -> list[Edge]:
    known = {str(data[n]): op for op, data in tasks for n in data if fold(n) == "name"}
    known |= {str(op): op for op, _ in tasks}
    edges: list[Edge] = []
    for op, data in tasks:
        for name in filter(_links, data):
            for entry in _entries(data[name], name, op):
                if entry is None or entry == "":
                    continue
                other, details = _entry(entry)
                if other not in known:
                    raise InputError(
                        f"{brief(name)} of op {brief(op)} names the unknown op {brief(other)}"
                    )
                ends = (known[other], op) if _links(name)[1] else (op, known[other])  # type: ignore[index]
                edges.append((*ends, details))
        limits.check_graph_size(edges=len(edges))
    return edges


def _entries(value: Any, name: str, op: Any) -> list[Any]:
    if isinstance(value, str) and key(name) == "depends":  # a task waits for all that it names
        return _TERM.findall(value)
    if isinstance(value, dict) and value and not any(fold(field) in _IDS for field in value):
        raise InputError(
            f"{brief(name)} of op {brief(op)} is a mapping with the keys {brief(list(value))}, "
            "which is not understood; rewrite it as one list of the ids of other ops"
        )
    return value if isinstance(value, list) else [value]


def _entry(entry: Any) -> tuple[str, dict[str, Any]]:
    """An entry is an id, or an object with one and with the edge's attributes."""
    for name in entry if isinstance(entry, dict) else ():
        if fold(name) in _IDS:
            return str(entry[name]), {k: v for k, v in entry.items() if k != name}
    return str(entry), {}
