import jax.numpy as jnp
import numpy as np
import pytest

from jaxsched.gflownet import losses
from jaxsched.gflownet.training import ppo


def test_losses_worked_by_hand():
    zetas, real = jnp.array([1.0, 3.0, 50.0]), jnp.array([True, True, False])
    assert losses.variance_loss(zetas, where=real) == 1
    assert losses.trajectory_balance_loss(zetas, 0.0, where=real) == 5
    # Errors of 1 and then 2, discounted by lambda. The third step is padding.
    found = ppo.advantages(jnp.array([[0.0, 1.0, 9.0]]), jnp.array([3.0]), real)
    np.testing.assert_allclose(found, [[1 + 0.95 * 2, 2, 0]], rtol=1e-6)
    # A ratio of 2 is clipped to 1.2 where that lowers the gain, and only there.
    loss = ppo.clipped_surrogate(
        jnp.log(jnp.full((1, 3), 2.0)), ppo.standardised(zetas[None], real[None]), real[None]
    )
    assert loss == pytest.approx(-(1.2 - 2) / 2, rel=1e-3)
