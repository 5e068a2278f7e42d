import pytest

import jaxsched
from jaxsched import Hardware, InputError, pipeline_graph
from jaxsched.pipelines import hand_made
from jaxsched.pipelines import stages as pipelines
from jaxsched.reports import timelines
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
    chains = hand_made.one_forward_one_backward(
        pipelines.place(stages, placement, devices), microbatches
    )
    if laps == 1:
        assert oracles.peaks(graph, chains) == [
            min(devices - d, microbatches) for d in range(devices)
        ]
    fused = hand_made.with_whole_backwards(graph)
    assert oracles.makespan(fused, chains) == 3 * (laps * microbatches + devices - 1)


@pytest.mark.parametrize("placement", pipelines.PLACEMENTS)
def test_auto_beats_1f1b_in_the_same_memory(placement):
    graph = pipeline_graph([1] * 4, 1, 1, microbatches=5, placement=placement, activation_memory=1)
    usual = hand_made.one_forward_one_backward(pipelines.place(4, placement, None), 5)
    hardware = Hardware(memory=oracles.peaks(graph, usual))
    result = schedule(graph, hardware=hardware)
    oracles.check_result(result, graph, hardware)
    assert result.best.makespan < oracles.makespan(hand_made.with_whole_backwards(graph), usual)
    assert result.peak_memory == oracles.peaks(graph, result.best.devices)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"forward": [1, -1, 1]}, "each of forward"),
        ({"input_gradient": [1, 1]}, "one for each of the 3 stages"),
        ({"placement": "v", "num_devices": 2}, "cannot put 3 stages on 2 devices"),
        ({"retained_memory": 1}, "must not exceed"),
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
