"""The graph of the demo and the tutorials."""

from pathlib import Path

from jaxsched.formats.load import load_graph
from jaxsched.problem.graph import Graph

PATH = Path(__file__).parents[1] / "assets" / "inception_v1.json"


def example_graph() -> Graph:
    """Returns Inception v1: 143 ops, with measured seconds and bytes."""
    return load_graph(PATH)
