import jax
import numpy as np

from jaxsched import Hardware
from jaxsched.gflownet.padded import levels, padding
from jaxsched.problem.hardware import expand


def test_levels_of_a_case_worked_by_hand(diamond, any_layout):
    machine = expand(Hardware(bandwidth=2), 2)
    problem, unit = padding.pad(diamond, machine), padding.units(diamond, machine).time
    below = jax.jit(levels.downstream)(problem)
    np.testing.assert_allclose(below.path[:4] * unit, [5, 4, 3, 1], rtol=1e-6)
    np.testing.assert_allclose(below.path_with_transfers[:4] * unit, [8, 5, 6, 1], rtol=1e-6)
    after, before = jax.jit(levels.loads)(problem)
    np.testing.assert_allclose(after[:4] * unit, [4, 3.5, 2.5, 1], rtol=1e-6)
    np.testing.assert_allclose(before[:4] * unit, [1, 3.5, 2.5, 4], rtol=1e-6)
    above = jax.jit(levels.upstream)(problem)
    np.testing.assert_allclose(above.path_with_transfers[:4] * unit, [1, 6, 4, 8], rtol=1e-6)
    # Only d is a join. From a, both edges are critical.
    assert below.critical_edge.neighbour[1:4].tolist() == [3, 3, 0]
    np.testing.assert_allclose(below.join_edge.transfer[:4] * unit, [0, 1, 3, 0], rtol=1e-6)
