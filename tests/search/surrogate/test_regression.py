import numpy as np
import pytest

from jaxsched.search.surrogate.regression import STRONG_SHRINKAGE, WEAK_SHRINKAGE, Data, regress

GROUPS = np.array(["real", "real", "absent", "absent"])
SPREAD = np.array([1.0, 1.0, 0.5, 0.5])


def problem(points, misfit):
    rng = np.random.default_rng(0)
    design, known = rng.normal(size=(points, 4)), rng.normal(size=points)
    return design, known, known + design @ [0.8, -0.5, 0, 0] + rng.normal(0, misfit, points)


@pytest.mark.parametrize("is_noisy", [False, True])
def test_one_step_is_the_posterior_of_a_gaussian_process(is_noisy):
    design, known, observed = problem(7, 0.1)
    weights, lags = np.linspace(0.2, 1, 7), np.abs(np.subtract.outer(range(7), range(7)))
    noise = 0.04 * 0.7**lags if is_noisy else None
    hyperprior = WEAK_SHRINKAGE._replace(steps=1, misfit=0.2)
    fit = regress(design, known, Data.of(observed, weights, noise), GROUPS, SPREAD, hyperprior)
    prior, errors = np.diag(SPREAD**2), np.diag(0.2**2 / weights) + (noise if is_noisy else 0)
    gain = prior @ design.T @ np.linalg.inv(design @ prior @ design.T + errors)
    np.testing.assert_allclose(fit.mean, gain @ (observed - known), atol=1e-9)
    np.testing.assert_allclose(fit.root @ fit.root.T, prior - gain @ design @ prior, atol=1e-9)


def test_it_learns_the_misfit_and_drops_a_group_without_evidence():
    design, known, observed = problem(200, 0.1)
    data = Data.of(observed, np.ones(200), None)
    weak, strong = (
        regress(design, known, data, GROUPS, SPREAD, hyperprior)
        for hyperprior in (WEAK_SHRINKAGE, STRONG_SHRINKAGE)
    )
    np.testing.assert_allclose(strong.mean, [0.8, -0.5, 0, 0], atol=0.02)
    assert strong.misfit == pytest.approx(0.1, rel=0.15)
    assert strong.variances[0] == pytest.approx((0.8**2 + 0.5**2) / 2, rel=0.1)
    assert strong.variances[2] < weak.variances[2] / 10 < SPREAD[2] ** 2 / 100
