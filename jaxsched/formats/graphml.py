"""GraphML. networkx's reader would merge repeated ids and skip the keys' defaults."""

from xml.etree.ElementTree import Element

from jaxsched.formats import groups
from jaxsched.problem.attributes.naming import Drawing, Edge, Node
from jaxsched.utils.errors import InputError, brief


def read(root: Element) -> Drawing:
    """Returns the nodes and edges. A group of nodes is no op, and its edges go to its members."""
    graphs = root.findall("graph")
    if len(graphs) != 1 or root.find(".//hyperedge") is not None:
        raise InputError("the file must hold exactly one <graph>, without hyperedges")
    keys = root.findall("key")
    names = {key.get("id"): key.get("attr.name", key.get("id", "")) for key in keys}

    def attributes(element: Element) -> dict[str, str]:
        values = {
            key.get("id"): key.findtext("default", "")
            for key in keys
            if key.get("for", "all") in (element.tag, "all")
        }
        values.update((data.get("key"), data.text or "") for data in element.findall("data"))
        label = {"label": element.findtext("data//NodeLabel", "")}  # as yEd has it
        named = label | {names.get(key, str(key)): text for key, text in values.items() if text}
        return {name: text for name, text in named.items() if text.strip()}

    nodes: list[Node] = [(node.get("id"), attributes(node)) for node in _ops(root)]
    members = {
        node.get("id"): [op.get("id") for op in _ops(node)]
        for node in root.iterfind(".//node[graph]")
    }
    edges: list[Edge] = []
    for graph in root.iter("graph"):
        default = "false" if graph.get("edgedefault") == "undirected" else "true"
        for edge in graph.findall("edge"):
            source, target = edge.get("source"), edge.get("target")
            if edge.get("directed", default) not in ("true", "1"):
                raise InputError(
                    f"the edge between {brief(source)} and {brief(target)} is undirected"
                )
            edges.append((source, target, attributes(edge)))
    members = {group: ops for group, ops in members.items() if ops}
    return Drawing(nodes, groups.expand(edges, members) if members else edges)


def _ops(within: Element) -> list[Element]:
    return [node for node in within.iter("node") if node.find("graph") is None]
