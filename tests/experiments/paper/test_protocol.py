from pathlib import Path

import numpy as np
import pytest

import jaxsched
from experiments.harness.runs import Run
from experiments.paper import candidates, presets, settings, targets
from tests import oracles

SMOKE, PAPER = (Run(preset, (0,), Path()) for preset in ("smoke", "paper"))


def test_noisy_list_scheduling_does_not_get_the_plain_schedule(graph):
    plain = jaxsched.schedule(graph, sampler="list").best.devices
    given = jaxsched.schedule(graph, sampler="random_list", samples=32).candidates
    reported = candidates.untrained(SMOKE, graph, "random_list", 0).candidates
    assert [one.devices for one in reported] == [o.devices for o in given if o.devices != plain]
    assert len(reported) < len(given)


@pytest.mark.parametrize("run", [SMOKE, PAPER])
def test_calibration_leaves_list_scheduling_the_papers_share(graph, run):
    drawn = targets.list_schedules(graph)
    _, *links = targets.calibrate(run, "real", [graph])
    for target, published in zip(links, (0.89, 1.43), strict=True):
        hardware = target.hardware(graph)
        kept = [one.makespan / oracles.makespan(graph, one.devices, hardware) for one in drawn]
        assert np.mean(kept) == pytest.approx(published / 2.74)
        assert (hardware.latency > 0 and hardware.bandwidth < 1e9) == (run is PAPER)


def test_the_temperature_ablation_trains_as_published():
    run = Run("cpu", (0,), Path())
    (config,) = presets.stages(run, settings.small_random_graphs(SMOKE), "fixed at 0.01", seed=0)
    assert (config.as_published, config.learning_rate, config.max_temperature) == (True, 1e-3, 0.01)


def test_the_paper_preset_adds_nothing_to_the_paper():
    (config,) = presets.stages(PAPER, settings.random_graphs(SMOKE), "gflownet", seed=0)
    assert (config.as_published, config.model.features, config.loss) == (True, "paper", "variance")
    assert (config.graphs_per_step, config.trajectories, config.learning_rate) == (1, 100, 1e-3)
