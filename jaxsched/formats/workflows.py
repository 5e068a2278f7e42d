"""Scientific workflows: WfFormat 1.3 to 1.5 and Pegasus DAX.

In both, an edge's size is that of the files which the parent writes and the child reads.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from jaxsched.formats.text import field
from jaxsched.problem.attributes import Edge, Naming, Node, fold, to_number
from jaxsched.problem.errors import InputError, brief


class _Task(NamedTuple):
    id: Any
    attributes: dict[str, Any]
    reads: set[str]
    writes: dict[str, Any]  # sizes by file; where reader and writer disagree, the writer is right


def read_wfformat(document: dict[str, Any], naming: Naming) -> tuple[list[Node], list[Edge]]:
    """Returns the nodes and edges of a WfFormat document."""
    workflow = field(document, "workflow", dict, "the file")
    if "specification" in workflow:
        records = field(workflow["specification"], "tasks", list, "the specification")
        tasks = _split_tasks(workflow, records)
    else:
        records = field(workflow, "tasks", list, "the workflow")
        tasks = [_whole_task(record, f"tasks[{index}]") for index, record in enumerate(records)]
    arcs = []
    for task, record in zip(tasks, records, strict=True):
        place = f"task {brief(task.id)}"
        arcs += [(parent, task.id) for parent in _names(record, "parents", place)]
        arcs += [(task.id, child) for child in _names(record, "children", place)]
    return _join(tasks, arcs, naming)


def read_dax(root: Element, naming: Naming) -> tuple[list[Node], list[Edge]]:
    """Returns the nodes and edges of a DAX. Only `child` and `parent` make edges."""
    tasks = []
    for job in (element for element in root if element.tag in ("job", "dag", "dax")):
        profiles = {entry.get("key", ""): entry.text for entry in job.findall("profile")}
        uses = [
            (use.get("file", use.get("name", "")), use.get("link"), use.get("size", 0))
            for use in job.findall("uses")
        ]
        reads = {name for name, link, _ in uses if link in ("input", "inout")}
        writes = {name: size for name, link, size in uses if link in ("output", "inout")}
        tasks.append(_Task(job.get("id"), {**profiles, **job.attrib}, reads, writes))
    arcs = [
        (parent.get("ref"), child.get("ref"))
        for child in root.findall("child")
        for parent in child.findall("parent")
    ]
    return _join(tasks, arcs, naming)


def _split_tasks(workflow: dict[str, Any], records: list[Any]) -> list[_Task]:
    """Version 1.5 keeps structure, files and measurements apart, and joins them by id."""
    sizes = {
        field(file, "id", str, f"files[{index}]"): file.get("sizeInBytes", 0)
        for index, file in enumerate(field(workflow["specification"], "files", list, "", []))
    }
    execution = field(workflow, "execution", dict, "the workflow")
    runs = {
        field(run, "id", str, f"execution.tasks[{index}]"): run
        for index, run in enumerate(field(execution, "tasks", list, "the execution"))
    }
    tasks = []
    for index, record in enumerate(records):
        place = f"specification.tasks[{index}]"
        op = field(record, "id", str, place)
        writes = {name: sizes.get(name, 0) for name in _names(record, "outputFiles", place)}
        tasks.append(
            _Task(op, _timed(runs.get(op, {})), set(_names(record, "inputFiles", place)), writes)
        )
    return tasks


def _whole_task(record: Any, place: str) -> _Task:
    """Versions 1.3 and 1.4 keep everything in the task, and refer to it by name."""
    task = _Task(field(record, "name", str, place), _timed(record), set(), {})
    for file in field(record, "files", list, place, []):
        name = field(file, "name", str, f"a file of {place}", None) or field(file, "id", str, place)
        name = f"{file.get('path', '')}{name}"
        if file.get("link") == "output":
            task.writes[name] = file.get("sizeInBytes", file.get("size", 0))
        else:
            task.reads.add(name)
    return task


def _timed(record: dict[str, Any]) -> dict[str, Any]:
    return (
        {"runtime": record["runtimeInSeconds"], **record}
        if "runtimeInSeconds" in record
        else record
    )


def _names(record: dict[str, Any], key: str, place: str) -> list[str]:
    return [str(name) for name in field(record, key, list, place, [])]


def _join(
    tasks: list[_Task], arcs: Iterable[tuple[Any, Any]], naming: Naming
) -> tuple[list[Node], list[Edge]]:
    by_id = {task.id: task for task in tasks}
    edges: list[Edge] = []
    for parent, child in dict.fromkeys(arcs):
        sizes = []
        if parent in by_id and child in by_id:  # otherwise `Graph` names the unknown one
            written = by_id[parent].writes
            for name in sorted(by_id[child].reads.intersection(written)):
                sizes.append(to_number(written[name]))
                if not isinstance(sizes[-1], int | float):
                    raise InputError(
                        f"task {brief(parent)}: file {brief(name)} has the size {brief(sizes[-1])}"
                    )
        # A negative size must not hide in a sum.
        lowest, total = min(sizes, default=0), sum(max(size, 0) for size in sizes)
        hidden = lowest < 0 and (total == 0 or not naming.clamp_negative)
        edges.append((parent, child, {"size": lowest if hidden else total}))
    # A task's `memory` here is its own peak, which it does not go on holding.
    return [
        (
            task.id,
            {name: value for name, value in task.attributes.items() if fold(name) != "memory"},
        )
        for task in tasks
    ], edges
