import jax
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsched.gflownet import environment
from jaxsched.problem import schedule
from jaxsched.solvers import simulation
from tests import oracles
from tests.helpers import random_case

reset, step = jax.jit(environment.reset), jax.jit(environment.step)


@given(oracles.graphs(), oracles.machines(), st.integers(0, 99))
def test_all_three_simulators_agree_with_the_oracle(any_layout, graph, machine, seed):
    job, chains, plans, unit = random_case(graph, machine, seed)
    expected = oracles.start_times(graph, chains, machine[1])
    times = schedule.timeline(graph, job.machine, chains)
    assert list(zip(times.start, times.finish, strict=True)) == list(expected.values())

    close = pytest.approx(times.finish.max(), rel=1e-5)
    assert simulation.simulate(job.problem, plans, mesh=job.mesh)[0] * unit == close
    assert simulation.cross_makespans(job, plans, job.nominal)[0, 0] * unit == close
    state = reset(job.problem)
    for op, device in zip(plans.order[0], plans.device[0], strict=True):  # padding ops too
        state = step(job.problem, state, op, device)
    assert environment.makespan(job.problem, state) * unit == close
