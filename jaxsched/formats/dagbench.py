"""DAGBench JSON: a task graph, and a network of devices."""

import math
from typing import Any

import numpy as np

from jaxsched.formats.text import field
from jaxsched.problem.attributes.naming import Drawing
from jaxsched.problem.hardware import Hardware
from jaxsched.utils import limits
from jaxsched.utils.errors import InputError, brief, check_integer, check_number


def is_task_graph(document: Any) -> bool:
    """Whether it is a task graph alone, as SAGA saves one."""
    if not isinstance(document, dict) or not isinstance(document.get("tasks"), list):
        return False
    links = document.get("dependencies")
    return isinstance(links, list) and all(isinstance(x, dict) and "source" in x for x in links)


def read(graph: dict[str, Any]) -> Drawing:
    """Returns the nodes and edges of a task graph."""
    tasks = enumerate(field(graph, "tasks", list, "task_graph"))
    dependencies = enumerate(field(graph, "dependencies", list, "task_graph"))
    return Drawing(
        [(field(task, "name", object, f"tasks[{index}]"), task) for index, task in tasks],
        [(*_ends(edge, f"dependencies[{index}]"), edge) for index, edge in dependencies],
    )


def read_network(network: Any) -> Hardware:
    """Returns the network, with devices in the file's order. A link listed once goes both ways."""
    nodes = field(network, "nodes", list, "the network")
    check_integer("the network's number of nodes", len(nodes), 1, limits.MAX_DEVICES)
    names = [field(node, "name", str | int, "a network node") for node in nodes]
    if len(set(names)) < len(names):
        raise InputError("the network repeats a node's name")
    listed = np.full((len(names), len(names)), math.nan)
    for index, link in enumerate(field(network, "edges", list, "the network")):
        place = f"network.edges[{index}]"
        source, target = _ends(link, place)
        if unknown := {source, target} - set(names):
            raise InputError(f"{place} names the unknown node {brief(unknown.pop())}")
        if source != target:
            speed = check_number(f"the speed of {place}", link.get("speed"), positive=True)
            listed[names.index(source), names.index(target)] = speed
    np.fill_diagonal(listed, math.inf)
    bandwidth = np.where(np.isnan(listed), listed.T, listed)
    for source, target in np.argwhere(np.isnan(bandwidth))[:1]:
        raise InputError(f"the network has no link between {names[source]} and {names[target]}")
    return Hardware(bandwidth=bandwidth, speeds=[node.get("speed", 1.0) for node in nodes])


def _ends(edge: Any, place: str) -> tuple[Any, Any]:
    return field(edge, "source", str | int, place), field(edge, "target", str | int, place)
