import json

import chex
import numpy as np
import pytest

from jaxsched import InputError
from jaxsched.training import weights


@pytest.mark.parametrize("damage", ["cut", "flipped", "missing", "nan", "later"])
def test_damaged_weights_are_refused(damage, tmp_path):
    path, content = tmp_path / "bad.npz", bytearray(weights.SHIPPED.read_bytes())
    arrays = dict(np.load(weights.SHIPPED))
    if damage in ("cut", "flipped"):
        content[len(content) // 2] ^= 1
        path.write_bytes(content[:1000] if damage == "cut" else content)
    else:
        changes = {
            "missing": {"gains/bias": np.zeros(0)},
            "nan": {"gains/bias": arrays["gains/bias"] * np.nan},
            "later": {"header": json.dumps({"format_version": 99})},
        }
        np.savez(path, **arrays | changes[damage])
    with pytest.raises(
        InputError, match=r"bad\.npz: the checkpoint (is damaged|has format version 99)"
    ):
        weights.load(path)


def test_the_shipped_weights_are_small_and_whole():
    chex.assert_trees_all_equal(weights.load(weights.SHIPPED), weights.load())
    assert weights.SHIPPED.stat().st_size < 3e6
