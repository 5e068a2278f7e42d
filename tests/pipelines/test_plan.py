import json

import pytest

import jaxsched
from jaxsched import Hardware, InputError
from jaxsched.pipelines import hand_made, layers, order, stages
from jaxsched.pipelines import plan as plans
from jaxsched.pipelines.costs import Cuts
from jaxsched.pipelines.replay import Replay
from tests import oracles
from tests.helpers import random_layers

LAYERS, HARDWARE = random_layers(7), Hardware(0.2, 20, [1, 0.8], memory=500, overhead=0.1)


def make(counts, placement, name=None, recomputed=False, table=LAYERS):
    homes = stages.place(len(counts), placement, 2)
    rows = hand_made.orders(homes, 4)[name] if name else hand_made.one_at_a_time(homes, 4)
    return plans.make(
        layers.load(table), HARDWARE, Cuts.single(counts, recomputed), Replay(rows), name or ""
    )


@pytest.mark.parametrize("name", ["ZBVZeroBubble", "DualPipeV"])
def test_its_graph_has_the_same_time_and_memory(name):
    plan = make([3, 1, 1, 2], "v", name)
    result, beside = plans.as_result(plan)
    assert oracles.makespan(result.graph, plan.order, HARDWARE) == pytest.approx(plan.makespan)
    assert oracles.peaks(result.graph, plan.order) == plan.peak_memory
    usual = make([4, 3], "single", "1F1B").makespan
    assert beside["even 1F1B"].schedule.makespan == usual


def test_recomputation_worked_by_hand():
    costs = {"forward": 1, "backward": 2, "activation_memory": 10, "size": 1}
    table = layers.load([{"name": name, **costs} for name in "abcd"])
    rows = Replay(order.parse([["0F0", "0F1", "0B0", "0B1"], ["1F0", "1B0", "1F1", "1B1"]]))
    plan = plans.make(table, Hardware(), Cuts.single([3, 1], [True, True, False, False]), rows, "")
    # Each microbatch keeps 0 + 1 + 10, and a backward rebuilds 10 more and takes 6 + 2.
    assert (plan.recomputed, plan.peak_memory, plan.makespan) == (["a", "b"], [32, 10], 22)
    assert oracles.peaks(plans.as_result(plan)[0].graph, plan.order) == [32, 10]


def test_the_optimisers_step_counts_where_it_needs_more_than_the_activations():
    table = [row | {"update_memory": 1000 * (n < 4)} for n, row in enumerate(LAYERS)]
    plan, without = make([4, 3], "single", "1F1B", table=table), make([4, 3], "single", "1F1B")
    weights = sum(row["weight_memory"] for row in LAYERS[:4])
    assert plan.peak_memory == [weights + 4000, without.peak_memory[1]]
    assert oracles.peaks(plans.as_result(plan)[0].graph, plan.order) == plan.peak_memory


DECODER = [
    row | {"name": name}
    for row, name in zip(
        LAYERS, ["embed", *(f"h.{n}" for n in range(4)), "norm", "out"], strict=True
    )
]


def test_megatron_gets_its_layout():
    assert make([4, 3], "single", "1F1B", table=DECODER).megatron() == "Et*3|tL"
    assert (
        make([1, 3, 1, 2], "interleaved", "Interleaved1F1B", table=DECODER).megatron()
        == "E|t*3|t|L"
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([3, 1, 1, 2], "v", "DualPipeV"), "not a V"),
        (([4, 3], "single", "GPipe"), "only 1F1B"),
        (([6, 1], "single", "1F1B"), "at the end of the last"),
        (([4, 3], "single", "1F1B", True), "recompute one by one"),
    ],
)
def test_megatron_says_why_it_cannot(arguments, cause):
    with pytest.raises(InputError, match=cause):
        make(*arguments, table=DECODER).megatron()


def test_torchtitan_gets_the_layout_or_is_said_to_lack_it():
    settings = make([3, 1, 1, 2], "v").torchtitan("step.csv")
    assert settings["pipeline_parallel_schedule"] == "ZBVZeroBubble"
    assert list(map(len, settings["pipeline_parallel_module_fqns_per_model_part"])) == [3, 1, 1, 2]
    looped = make([3, 1, 1, 2], "interleaved").torchtitan("step.csv")
    assert looped["pipeline_parallel_schedule"] == "Interleaved1F1B"
    with pytest.raises(InputError, match="torchtitan cannot express"):
        make([2, 1, 1, 1, 1, 1], "v").torchtitan("step.csv")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"order": [["0F0", "0B0"], ["1B0", "1F0"]]}, "deadlocks.*0B0, 1B0"),
        ({"order": [["0F0", "0B0"], ["1F0", "1I0"]]}, "does 1W0 0 times"),
        ({"order": [["0F0", "0B0", "1F0"], ["1B0"]]}, "one rank"),
        ({"stages": [["a"], ["b"]]}, "do not match"),
        ({"devices": [1, 0]}, "on the devices that run them"),
        ({"format_version": 3}, "version"),
        ({"recomputed": ["other"]}, "'other' is in no stage"),
        (
            {"recomputed": ["layer 6"], "order": [["0F0", "0B0"], ["1F0", "1I0", "1W0"]]},
            "stage 1 recomputes a layer, so its backwards must be whole",
        ),
    ],
)
def test_a_broken_plan_file_is_refused(tmp_path, change, message):
    (tmp_path / "plan.json").write_text(json.dumps(make([4, 3], "single").to_dict() | change))
    with pytest.raises(InputError, match=f"plan.json: .*{message}"):
        jaxsched.load_plan(tmp_path / "plan.json")


def test_pytorchs_csv_may_have_gaps_sends_and_overlapped_pairs(tmp_path):
    text = (
        "0UNSHARD,0F0,0SEND_F0,(0F1;0B0)OVERLAP_F_B,,0B1\r\n,1F0,1B0,1F1,1I1,1W1,1REDUCE_GRAD\r\n"
    )
    (tmp_path / "step.csv").write_text(text, "utf-16")
    assert order.recognises((tmp_path / "step.csv").read_bytes())
    assert (
        order.dumps(order.read(tmp_path / "step.csv")) == "0F0,0F1,0B0,0B1\n1F0,1B0,1F1,1I1,1W1\n"
    )
