import dataclasses
import itertools
import re

import pytest

import jaxsched
from jaxsched import Hardware, InputError, Interrupted
from jaxsched.pipelines import hand_made, stages
from jaxsched.pipelines import plan as plans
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
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(InputError, match=message):
        plan(**options)
