import jax
import jax.numpy as jnp
import numpy as np

from jaxsched.gflownet.sampling import categorical


def test_masked_entropy_has_finite_gradients():
    mask = jnp.array([True, False, True])
    gradient = jax.grad(lambda logits: categorical.score(logits, mask, jnp.int32(0))[1])
    assert np.isfinite(gradient(jnp.array([1.0, 2.0, 300.0]))).all()
