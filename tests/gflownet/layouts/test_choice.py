import types
from unittest import mock

import jax
import numpy as np
import pytest

from jaxsched import Graph, InputError, functional
from jaxsched.gflownet.layouts import choice
from jaxsched.gflownet.layouts.dense import Dense
from jaxsched.gflownet.layouts.indexed import Indexed
from jaxsched.gflownet.layouts.sparse import Sparse
from jaxsched.problem.hardware import expand
from jaxsched.runtime import sharding
from jaxsched.solvers.interface import Job
from tests import oracles
from tests.helpers import SLOW_LINKS, schedule


def test_the_backend_decides_unless_the_environment_does(diamond, monkeypatch):
    assert type(choice.choose([diamond], 32)) is Sparse
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    assert choice.choose([diamond], 32) == Dense()
    monkeypatch.setenv("JAXSCHED_LAYOUT", "Sparse ")
    assert type(choice.choose([diamond], 32)) is Sparse
    monkeypatch.setenv("JAXSCHED_LAYOUT", "thick")
    with pytest.raises(InputError, match="JAXSCHED_LAYOUT must be one of dense, indexed, sparse"):
        choice.choose([diamond], 32)


def test_a_gpu_gathers_unless_it_trains(diamond, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert choice.choose([diamond], 32) == Indexed(8)
    star = Graph(dict.fromkeys(range(10), 1), [(op, 9) for op in range(9)])
    assert [choice.choose([diamond, star], ops).width for ops in (64, 128)] == [None, 32]
    assert choice.default_name(for_training=True) == "dense"


def test_a_large_graph_is_sparse_and_on_the_host_beside_any_accelerator(monkeypatch):
    edges = [(op, op + 20, 1) for op in range(1005)] + [(op, 1024, 2) for op in range(40)]
    graph = Graph({op: 1 + op % 3 for op in range(1025)}, edges)
    monkeypatch.setenv("JAXSCHED_LAYOUT", "dense")
    chips = mock.Mock(devices=np.array([types.SimpleNamespace(platform="tpu")]))
    small, large = (
        Job(g, expand(SLOW_LINKS, 4), all_devices=chips) for g in (Graph({0: 1}), graph)
    )
    assert (small.mesh, large.mesh) == (chips, sharding.host_mesh())
    assert (type(large.problem.graph.layout), large.problem.graph.relations) == (Sparse, None)
    assert functional.pad(graph).relations.shape == (1025, 1025)
    result = schedule(graph, sampler="random_list", samples=2, hardware=SLOW_LINKS)
    oracles.check_result(result, graph, SLOW_LINKS)
