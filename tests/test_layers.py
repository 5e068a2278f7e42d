import ast
import collections
import subprocess
import sys
from pathlib import Path

import networkx as nx

import jaxsched

PACKAGE = Path(jaxsched.__file__).parent
ROOT = PACKAGE.parent
# Each folder may import only from those before it.
ROOMS = [
    *("utils", "runtime", "problem", "formats", "pipelines", "gflownet", "solvers", "search"),
    *("reports", "execution", "pytorch", "functional", "cli", "__main__"),
]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for top in ("jaxsched", "experiments")
    for path in (ROOT / top).rglob("*.py")
    if path.name != "__init__.py"
}


def imports():
    """Imports for types and those within functions count too."""
    graph = nx.DiGraph()
    for module, tree in SOURCES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                names = [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
                graph.add_edges_from((module, name) for name in names if name in SOURCES)
    return graph


def test_imports_follow_the_layers_and_form_no_circle():
    def height(module):
        top, room, *_ = module.split(".")
        return len(ROOMS) if top == "experiments" else ROOMS.index(room)

    graph = imports()
    assert len(graph.edges) > 500
    assert not [(user, used) for user, used in graph.edges if height(used) > height(user)]
    assert not list(nx.simple_cycles(graph))


def test_no_folder_is_crowded_and_no_two_classes_share_a_name():
    folders = collections.Counter(module.rpartition(".")[0] for module in SOURCES)
    assert max(folders.values()) <= 15
    nodes = (node for tree in SOURCES.values() for node in tree.body)
    names = collections.Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert not [name for name, count in names.items() if count > 1]


def test_every_public_name_exists_and_is_documented():
    manual = (Path(__file__).parents[1] / "docs/api.md").read_text("utf-8")
    for name in jaxsched.__all__:
        assert getattr(jaxsched, name).__doc__
        assert f"`{name}" in manual
    manual = (Path(__file__).parents[1] / "docs/functional.md").read_text("utf-8")
    for name in jaxsched.functional.__all__:
        assert getattr(jaxsched.functional, name).__doc__
        assert f"`{name}" in manual


def test_reading_a_graph_imports_nothing_heavy():
    code = "import sys, jaxsched; jaxsched.example_graph(); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"jax", "flax", "networkx", "matplotlib", "onnx"} & set(modules)
