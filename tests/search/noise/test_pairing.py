import itertools

import numpy as np

from jaxsched.search.noise import pairing


def test_a_small_lead_shows_through_drift_and_outliers():
    rng, calls = np.random.default_rng(0), itertools.count()

    def timer(seconds):
        def measure():
            drift, outlier = 1 + next(calls) / 300, 3 if rng.random() < 0.1 else 1
            return seconds * drift * outlier * rng.lognormal(0, 0.05)

        return measure

    times = pairing.interleave({"a": timer(1), "b": timer(0.96), "c": timer(1.04)}, 150, rng)
    assert pairing.ranking(times) == ["b", "a", "c"]
    ratio = pairing.median(times["b"] / times["a"])
    assert ratio.low < 0.96 < ratio.high < 1


def test_the_interval_is_the_sign_tests():
    assert pairing.median(np.arange(1, 21)) == (10.5, 6, 15)  # as in the published tables
