import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.attention.flex_attention import flex_attention

from jaxsched import Graph, InputError
from jaxsched.problem.costs import roofline, torch_calls
from jaxsched.problem.graph import named_edges
from tests import oracles


class Calls(nn.Module):
    def __init__(self, body):
        super().__init__()
        self.body, self.first, self.second = body, nn.Linear(4, 8), nn.Linear(8, 4, bias=False)

    def forward(self, x, *, gain=1.0):
        return self.body(self, x * gain)


@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_a_hand_worked_graph(device):
    def body(net, x):
        hidden = net.first(x).view(2, 1, 8).relu_()
        return net.second(hidden[:1]), net.second(hidden), hidden

    with torch.device(device):
        graph = Graph.from_torch(Calls(body), torch.ones(2, 4), gain=2.0)
    assert dict(
        zip(graph.ids, zip(graph.memory, graph.output_sizes, strict=True), strict=True)
    ) == {
        "mul": (32, 32),
        "first/linear": (160, 64),
        "relu": (0, 64),
        "second/linear": (128, 16),
        "second/linear#2": (0, 32),
        "relu/result": (0, 64),
    }
    assert [edge for edge in named_edges(graph) if edge[0] == "relu"] == [
        ("relu", "second/linear", 32),
        ("relu", "second/linear#2", 64),
        ("relu", "relu/result", 64),
    ]


def test_it_sees_into_autocast_and_prices_a_branch_by_its_dearer_side():
    def body(net, x):
        with torch.autocast("cpu", torch.bfloat16):
            hidden = net.second(net.first(x))
        return torch.cond(x.sum() > 0, lambda h: h @ h.T @ h, lambda h: h + 1, (hidden,))

    graph = Graph.from_torch(Calls(body), torch.ones(1024, 4))
    assert graph.output_sizes[graph.ids.index("first/linear")] == 2 * 1024 * 8
    assert ("second/linear", "cond", 2 * 1024 * 4) in named_edges(graph)
    assert graph.runtimes[-1] > 2 * roofline.seconds(0, 2 * 1024**2)


@pytest.mark.parametrize(
    ("module", "complaint"),
    [
        (Calls(lambda net, x: x if x.sum() > 0 else -x), "cannot branch on a tensor's values"),
        (Calls(lambda net, x: net.second(x)), "cannot export this call of Calls.*RuntimeError"),
        (Calls(lambda net, x: x.nonzero()), "shape that nonzero returns depends on a tensor's"),
        (nn.Identity(), "computes nothing"),
        (torch.relu, "must be a torch.nn.Module"),
    ],
)
def test_what_cannot_be_exported_gets_a_clear_error(module, complaint):
    with pytest.raises(InputError, match=complaint):
        Graph.from_torch(module, torch.ones(2, 4))


def test_dropout_is_an_op_only_in_training():
    module = nn.Sequential(nn.Linear(4, 4), nn.Dropout(), nn.ReLU())
    assert Graph.from_torch(module, torch.ones(4)).ids == ("0/linear", "1/dropout", "2/relu")
    assert named_edges(Graph.from_torch(module.eval(), torch.ones(4))) == [
        ("0/linear", "2/relu", 16)
    ]


@torch.library.custom_op("tests::project", mutates_args=["out"])
def project(x: torch.Tensor, out: torch.Tensor) -> None:
    out.copy_(x.flip(0))


STEPS = [
    lambda net, a, b: a + b,
    lambda net, a, b: a @ net.state,
    lambda net, a, b: a.mul_(0.5),
    lambda net, a, b: a[0].add_(b[1]).expand(4, 4).clone(),
    lambda net, a, b: a.T,
    lambda net, a, b: net.state.copy_(a + 1),
    lambda net, a, b: a * (b.sum().item() + 1),
    lambda net, a, b: (project(b.sin(), a), a)[1],
    lambda net, a, b: (torch._foreach_add_([a, b], 1), a)[1],
    lambda net, a, b: a + torch.rand(4),
    lambda net, a, b: net.norm(a) + net.norm.running_mean,
]


class Generated(nn.Module):
    def __init__(self, choices):
        super().__init__()
        self.choices, self.norm = choices, nn.BatchNorm1d(4)
        self.register_buffer("state", torch.eye(4))

    def forward(self, x):
        values = [x.cos(), x.exp()]
        for step, a, b in self.choices:
            values.append(STEPS[step](self, values[a % len(values)], values[b % len(values)]))
        return values


def run_in_order(program, order, x):
    """Runs the exported calls that are ops in that order, and the others when they are needed."""
    calls = [node for node in program.graph.nodes if node.op == "call_function"]
    ops = [n for n in calls if torch_calls.written(n) or torch_calls.takes_a_number(n)]
    runner, state = torch.fx.Interpreter(program.graph_module), copy.deepcopy(program.state_dict)
    inputs = [state.get(spec.target, x).detach() for spec in program.graph_signature.input_specs]
    runner.env = dict(zip(program.graph.find_nodes(op="placeholder"), inputs, strict=True))

    def value(node):
        if node not in runner.env:
            for other in node.all_input_nodes:
                assert other in runner.env or other not in ops, f"{node} ran before {other}"
                value(other)
            runner.env[node] = runner.run_node(node)
        return runner.env[node]

    for index in order:
        if index < len(ops):  # the others only keep a result alive
            value(ops[index])
    return value(program.graph.output_node())


@pytest.mark.filterwarnings("ignore::jaxsched.EstimateWarning")
@pytest.mark.parametrize("seed", range(12))
def test_every_order_that_the_graph_allows_gives_the_eager_result(seed):
    rng, x = np.random.default_rng(seed), torch.linspace(-1, 1, 16).reshape(4, 4)
    module = Generated(rng.integers([len(STEPS), 99, 99], size=(8, 3)).tolist())
    graph = Graph.from_torch(module, x)
    with torch.no_grad():
        program = torch.export.export(module, (x,), strict=False)
        torch.manual_seed(0)
        expected = copy.deepcopy(module)(x)
        for _ in range(10):
            (order,) = oracles.random_device_lists(graph, 1, rng)
            torch.manual_seed(0)
            found = run_in_order(program, map(graph.ids.index, order), x)
            torch.testing.assert_close(list(found), expected)


def test_views_loops_flexible_attention_and_sparse_tensors():
    assert Graph.from_torch(nn.Linear(32, 32), torch.ones(8, 32)[:1]).memory.sum() == 4224 + 128
    rows, query = torch.ones(100, 64, 64), torch.ones(1, 2, 512, 16)

    def seconds(body, x):
        return Graph.from_torch(Calls(lambda _, x: body(x)), x).runtimes.max()

    each = seconds(lambda x: x @ x, rows[0])
    looped = seconds(lambda x: torch._higher_order_ops.map(lambda row: row @ row, x), rows)
    assert looped == pytest.approx(100 * each)
    plain = seconds(lambda q: nn.functional.scaled_dot_product_attention(q, q, q), query)
    assert seconds(lambda q: flex_attention(q, q, q), query) == pytest.approx(plain)
    with pytest.raises(InputError, match="sparse"):
        seconds(lambda x: torch.sparse.mm(x.to_sparse(), x), rows[0])
