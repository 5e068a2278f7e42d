import os
import subprocess
import sys

import pytest


@pytest.fixture(autouse=True)
def folder(graph_file, monkeypatch):
    monkeypatch.chdir(graph_file.parent)
    return graph_file.parent


@pytest.mark.slow
def test_a_run_from_the_cache_is_quiet_and_the_same(folder):
    environment = {**os.environ, "XDG_CACHE_HOME": str(folder)}
    del environment["XLA_FLAGS"]  # so that it compiles as a user's small job does
    command = [sys.executable, "-m", "jaxsched", "schedule", "graph.json"]
    command += ["--samples=32"]
    cold, warm = (
        subprocess.run(command, env=environment, capture_output=True, check=True) for _ in range(2)
    )
    assert list((folder / "jaxsched").glob("*.trace"))
    assert (warm.stdout, warm.stderr) == (cold.stdout, b"")
    entries = {path: path.read_bytes() for path in (folder / "jaxsched").glob("*-cache")}
    for path, content in entries.items():
        path.write_bytes(content[: len(content) // 2])
    healed = subprocess.run(command, env=environment, capture_output=True, check=True)
    assert entries and (healed.stdout, healed.stderr) == (cold.stdout, b"")
    assert all(path.stat().st_size > 0.9 * len(content) for path, content in entries.items())
