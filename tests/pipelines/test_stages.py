import pytest

import jaxsched
from jaxsched import Hardware, InputError, pipeline_graph
from jaxsched.pipelines import hand_made, on_graphs
from jaxsched.pipelines import stages as pipelines
from jaxsched.problem.hardware import expand
from jaxsched.reports import timelines
from jaxsched.solvers import auto, pools
from jaxsched.solvers.interface import Job, Request
from tests import oracles
from tests.helpers import schedule


def test_a_graph_worked_by_hand():
    graph = pipeline_graph(
        [1, 2],
        3,
        4,
        microbatches=2,
        activation_memory=5,
        retained_memory=2,
        weight_memory=[7, 0],
        size=6,
    ).to_networkx()
    assert graph.nodes["0F0"] == {"runtime": {"0": 1}, "memory": 12}
    assert graph.nodes["1I1"] == {"runtime": {"1": 3}, "memory": -3}
    assert graph.nodes["1W0"] == {"runtime": {"1": 4}, "memory": -2}
    assert {a: size for a, _, size in graph.in_edges("0I1", data="size")} == {
        "0F1": 0,
        "1I1": 6,
        "0I0": 0,
    }
    assert set(graph.predecessors("1W1")) == {"1I1", "1W0"}


def test_placements():
    assert pipelines.place(6, "interleaved", None) == [0, 1, 2, 0, 1, 2]
    assert pipelines.place(6, "v", 2) == [0, 1, 1, 0, 0, 1]


@pytest.mark.parametrize(
    ("devices", "laps", "microbatches"), [(4, 1, 8), (4, 1, 2), (4, 2, 8), (2, 3, 4)]
)
def test_1f1b_has_the_published_bubble(devices, laps, microbatches):
    """Narayanan et al. (2021): devices - 1 forwards and backwards of one stage."""
    placement, stages = "interleaved", devices * laps
    graph = pipeline_graph(
        [1] * stages,
        1,
        1,
        microbatches=microbatches,
        placement=placement,
        num_devices=devices,
        activation_memory=1,
    )
    order = hand_made.one_forward_one_backward(
        pipelines.place(stages, placement, devices), microbatches
    )
    chains = on_graphs.device_lists(order, devices)
    if laps == 1:
        assert oracles.peaks(graph, chains) == [
            min(devices - d, microbatches) for d in range(devices)
        ]
    fused = on_graphs.as_run(graph, order)
    assert oracles.makespan(fused, chains) == 3 * (laps * microbatches + devices - 1)


@pytest.mark.slow
@pytest.mark.parametrize("placement", pipelines.PLACEMENTS)
def test_auto_beats_1f1b_in_the_same_memory(placement):
    graph = pipeline_graph([1] * 4, 1, 1, microbatches=5, placement=placement, activation_memory=1)
    order = hand_made.one_forward_one_backward(pipelines.place(4, placement, None), 5)
    usual = on_graphs.device_lists(order, len(order))
    hardware = Hardware(memory=oracles.peaks(graph, usual))
    result = schedule(graph, hardware=hardware)
    oracles.check_result(result, graph, hardware)
    assert result.best.makespan < oracles.makespan(on_graphs.as_run(graph, order), usual)
    assert result.peak_memory == oracles.peaks(graph, result.best.devices)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"forward": [1, -1, 1]}, "each of forward"),
        ({"input_gradient": [1, 1]}, "one for each of the 3 stages"),
        ({"placement": "v", "num_devices": 2}, "cannot put 3 stages on 2 devices"),
        ({"microbatches": 10**6}, "microbatches"),
    ],
)
def test_bad_arguments_are_named(options, message):
    given = {"forward": [1, 1, 1], "input_gradient": 1, "weight_gradient": 1, "microbatches": 2}
    with pytest.raises(InputError, match=message):
        pipeline_graph(**given | options)


@pytest.mark.parametrize(
    ("chains", "message"),
    [
        ([["a"]], "needs a pipeline"),
        ([["0F0"], ["0F1"]], "one rank"),
        ([["0F1", "0F0"]], "in order"),
    ],
)
def test_what_pytorch_cannot_run_is_not_written(chains, message):
    graph = jaxsched.Graph({op: 1 for chain in chains for op in chain})
    best = jaxsched.Schedule(chains, 1, 1)
    with pytest.raises(InputError, match=message):
        timelines.torch_table(
            jaxsched.Result(graph=graph, hardware=Hardware(), candidates=[best], lower_bound=0)
        )


def test_by_pytorchs_rules_the_first_input_gradient_does_nothing():
    options = {"microbatches": 2, "activation_memory": 5, "retained_memory": 8}
    plain = pipeline_graph([1, 1], 3, 4, **options)
    graph = pipeline_graph([1, 1], 3, 4, pytorch=True, **options)
    assert graph == on_graphs.by_pytorchs_rules(plain)
    nodes = graph.to_networkx().nodes
    assert nodes["0I1"] == {"runtime": {"0": 0}}
    assert nodes["0W1"] == {"runtime": {"0": 7}, "memory": -5}
    assert (nodes["1I1"]["memory"], nodes["1W1"]["memory"]) == (3, -8)


def test_what_is_written_for_pytorch_keeps_to_the_stated_peak():
    graph = pipeline_graph(1, 1, 1, microbatches=2, activation_memory=10, retained_memory=2)
    best = jaxsched.Schedule([["0F0", "0I0", "0F1", "0W0", "0I1", "0W1"]], 6, 1)
    result = jaxsched.Result(graph=graph, hardware=Hardware(), candidates=[best], lower_bound=0)
    assert result.peak_memory == [12]
    with pytest.warns(match="would hold 20 on rank 0"):
        assert timelines.torch_table(result) == "0F0,0B0,0F1,0B1\n"


@pytest.mark.parametrize("long_above", [0, 1024])
def test_auto_starts_from_zero_bubbles_order(long_above, monkeypatch):
    """Qi et al. (2024): ZB-H1 idles for (devices - 1)(F + I - W), in the memory of 1F1B."""
    monkeypatch.setattr(auto, "_LONG_PIPELINE_OPS", long_above)
    graph = pipeline_graph([3, 3], 3, 2, microbatches=5, activation_memory=1)
    job = Job(graph, expand(Hardware(memory=2), 2))
    found = pools.to_schedules(job, auto.sample(job, job.nominal, Request(32, 0)))
    makespans = {one.source: one.makespan for one in found}
    assert makespans["InterleavedZeroBubble"] == 5 * 8 + 4
    assert makespans.get("greedy") == (44 if long_above == 0 else None)
    assert ("gflownet" in makespans) == bool(long_above)
