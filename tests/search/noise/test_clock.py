import itertools

import numpy as np
import pytest

from experiments.harness.clocks import CLOCKS
from jaxsched.search.noise import racing
from jaxsched.search.noise.clock import Clock, Gaussian, Series

TRUTH = np.log([1.0, 0.9, 1.1])
VAGUE = Gaussian(np.zeros(3), np.eye(3) * 0.2**2 + 9)


def read(schedule, factors):
    clock = Clock(Series(schedule, TRUTH[schedule] + np.log(factors)))
    clock.read(VAGUE)
    return clock.read(VAGUE)


@pytest.mark.parametrize("name", CLOCKS)
def test_interleaved_rounds_give_a_gain_whose_interval_holds_the_truth(name):
    schedule, gains = np.array(racing.rounds(range(3), 45)), []
    for seed in range(20):
        factors = list(itertools.islice(CLOCKS[name](np.random.default_rng(seed)), 45))
        gains.append(racing.estimate(read(schedule, factors), 1, 0, []).gain)
    value, low, high = np.transpose(gains)
    assert np.mean((low < 0.1) & (high > 0.1)) >= 0.8
    assert np.median(high - low) < 0.15
    assert value.mean() == pytest.approx(0.1, abs=0.015)


def test_a_quiet_spell_and_an_outlier_fool_the_mean_but_not_the_reading():
    schedule = np.array([0, 1] * 10 + [0, 2] * 10)
    factors = np.exp(-0.02 * np.arange(40) + np.random.default_rng(0).normal(0, 0.005, 40))
    factors[5] *= 2.5
    times = np.exp(TRUTH[schedule]) * factors
    assert np.argmin([times[schedule == row].mean() for row in range(3)]) == 2
    mean = read(schedule, factors).mean
    assert mean - mean[0] == pytest.approx(TRUTH, abs=0.03)


@pytest.mark.parametrize(("lead", "expected"), [(0.001, 0), (0.02, 2), (-0.02, 0)])
def test_a_hair_is_no_lead_over_list_scheduling(lead, expected):
    belief = Gaussian(np.array([0, -0.5, -lead]), np.eye(3))
    assert racing.incumbent(belief, [2, 0]) == expected


def test_the_incumbent_stands_until_the_evidence_beats_it():
    mean, everyone = np.array([0, -0.03, -0.02]), np.ones(3, bool)
    drift = np.full((3, 3), 0.5)  # which all share, and so cancels
    assert racing.winner(Gaussian(mean, drift + np.diag([0, 0.05, 0.05]) ** 2), 0, everyone) == 0
    likely = Gaussian(mean, drift + np.diag([0, 0.02, 0.05]) ** 2)  # by 1.5 standard errors
    assert racing.winner(likely, 0, everyone) == 0
    sure = Gaussian(mean, drift + np.diag([0, 0.05, 0.005]) ** 2)
    assert racing.winner(sure, 0, everyone) == 2
    assert racing.winner(sure, 0, np.array([True, True, False])) == 0
