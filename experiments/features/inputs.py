"""Generated inputs of any size, in each format that jaxsched reads."""

import json
from collections.abc import Callable
from pathlib import Path

import numpy as np

import jaxsched
from jaxsched import Graph

_REACH = 12  # an op reads two of this many before it
_SHOP_MACHINES = 10


def parents(ops: int, shape: str = "banded") -> list[list[int]]:
    """Returns each op's predecessors in a graph of that shape."""
    rng = np.random.default_rng(ops)
    of_op: dict[str, Callable[[int], object]] = {
        "banded": lambda op: np.unique(rng.integers(max(0, op - _REACH), op, 2)),
        "chain": lambda op: [op - 1],
        "independent": lambda op: [],
        "fork and join": lambda op: range(1, op) if op == ops - 1 else [0],
        "dense": lambda op: range(max(0, op - 100), op),
    }
    return [[], *(np.array(of_op[shape](op), int).tolist() for op in range(1, ops))]


def graph(ops: int, shape: str = "banded") -> Graph:
    """Returns a graph whose edges each carry about a mean runtime's worth."""
    edges = [(one, op, 1.0) for op, own in enumerate(parents(ops, shape)) for one in own]
    return Graph(enumerate(np.random.default_rng(ops).uniform(0.1, 2, ops).tolist()), edges)


def layers(count: int) -> str:
    """Returns a table for the planner."""
    rows = (f"layer.{n},{1 + n % 3},{1 + n % 2},1,1,1\n" for n in range(count))
    return "name,forward,input_gradient,weight_gradient,activation_memory,size\n" + "".join(rows)


def _edges(ops: int) -> list[tuple[int, int]]:
    return [(one, op) for op, own in enumerate(parents(ops)) for one in own]


def _table(ops: int) -> str:
    rows = (f"t{n},1.5,2,{';'.join(f't{p}' for p in own)}\n" for n, own in enumerate(parents(ops)))
    return "id,runtime,memory,predecessors\n" + "".join(rows)


def _dot(ops: int) -> str:
    nodes = "".join(f"t{op} [runtime=1.5];\n" for op in range(ops))
    return "digraph {\n" + nodes + "".join(f"t{a} -> t{b};\n" for a, b in _edges(ops)) + "}"


def _graphml(ops: int) -> str:
    key = '<key id="r" for="node" attr.name="runtime" attr.type="double"/>'
    nodes = "".join(f'<node id="t{op}"><data key="r">1.5</data></node>' for op in range(ops))
    edges = "".join(f'<edge source="t{a}" target="t{b}"/>' for a, b in _edges(ops))
    return f'<graphml>{key}<graph edgedefault="directed">{nodes}{edges}</graph></graphml>'


def _stg(ops: int) -> str:
    own = [[], *([p + 1 for p in some] or [0] for some in parents(ops)), [ops]]
    rows = ([n, 2 * (0 < n <= ops), len(some), *some] for n, some in enumerate(own))
    return f"{ops}\n" + "".join(" ".join(map(str, row)) + "\n" for row in rows)


def _shop(ops: int) -> str:
    rng, jobs = np.random.default_rng(ops), ops // _SHOP_MACHINES
    routes = (rng.permutation(_SHOP_MACHINES) for _ in range(jobs))
    rows = (" ".join(f"{machine} {rng.integers(1, 99)}" for machine in one) for one in routes)
    return f"{jobs} {_SHOP_MACHINES}\n" + "\n".join(rows) + "\n"


def _dagbench(ops: int) -> str:
    tasks = [{"name": f"t{op}", "cost": 1.5} for op in range(ops)]
    edges = [{"source": f"t{a}", "target": f"t{b}", "size": 1} for a, b in _edges(ops)]
    return json.dumps({"task_graph": {"tasks": tasks, "dependencies": edges}})


def _wfformat(ops: int) -> str:
    tasks = [
        {"id": f"t{op}", "parents": [f"t{p}" for p in own], "outputFiles": [f"f{op}"]}
        | {"inputFiles": [f"f{p}" for p in own]}
        for op, own in enumerate(parents(ops))
    ]
    files = [{"id": f"f{op}", "sizeInBytes": 1} for op in range(ops)]
    times = [{"id": f"t{op}", "runtimeInSeconds": 1} for op in range(ops)]
    workflow = {"specification": {"tasks": tasks, "files": files}, "execution": {"tasks": times}}
    return json.dumps({"schemaVersion": "1.5", "workflow": workflow})


def _dax(ops: int) -> str:
    jobs = "".join(f'<job id="t{op}" name="step" runtime="1.5"/>' for op in range(ops))
    edges = "".join(f'<child ref="t{b}"><parent ref="t{a}"/></child>' for a, b in _edges(ops))
    return f'<adag version="2.1">{jobs}{edges}</adag>'


def _write_onnx(ops: int, path: Path) -> None:
    from onnx import TensorProto, helper

    inputs = [[f"t{p}" for p in own] or ["x"] for own in parents(ops)]
    nodes = [helper.make_node("Sum", own, [f"t{op}"]) for op, own in enumerate(inputs)]
    first, last = (
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, [64])]
        for name in ("x", f"t{ops - 1}")
    )
    path.write_bytes(
        helper.make_model(helper.make_graph(nodes, "", first, last)).SerializeToString()
    )


def _as_text(content: Callable[[int], str]) -> Callable[[int, Path], object]:
    return lambda ops, path: path.write_text(content(ops), "utf-8")


WRITERS: dict[str, Callable[[int, Path], object]] = {
    "JSON": lambda ops, path: jaxsched.save_graph(graph(ops), path),
    "CSV": _as_text(_table),
    "DOT": _as_text(_dot),
    "GraphML": _as_text(_graphml),
    "STG": _as_text(_stg),
    "a shop": _as_text(_shop),
    "DAGBench": _as_text(_dagbench),
    "WfFormat": _as_text(_wfformat),
    "DAX": _as_text(_dax),
    "ONNX": _write_onnx,
}
