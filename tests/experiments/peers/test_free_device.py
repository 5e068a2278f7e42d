import numpy as np
import pytest

import jaxsched
from experiments.peers import free_device
from jaxsched import Graph, Hardware
from jaxsched.problem.schedule import count_hand_offs
from tests import oracles


def test_every_draw_has_list_schedulings_makespan(graph):
    listed = jaxsched.schedule(graph, 4, sampler="list").best
    for drawn in free_device.sample(graph, 4, samples=5, seed=0):
        assert oracles.makespan(graph, drawn.devices, Hardware()) == pytest.approx(listed.makespan)


def test_a_chain_stays_on_a_device_only_by_chance():
    chain = Graph({op: op % 3 for op in range(41)}, [(op, op + 1) for op in range(40)])
    drawn = free_device.sample(chain, 4, samples=50, seed=0)
    assert np.mean([count_hand_offs(chain, one.devices) for one in drawn]) == pytest.approx(
        30, abs=2
    )
