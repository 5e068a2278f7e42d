import pytest
from ortools.sat.python import cp_model

from jaxsched import Hardware, pipeline_graph
from jaxsched.problem.hardware import expand
from jaxsched.solvers.cpsat import model as cpsat_model
from tests.helpers import SLOW_LINKS, schedule

PIPELINE = pipeline_graph([1, 2, 1.5], 1, 0.7, microbatches=3, activation_memory=1)


@pytest.mark.parametrize(
    "hardware", [Hardware(), SLOW_LINKS, Hardware(0.1, overhead=0.3), Hardware(0.2, memory=2)]
)
def test_the_hint_is_a_whole_solution(graph, hardware):
    graph = PIPELINE if hardware.memory == 2 else graph
    listed, machine = (
        schedule(graph, 3, hardware=hardware, sampler="list").best,
        expand(hardware, 3),
    )
    model, times = cp_model.CpModel(), cpsat_model.round_down(graph, machine, listed.makespan)
    variables = cpsat_model.constrain(model, graph, machine, times)
    cpsat_model.hint(model, variables, graph, times, listed.devices)
    assert sorted(model.proto.solution_hint.vars) == list(range(len(model.proto.variables)))
    solver = cp_model.CpSolver()
    solver.parameters.fix_variables_to_their_hinted_value = True
    solver.parameters.catch_sigint_signal = False  # or it would leave Python without its handler
    assert solver.solve(model) == cp_model.OPTIMAL
    assert solver.objective_value * times.tick == pytest.approx(listed.makespan, rel=1e-4)
