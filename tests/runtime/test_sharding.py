import os
import subprocess
import sys

import numpy as np
import pytest

from tests import sharded_run


@pytest.mark.slow
def test_eight_devices_match_one_on_batches_that_do_not_divide(tmp_path, layout):
    command = [sys.executable, sharded_run.__file__, tmp_path / "eight.npz"]
    subprocess.run(command, env={**os.environ, "JAX_NUM_CPU_DEVICES": "8"}, check=True)
    one, eight = sharded_run.compute(), np.load(tmp_path / "eight.npz")
    assert (one["devices"], eight["devices"]) == (1, 8)
    assert one["samples"] == eight["samples"]
    assert np.abs(one["gradients"]).max() > 1e-3
    for name in ("loss", "speedup", "gradient_norm", "gradients", "sweep"):
        np.testing.assert_allclose(eight[name], one[name], rtol=1e-3, atol=1e-5)
