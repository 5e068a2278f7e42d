import ast
import subprocess
import sys
from pathlib import Path

import jaxsched

PACKAGE = Path(jaxsched.__file__).parent
BELOW = {
    "problem": [],
    "formats": ["problem"],
    "datasets": ["problem", "formats"],
    "core": ["problem"],
    "models": ["problem", "core"],
    "training": ["problem", "datasets", "core", "models"],
    "samplers": ["problem", "core", "models", "training"],
    "targets": ["problem", "formats"],
    "search": ["problem", "formats", "core", "models", "training", "samplers", "targets"],
    "plots": ["problem", "formats", "search"],
}


def test_imports_follow_the_layers():
    upward = set()
    for layer, allowed in BELOW.items():
        for path in (PACKAGE / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                names = [node.module] if isinstance(node, ast.ImportFrom) else []
                names += (
                    [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
                )
                for top, _, rest in (name.partition(".") for name in names):
                    if top == "experiments" or (
                        top == "jaxsched" and rest.split(".")[0] not in (layer, *allowed)
                    ):
                        upward.add(f"{layer}/{path.name} -> {rest}")
    assert not upward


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
