import os
import subprocess
import sys
import zlib

import jax
import pytest

import jaxsched
from jaxsched.runtime import cache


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


def test_the_least_recently_used_entries_go_and_other_files_stay(tmp_path):
    content = zlib.compress(os.urandom(1000))
    for age, name in enumerate(["new-cache", "middle.trace", "old-cache", "notes.txt"]):
        (tmp_path / name).write_bytes(content)
        os.utime(tmp_path / name, (1000 - age, 10))
    cache.tidy(tmp_path, max_bytes=2 * len(content))
    left = {path.name for path in tmp_path.iterdir()}
    assert left == {"new-cache", "middle.trace", "notes.txt", "checked"}


@pytest.mark.slow
def test_it_is_a_good_guest(tmp_path):
    code = """if True:
        import logging, os, pathlib, jax, jaxsched
        jaxsched.enable_cache()
        assert logging.getLogger("jax").isEnabledFor(logging.WARNING)
        folder, graph = pathlib.Path(os.environ["XDG_CACHE_HOME"]), jaxsched.Graph({0: 1, 1: 2})
        jaxsched.schedule(graph, sampler="random_list", samples=2)
        kept = set(folder.rglob("*-cache"))
        jax.jit(lambda x: x * 7)(1.0)
        assert kept and set(folder.rglob("*-cache")) == kept
        if not os.fork():
            try:
                jaxsched.schedule(graph)
            except jaxsched.InputError as error:
                print(error, flush=True)
            os._exit(0)
        os.wait()"""
    for _ in ("compiles", "loads"):
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
        done = subprocess.run(
            [sys.executable, "-c", code],
            env=environment,
            capture_output=True,
            text=True,
            check=True,
        )
        assert '"spawn"' in done.stdout and "cpu_aot_loader" not in done.stderr
