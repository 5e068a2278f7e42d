from tests.helpers import SLOW_LINKS, schedule


def test_brkga_improves_with_generations(graph):
    early, late = (
        schedule(graph, sampler="brkga", samples=n, hardware=SLOW_LINKS) for n in (1, 500)
    )
    assert late.candidates[50].makespan < early.candidates[50].makespan
