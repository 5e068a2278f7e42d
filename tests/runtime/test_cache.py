import os
import subprocess
import sys

import jax
import pytest

import jaxsched


def test_a_cache_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (tmp_path / "jaxsched").mkdir()
    (tmp_path / "jaxsched").chmod(0o777)
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    try:
        with pytest.warns(match="others can write"):
            jaxsched.enable_cache()
        assert jax.config.jax_compilation_cache_dir is None
    finally:
        jax.config.update("jax_compilation_cache_dir", before)


def test_old_entries_and_traces_go_and_other_files_stay(tmp_path):
    folder = tmp_path / "jaxsched"
    folder.mkdir(mode=0o700)
    for name in ("unstamped-cache", "notes.txt"):
        (folder / name).write_bytes(b"cut sh")
    code = """
import jaxsched
from jaxsched.runtime import kernels, sharding
import numpy as np
jaxsched.enable_cache(max_bytes=12_000)
for size in range(1, 12):
    kernels.Kernel(lambda values, *, mesh: 2 * values)(np.ones(size), mesh=sharding.default_mesh())
"""
    environment = {**os.environ, "XDG_CACHE_HOME": str(tmp_path), "XLA_FLAGS": ""}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    run = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert (run.returncode, run.stderr) == (0, b"")
    assert 0 < len(list(folder.glob("*.trace-cache"))) < 11
    assert 6_000 < sum(entry.stat().st_size for entry in folder.glob("*-cache")) <= 12_000
    assert (folder / "notes.txt").exists() and not (folder / "unstamped-cache").exists()
