import dataclasses
import itertools
import os
import re
import subprocess
import sys
import types

import pytest

import jaxsched
from jaxsched import Hardware, InputError, Interrupted
from jaxsched.pipelines import hand_made, stages
from jaxsched.pipelines import plan as plans
from jaxsched.pipelines.planning import api, planner
from jaxsched.pipelines.planning.evolution import Evolution
from tests import oracles
from tests.helpers import random_layers

LAYERS = random_layers(7)
LINKS = Hardware(latency=0.2, bandwidth=20, speeds=[1, 0.8], overhead=0.1)


def plan(layers=LAYERS, memory=None, **options):
    hardware = dataclasses.replace(LINKS, memory=memory)
    options = {"microbatches": 4, "max_stages_per_device": 2, **options}
    return jaxsched.plan_pipeline(layers, hardware=hardware, **options)


def every_cut_and_placement():
    for count, placement in itertools.product((2, 4), ("interleaved", "v")):
        for inner in itertools.combinations(range(1, len(LAYERS)), count - 1):
            counts = [b - a for a, b in itertools.pairwise([0, *inner, len(LAYERS)])]
            yield counts, stages.place(count, placement, 2)


def step(counts, order):
    return oracles.pipeline_step(LAYERS, counts, [list(map(str, row)) for row in order], LINKS)


@pytest.mark.parametrize("memory", [1000, 60])
def test_it_is_exact_fits_and_beats_every_hand_made_order_under_every_cut(memory):
    found = plan(memory=memory)
    for one in (found, *found.alternatives):
        assert [name for stage in one.stages for name in stage] == [r["name"] for r in LAYERS]
        makespan, peaks = step(list(map(len, one.stages)), one.order)
        assert (one.makespan, one.peak_memory) == (pytest.approx(makespan), peaks)
        assert max(peaks) <= memory and plans.lower_bound(one) <= found.makespan <= one.makespan
    rivals = [
        step(counts, order)
        for counts, homes in every_cut_and_placement()
        for order in hand_made.orders(homes, 4).values()
    ]
    best = min(makespan for makespan, peaks in rivals if max(peaks) <= memory)
    tuned = min(one.makespan for one in found.alternatives if one.source != "search")
    assert found.makespan < tuned == pytest.approx(best)
    assert plan(memory=memory) == found


def test_if_nothing_fits_it_names_the_least_memory_that_does():
    least = min(
        max(step(counts, hand_made.one_at_a_time(homes, 1))[1])
        for counts, homes in every_cut_and_placement()
    )
    with pytest.raises(InputError, match=f"--memory={least}$"):
        plan(memory=least - 1)
    assert max(plan(memory=least).peak_memory) == least


def idle(weights):
    return [
        {"name": n, "forward": 0, "backward": 0, "weight_memory": w} for n, w in enumerate(weights)
    ]


@pytest.mark.parametrize(
    ("weights", "devices", "least"),
    [([7] * 12 + [0] * 100, 6, 14), ([0] * 600 + [7] * 12, 6, 14), ([6, 3, 3], 2, 6)],
)
def test_memory_decides_the_cuts_where_time_does_not(weights, devices, least):
    options = {"microbatches": 1, "max_stages_per_device": 1}
    found = jaxsched.plan_pipeline(
        idle(weights), devices, hardware=Hardware(memory=least), **options
    )
    assert {max(one.peak_memory) for one in (found, *found.alternatives)} == {least}
    with pytest.raises(InputError, match=f"--memory={least}$"):
        jaxsched.plan_pipeline(
            idle(weights), devices, hardware=Hardware(memory=least - 1), **options
        )


def test_recomputation_fits_where_nothing_else_does_and_beats_recomputing_all():
    rows = [row | {"activation_memory": 20, "retained_memory": 20, "size": 1} for row in LAYERS]
    with pytest.raises(InputError, match="no plan fits"):
        plan(rows, memory=80)
    found = plan(rows, memory=80, recompute=True)
    for one in (found, *found.alternatives):
        counts = list(map(len, one.stages))
        makespan, peaks = oracles.pipeline_step(rows, counts, one.order, LINKS, one.recomputed)
        assert (one.makespan, one.peak_memory) == (pytest.approx(makespan), peaks)
        assert max(peaks) <= 80
    names = [row["name"] for row in rows]
    order = [list(map(str, row)) for row in hand_made.one_forward_one_backward([0, 1], 4)]
    every = (oracles.pipeline_step(rows, [n, 7 - n], order, LINKS, names) for n in range(1, 7))
    assert found.makespan < min(makespan for makespan, _ in every)
    assert 0 < len(found.recomputed) < len(rows) and not plan(rows, recompute=True).recomputed


def test_a_profiled_table_gets_headroom_by_default():
    rows = [row | {"update_memory": 0} for row in idle([10, 10])]
    with pytest.raises(InputError, match=r"headroom of 0.05, is --memory=10.52") as caught:
        plan(rows, memory=10)
    assert plan(rows, memory=10, headroom=0).peak_memory == [10, 10]
    assert plan(rows, memory=float(str(caught.value).rpartition("=")[2])).peak_memory == [10, 10]


@pytest.mark.parametrize(
    ("makespan", "peak", "wins"), [(100.4, 60, True), (100.6, 60, False), (100.1, 75, False)]
)
def test_clearly_less_memory_wins_among_plans_as_fast(monkeypatch, makespan, peak, wins):
    fastest = dataclasses.replace(plan(idle([1, 1])), makespan=100, peak_memory=[80, 70])
    lean = dataclasses.replace(fastest, makespan=makespan, peak_memory=[peak, 9], order=[])
    monkeypatch.setattr(plans.PipelinePlan, "queued_makespan", property(lambda one: one.makespan))
    assert api._best([fastest, lean]).makespan == (makespan if wins else 100)


def test_past_its_time_limit_it_makes_one_plan_and_no_more(monkeypatch):
    ticks = itertools.count(1e12)
    monkeypatch.setattr(planner, "time", types.SimpleNamespace(monotonic=ticks.__next__))
    found = plan(time_limit=1e-9)
    assert (found.source, found.alternatives) == ("1F1B", [])


def test_it_touches_no_jax_device(tmp_path):
    (tmp_path / "m.csv").write_text("name,forward,backward\na,1,2\nb,1,2")
    words = ["pipeline", tmp_path / "m.csv", "--num_devices=2", "--microbatches=2"]
    settings = os.environ | {"JAX_PLATFORMS": "absent"}  # so that any use of a device fails
    assert b"makespan" in subprocess.check_output(
        [sys.executable, "-m", "jaxsched", *words], env=settings
    )


def test_without_the_halves_times_no_backward_is_split():
    found = plan([{k: v for k, v in row.items() if "gradient" not in k} for row in LAYERS])
    assert set(re.findall("[A-Z]", str([one.order for one in found.alternatives]))) == {"F", "B"}


def test_ctrl_c_keeps_the_best_so_far(monkeypatch):
    def advance(search):
        if search.generations == 2:
            raise KeyboardInterrupt
        usual(search)

    usual = Evolution.advance
    monkeypatch.setattr(Evolution, "advance", advance)
    with pytest.raises(Interrupted) as caught:
        plan(time_limit=600)
    best = caught.value.result
    assert "search" in {one.source for one in (best, *best.alternatives)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layers": LAYERS[:1]}, "2 devices need as many layers"),
        ({"layers": [{"name": "a", "forwards": 1}]}, r"layers\[0\]: 'forwards' is none of"),
        ({"microbatches": 0}, "microbatches"),
        ({"time_limit": 0}, "time_limit"),
        ({"headroom": 5}, "share below 1"),
        ({"layers": idle([1, 1]), "recompute": True}, "needs the column size"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(InputError, match=message):
        plan(**options)
