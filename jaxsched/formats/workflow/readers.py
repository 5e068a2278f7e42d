"""Scientific workflows: WfFormat 1.0 to 1.5 and Pegasus DAX."""

from typing import Any
from xml.etree.ElementTree import Element

from jaxsched.formats.text import field
from jaxsched.formats.workflow.data_flow import Task, join
from jaxsched.problem.attributes import unused
from jaxsched.problem.attributes.naming import Drawing, Naming
from jaxsched.utils import limits
from jaxsched.utils.errors import brief

_FILE_TAGS = {"uses": None, "stdin": "input", "stdout": "output", "stderr": "output"}


def read_wfformat(document: dict[str, Any], naming: Naming) -> Drawing:
    """Returns the nodes and edges of a WfFormat document."""
    workflow = field(document, "workflow", dict, "the file")
    if "specification" in workflow:
        records = field(workflow["specification"], "tasks", list, "the specification")
        tasks = _split_tasks(workflow, records)
    else:
        name = "jobs" if "jobs" in workflow and "tasks" not in workflow else "tasks"  # before 1.3
        records = field(workflow, name, list, "the workflow")
        tasks = [_whole_task(record, f"{name}[{index}]") for index, record in enumerate(records)]
    arcs = []
    for task, record in zip(tasks, records, strict=True):
        place = f"task {brief(task.id)}"
        arcs += [(parent, task.id) for parent in _names(record, "parents", place)]
        arcs += [(task.id, child) for child in _names(record, "children", place)]
        limits.check_graph_size(len(tasks), len(arcs) // 2)  # most are listed at both ends
    return join(tasks, arcs, naming)


def read_dax(root: Element, naming: Naming) -> Drawing:
    """Returns the nodes and edges of a DAX."""
    catalogue = {file.get("name"): _settings(file).get("size", 0) for file in root.findall("file")}
    tasks = []
    for job in (element for element in root if element.tag in ("job", "dag", "dax")):
        task = Task(job.get("id"), _settings(job), set(), {})
        for use in (element for element in job if element.tag in _FILE_TAGS):
            name, link = use.get("file", use.get("name", "")), use.get("link", _FILE_TAGS[use.tag])
            if link in ("input", "inout"):
                task.reads.add(name)
            if link in ("output", "inout"):
                size = _settings(use).get("size", catalogue.get(name, 0))
                task.writes[name] = size or task.writes.get(name, 0)
        tasks.append(task)
    arcs = [
        (parent.get("ref"), child.get("ref"))
        for child in root.findall("child")
        for parent in child.findall("parent")
    ]
    return join(tasks, arcs, naming)


def _settings(element: Element) -> dict[str, Any]:
    """Version 2 has attributes and profiles, and version 3 metadata as well."""
    entries = [*element.findall("metadata"), *element.findall("profile")]
    return {entry.get("key", ""): entry.text for entry in entries} | element.attrib


def _split_tasks(workflow: dict[str, Any], records: list[Any]) -> list[Task]:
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
            Task(op, _timed(runs.get(op, {})), set(_names(record, "inputFiles", place)), writes)
        )
    if sizeless := sorted({name for task in tasks for name in task.writes if name not in sizes}):
        unused.warn(
            f"{len(sizeless)} files, such as {brief(sizeless[0])}, are not among the "
            '"files"; their size is 0'
        )
    return tasks


def _whole_task(record: Any, place: str) -> Task:
    """Versions up to 1.4 keep everything in the task, and refer to it by name."""
    task = Task(field(record, "name", str, place), _timed(record), set(), {})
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
