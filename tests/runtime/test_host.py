import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import jaxsched
from jaxsched.runtime import host
from jaxsched.solvers.local_search import annealing
from tests.helpers import schedule

PROBE = """
import numpy as np
from jaxsched.runtime import host
from jaxsched.solvers.local_search import randomness

@host.compiled
def first(state):
    return randomness.uniform(state)
"""


def test_a_list_schedule_waits_for_no_compiler():
    code = "import sys, jaxsched as j; j.schedule(j.example_graph(), sampler='list')"
    code += "; print(*sys.modules)"
    assert "numba" not in subprocess.check_output([sys.executable, "-c", code], text=True).split()


@pytest.fixture
def run_a_copy(tmp_path):
    """Runs a compiled function in a copy of the package, and returns its value."""
    ignored = shutil.ignore_patterns("__pycache__", "*.npz")
    shutil.copytree(Path(jaxsched.__file__).parent, tmp_path / "jaxsched", ignore=ignored)
    (tmp_path / "jaxsched/probe.py").write_text(PROBE)

    def run(**variables):
        code = "from jaxsched import probe; print(probe.first(probe.randomness.stream(0)))"
        env = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | variables
        return float(subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=env))

    return run


@pytest.mark.slow
def test_stored_code_follows_a_change_to_a_function_that_it_calls(run_a_copy, tmp_path):
    before, source = run_a_copy(), tmp_path / "jaxsched/solvers/local_search/randomness.py"
    assert list(tmp_path.rglob("*first*.nbc"))
    source.write_text(source.read_text().replace("2.0**-32", "2.0**-33"))
    assert run_a_copy() == before / 2


@pytest.mark.slow
def test_it_compiles_where_no_folder_can_be_written(run_a_copy, tmp_path):
    blocked = tmp_path / "jaxsched/__pycache__"
    blocked.touch()  # a file in its place stops even root
    assert 0 < run_a_copy(XDG_CACHE_HOME=str(blocked), HOME=str(blocked)) < 1
    assert not list(tmp_path.rglob("*.nbc"))


def test_what_is_compiled_ahead_is_what_a_search_runs(graph):
    annealing.compile_ahead(lifetimes=True)
    schedule(graph, hardware=jaxsched.Hardware(bandwidth=1, lifetimes=True))
    codes = [code for (call, _), code in host._codes.items() if call is annealing._anneal]
    assert [len(code.dispatcher.signatures) for code in codes] == [1, 1]
    assert all(code.dispatcher.stats.cache_hits for code in codes)


@pytest.mark.slow
def test_code_whose_stored_form_is_damaged_is_compiled_again(tmp_path):
    code = "from jaxsched.runtime import host\n@host.compiled\ndef add(x): return x + 1\n"
    (tmp_path / "program.py").write_text(code + "print(add(1))")
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for _ in range(2):
        command = [sys.executable, tmp_path / "program.py"]
        assert subprocess.check_output(command, env=environment, text=True) == "2\n"
        assert [path.write_bytes(b"") for path in tmp_path.rglob("*.nb[ic]")]
