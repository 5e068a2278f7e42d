import jax
import numpy as np

import jaxsched
from jaxsched import Graph, ModelConfig
from jaxsched.models.policy import Policy
from jaxsched.training import weights


def test_the_spread_of_zeta_worked_by_hand(tmp_path):
    """With no weights, the policy is uniform. Two ops on two devices then have 8 trajectories.

    Apart, they have a speedup of 2 and two ways back. Together, a speedup of 1 and one way back.
    """
    config = ModelConfig("stepwise", layers=1, width=4, head_size=1)
    params = jax.tree.map(np.zeros_like, Policy.untrained(config, jax.random.key(0)).params)
    weights.save(Policy(config, params), tmp_path / "uniform.npz")
    temperatures = [0.1, 1 / np.log(2)]
    options = {"num_devices": 2, "samples": 64, "checkpoint": tmp_path / "uniform.npz"}
    sweep = jaxsched.sweep(Graph({"a": 1, "b": 1}), temperatures, **options)
    cold, exact = (row["zeta_spread"] for row in sweep.rows)
    is_apart = sweep.speedups[0, 0] > 1.5
    assert cold == round(np.std(is_apart * (10 - np.log(2))), 2)
    assert exact < 1e-5 < 4 < cold
