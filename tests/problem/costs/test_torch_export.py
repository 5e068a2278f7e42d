import pytest
import torch
from torch import nn

from jaxsched import Graph, InputError
from jaxsched.problem.costs import roofline
from jaxsched.problem.graph import named_edges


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
