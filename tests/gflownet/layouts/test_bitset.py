import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsched.gflownet.layouts import bitset
from jaxsched.gflownet.layouts.dense import Dense
from jaxsched.gflownet.layouts.sparse import Sparse


@pytest.mark.parametrize("kind", [Sparse(1), Dense()])
@given(st.sets(st.integers(0, 95), min_size=1))
def test_bitsets_list_their_members(kind, members):
    mask = np.isin(np.arange(96), list(members))
    words = jax.jit(bitset.pack)(mask)
    assert bitset.count(kind, words) == len(members)
    assert jax.jit(bitset.select)(kind, words, np.arange(96)).tolist()[: len(members)] == sorted(
        members
    )
