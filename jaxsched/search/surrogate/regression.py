"""Bayesian linear regression, in which each group of parameters learns its own prior variance.

The variances are those that the evidence favours (MacKay, 1992), so an effect that the data lack
shrinks to nothing. With a design X, a misfit of variance s and prior variances v, each step takes

    covariance = inverse(X'X / s + diag(1 / v)),    mean = covariance X'y / s,
    v = sum(mean**2) / sum(1 - diag(covariance) / v)    over each group.

MacKay, "Bayesian interpolation", Neural Computation 4(3).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_LEAST_MISFIT = 0.003  # keeps an exact fit from false certainty


class Hyperprior(NamedTuple):
    """What a regression expects before it sees the data."""

    misfit: float  # a standard deviation
    pseudo_count: float  # the weight of a group's prior spread, in observations
    steps: int  # towards the variances that the evidence favours


WEAK_SHRINKAGE = Hyperprior(misfit=0.03, pseudo_count=0.15, steps=8)  # to explore with
STRONG_SHRINKAGE = Hyperprior(
    misfit=0.008, pseudo_count=0.002, steps=40
)  # to decide with, under noise


class Data(NamedTuple):
    """Observations, each off by a misfit of unknown size and perhaps by known, shared noise."""

    observed: Float[np.ndarray, "points"]
    weights: Float[np.ndarray, "points"]  # the misfits' precisions are in this ratio
    noise: Float[np.ndarray, "points"]  # the variance of each row that `decorrelate` returns
    rotation: Float[np.ndarray, "points points"] | None

    @classmethod
    def of(cls, observed: np.ndarray, weights: np.ndarray, noise: np.ndarray | None) -> "Data":
        """Takes the covariance of the noise, if there is any."""
        if noise is None:
            return cls(observed, weights, np.zeros_like(observed), None)
        variances, vectors = np.linalg.eigh(noise * np.sqrt(np.outer(weights, weights)))
        return cls(observed, weights, np.maximum(variances, 0), vectors.T)

    def decorrelate(self, columns: Float[np.ndarray, "points n"]) -> Float[np.ndarray, "points n"]:
        """Mixes the rows so that their errors are independent, and their misfits alike."""
        scaled = columns * np.sqrt(self.weights)[:, None]
        return scaled if self.rotation is None else self.rotation @ scaled

    def whiten(
        self, columns: Float[np.ndarray, "points n"], misfit: float
    ) -> Float[np.ndarray, "points n"]:
        """Mixes and scales the rows so that their errors are independent, with variance 1."""
        return self.decorrelate(columns) / np.sqrt(misfit**2 + self.noise)[:, None]


class Regression(NamedTuple):
    """The posterior, and the sizes that the evidence favours."""

    mean: Float[np.ndarray, "parameters"]
    root: Float[np.ndarray, "parameters parameters"]  # of the covariance
    variances: Float[np.ndarray, "parameters"]  # of the prior
    misfit: float  # a standard deviation


def regress(
    design: Float[np.ndarray, "points parameters"],
    known: Float[np.ndarray, "points"],
    data: Data,
    groups: np.ndarray,
    spread: Float[np.ndarray, "parameters"],
    hyperprior: Hyperprior,
) -> Regression:
    """Explains `data.observed - known`. Each group's prior starts at its `spread`."""
    design, response = data.decorrelate(design), data.decorrelate((data.observed - known)[:, None])
    same_group = (groups[:, None] == groups).astype(float)
    variances, misfit = np.square(spread), hyperprior.misfit**2
    for _ in range(hyperprior.steps):
        precision = 1 / (misfit + data.noise)
        weighted = design.T * precision
        covariance = np.linalg.inv(weighted @ design + np.diag(1 / variances))
        mean = covariance @ weighted @ response[:, 0]
        determined = 1 - np.diag(covariance) / variances
        variances = (same_group @ np.square(mean) + hyperprior.pseudo_count * np.square(spread)) / (
            same_group @ determined + hyperprior.pseudo_count
        )
        share = misfit * precision  # of each row's error
        leverage = np.sum(design @ covariance * weighted.T, axis=1)
        error = np.sum(np.square(share * (response[:, 0] - design @ mean)))
        freedom = max(share @ (1 - leverage), 0)
        misfit = max((error + hyperprior.misfit**2) / (freedom + 1), _LEAST_MISFIT**2)
    values, vectors = np.linalg.eigh(covariance)
    return Regression(mean, vectors * np.sqrt(np.maximum(values, 0)), variances, misfit**0.5)
