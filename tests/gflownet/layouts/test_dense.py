"""What an accelerator is given, before any compiler has changed it."""

import re

import jax.extend
import numpy as np
import pytest

from experiments.compilers import hlo, workloads
from jaxsched import Hardware, ModelConfig, TrainConfig
from jaxsched.gflownet.layouts.dense import Dense
from jaxsched.gflownet.layouts.interface import ALL
from jaxsched.problem.hardware import expand
from jaxsched.runtime import sharding
from jaxsched.solvers.interface import Job


def primitives(jaxpr):
    """Yields each primitive's name, with those of the loops and branches around it."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        yield (name,)
        around = (name,) if name in ("scan", "while", "cond") else ()
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from ((*around, *path) for path in primitives(inner))


def trace(workload):
    return workloads.trace(workload.batcher(workload.scale).first_call())


def check_lowering(traced):
    for platform in ("tpu", "cuda"):
        module = re.sub(r"#loc.*", "", traced.lower(lowering_platforms=(platform,)).as_text())
        assert "stablehlo.while" in module
        assert not re.findall(r"[<x]f64>|callback|infeed|outfeed|\.(?:send|recv)|_host", module)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sampling", "simulation", "noisy list"])
def test_no_pass_over_the_ops_has_a_branch_or_a_loop_of_unknown_length(graph, name, any_layout):
    traced = trace(workloads.SCHEDULING[name](Job(graph, expand(Hardware(bandwidth=1), 4))))
    free = {path for path in primitives(traced.jaxpr) if path[-1] in ("while", "cond")}
    assert bool(free) == (any_layout == "sparse")
    if any_layout != "sparse":
        check_lowering(traced)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "loss"),
    [("cached", "variance"), ("cached", "ppo"), ("stepwise", "trajectory_balance")],
)
def test_nor_has_training(kind, loss, monkeypatch):
    monkeypatch.setenv("JAXSCHED_LAYOUT", "dense")
    config = TrainConfig(model=ModelConfig(kind, layers=1), loss=loss, max_ops=20, num_devices=4)
    traced = trace(workloads.training(config, sharding.default_mesh()))
    assert not {path[-1] for path in primitives(traced.jaxpr)} & {"while", "cond"}
    check_lowering(traced)


@pytest.mark.slow
def test_the_sampling_step_has_no_gather_or_scatter(graph, layout):
    traced = trace(workloads.sampling(Job(graph, expand(Hardware(bandwidth=1), 4))))
    program = hlo.parse(traced.lower().compile().as_text())
    assert bool(program.count("gather", "scatter")) == (layout == "sparse")


@pytest.mark.parametrize("dtype", [np.float32, np.int32, np.uint32, bool])
def test_a_lookup_is_exact(dtype):
    rng = np.random.default_rng(0)
    table = (rng.random((9, 9)) * 2**31 * (rng.random((9, 9)) < 0.7)).astype(dtype)
    some, one = np.array([3, 0, 3, 8]), np.int32(5)
    for index in [(one,), (some,), (one, some), (some, one), (ALL, one), (some, ALL), (ALL, ALL)]:
        np.testing.assert_array_equal(Dense().take(table, *index), table[index], strict=True)
    for columns in (2, 9):  # a long table is read in parts
        table, some = np.resize(table, (160, columns)), np.array([0, 31, 32, 63, 64, 130, 159])
        np.testing.assert_array_equal(Dense().take(table, some), table[some], strict=True)
