import os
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
