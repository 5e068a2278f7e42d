import os
import subprocess
import sys

import jax
import pytest

from jaxsched.cli import runtime


@pytest.fixture(autouse=True)
def folder(graph_file, monkeypatch):
    monkeypatch.chdir(graph_file.parent)
    return graph_file.parent


def test_a_cache_that_others_can_write_to_is_not_used(folder, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    (folder / "jaxsched").mkdir()
    (folder / "jaxsched").chmod(0o777)
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    try:
        with pytest.warns(match="others can write"):
            runtime.enable_compilation_cache()
        assert jax.config.jax_compilation_cache_dir is None
    finally:
        jax.config.update("jax_compilation_cache_dir", before)


def test_a_run_from_the_cache_is_quiet_and_the_same(folder):
    environment = {**os.environ, "XDG_CACHE_HOME": str(folder)}
    del environment["JAX_COMPILATION_CACHE_DIR"]
    command = [sys.executable, "-m", "jaxsched", "schedule", "graph.json", "--sampler=list"]
    cold, warm = (
        subprocess.run(command, env=environment, capture_output=True, check=True) for _ in range(2)
    )
    assert list((folder / "jaxsched").glob("*.trace"))
    assert (warm.stdout, warm.stderr) == (cold.stdout, b"")
