import pytest

from jaxsched.gflownet.policies import weights
from jaxsched.solvers import ppo as ppo_sampler
from tests import oracles
from tests.helpers import schedule


@pytest.mark.slow
def test_ppo_trains_on_the_spot_or_reads_a_checkpoint(graph, monkeypatch):
    monkeypatch.setattr(ppo_sampler, "_STEPS", 2)
    monkeypatch.setattr(ppo_sampler, "_TRAJECTORIES", 8)
    for checkpoint in (None, weights.SHIPPED):
        result = schedule(graph, sampler="ppo", checkpoint=checkpoint)
        oracles.check_result(result, graph)
        assert {candidate.source for candidate in result.candidates} == {"ppo"}
