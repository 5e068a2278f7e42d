import jax
import numpy as np

from jaxsched.gflownet import topoformer


def test_attention_matches_a_plain_version_with_empty_rows():
    rng = np.random.default_rng(0)
    query, key, value = rng.normal(size=(3, 6, 7, 2, 4)).astype(np.float32)
    relations = rng.integers(8, size=(6, 6)).astype(np.int8)
    expected = np.zeros_like(value)
    for row, mask, head in np.ndindex(6, 7, 2):
        if (seen := relations[row] == mask).any():
            weight = np.exp(key[seen, mask, head] @ query[row, mask, head] / 2)
            expected[row, mask, head] = weight @ value[seen, mask, head] / weight.sum()
    actual = jax.jit(topoformer.masked_attention)(query, key, value, relations)
    np.testing.assert_allclose(actual, expected, atol=1e-5)
