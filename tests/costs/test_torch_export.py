import warnings

import pytest
import torch
from torch import nn

import jaxsched
from experiments.harness import torch_models
from jaxsched import Graph, Hardware, InputError
from jaxsched.costs import roofline
from jaxsched.problem.graph import named_edges
from jaxsched.reports import memory


class Calls(nn.Module):
    def __init__(self, body):
        super().__init__()
        self.body, self.first, self.second = body, nn.Linear(4, 8), nn.Linear(8, 4, bias=False)

    def forward(self, x, *, gain=1.0):
        return self.body(self, x * gain)


def operations(graph):
    """Of a graph that was priced as if memory took no time."""
    seconds = graph.runtimes[graph.runtimes > 0] - roofline.OVERHEAD_SECONDS
    return seconds.sum() * roofline.FLOPS_PER_SECOND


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


@pytest.mark.slow
@pytest.mark.parametrize("make", ["convolutional", "encoder", "decoder"])
def test_operations_and_peak_are_pytorchs_own(make, monkeypatch):
    monkeypatch.setattr(roofline, "BYTES_PER_SECOND", float("inf"))
    with torch.device("meta"):
        module, keywords = getattr(torch_models, make)(128, 2, batch=4)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "knows no cost")
        graph = Graph.from_torch(module, **keywords)
    real = getattr(torch_models, make)(128, 2, batch=4)
    assert operations(graph) == pytest.approx(real.operations(), rel=0.1)
    result = jaxsched.schedule(graph, 1, hardware=Hardware(lifetimes=True), samples=32)
    (use,) = memory.over_time(result)
    assert use.preloaded_peak == pytest.approx(real.peak(exported=True), rel=0.1)
    assert not any("dropout" in op for op in graph.ids)
