import gc
import importlib.metadata
import os
import signal
import tempfile

# Tracing and compiling dominate these tests. So workers and child processes share one fresh cache
# of both, and XLA skips optimisations that only pay off in long runs.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jaxsched-tests-")
    os.environ["XDG_CACHE_HOME"] = _cache.name
os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
_flags = "--xla_backend_optimization_level=0"
if importlib.metadata.version("jaxlib").startswith("0.10."):  # a flag that XLA lacks is fatal
    _flags += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    _flags += " --xla_cpu_opt_preset=CPU_OPT_PRESET_FAST_COMPILE"
os.environ.setdefault("XLA_FLAGS", _flags)
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ.pop("JAXSCHED_LAYOUT", None)
# Idle BLAS threads would spin on the other worker's core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(100_000)  # tracing makes objects by the million, and few of them are garbage
# A run in the background or under nohup ignores these, and so would the children that tests stop.
signal.signal(signal.SIGINT, signal.default_int_handler)
if os.name == "posix":
    signal.signal(signal.SIGHUP, signal.SIG_DFL)

import hypothesis
import jax
import numpy as np
import pytest

import jaxsched
from jaxsched.gflownet.datasets.families import random_graph

jaxsched.enable_cache()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)  # for the tests' own programs
hypothesis.settings.register_profile(
    "quick",
    max_examples=25,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("quick")


@pytest.fixture(params=["sparse", "dense"])
def layout(request, monkeypatch):
    monkeypatch.setenv("JAXSCHED_LAYOUT", request.param)
    return request.param


@pytest.fixture(params=["sparse", "dense", "indexed"])
def any_layout(request, monkeypatch):
    """Also the form that `dense` takes on a GPU."""
    monkeypatch.setenv("JAXSCHED_LAYOUT", request.param)
    return request.param


@pytest.fixture(scope="session")
def graph():
    """Small enough for the first bucket, which most tests share."""
    return random_graph("layered", 24, np.random.default_rng(5))


@pytest.fixture(scope="session")
def diamond():
    edges = [("a", "b", 4), ("a", "c", 2), ("b", "d", 2), ("c", "d", 6)]
    return jaxsched.Graph({"a": 1, "b": 3, "c": 2, "d": 1}, edges)


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        path = tmp_path / "no-extension"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return jaxsched.load_graph(path, **options)

    return load


@pytest.fixture
def graph_file(graph, tmp_path):
    jaxsched.save_graph(graph, tmp_path / "graph.json")
    return tmp_path / "graph.json"
