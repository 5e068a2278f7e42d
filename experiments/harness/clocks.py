"""Simulated clocks: each yields the factors by which successive measurements are off."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from numpy.random import Generator

_JITTER = 0.03


def shared(rng: Generator) -> Iterator[float]:
    """A shared machine: jitter on a drifting level, and one measurement in ten much slower."""
    persistence, spread = 0.95, 0.15
    level = rng.normal(0, spread)
    while True:
        slowdown = rng.uniform(1.2, 2.5) if rng.random() < 0.1 else 1
        yield float(np.exp(level + rng.normal(0, _JITTER)) * slowdown)
        level = persistence * level + rng.normal(0, spread * np.sqrt(1 - persistence**2))


def quiet(rng: Generator) -> Iterator[float]:
    """Jitter alone."""
    while True:
        yield float(rng.lognormal(0, _JITTER))


def heavy_tailed(rng: Generator) -> Iterator[float]:
    """Student's t with two degrees of freedom, which has no variance."""
    while True:
        yield float(np.exp(np.clip(0.05 * rng.standard_t(2), -3, 3)))


def bursts(rng: Generator) -> Iterator[float]:
    """A neighbour that slows everything by 40%, for about five measurements in twenty."""
    is_busy = False
    for jitter in quiet(rng):
        is_busy ^= rng.random() < (1 / 5 if is_busy else 1 / 15)
        yield jitter * (1.4 if is_busy else 1)


def warming(rng: Generator) -> Iterator[float]:
    """A chip that heats up, from 10% fast to 10% slow over 100 measurements."""
    for number, jitter in zip(itertools.count(), quiet(rng)):
        yield jitter * float(np.exp(0.002 * (number - 50)))


CLOCKS: dict[str, Callable[[Generator], Iterator[float]]] = {
    clock.__name__: clock for clock in (shared, quiet, heavy_tailed, bursts, warming)
}
