"""GraphML. networkx's reader would merge repeated ids and skip the keys' defaults."""

from xml.etree.ElementTree import Element

from jaxsched.problem.attributes import Edge, Node
from jaxsched.problem.errors import InputError, brief


def read(root: Element) -> tuple[list[Node], list[Edge]]:
    """Returns the nodes and edges. A node that only groups others is not an op."""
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
        return {names.get(key, str(key)): text for key, text in values.items() if text.strip()}

    nodes: list[Node] = [
        (node.get("id"), attributes(node))
        for node in root.iter("node")
        if node.find("graph") is None
    ]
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
    return nodes, edges
