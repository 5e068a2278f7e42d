import threading

import numpy as np
import pytest

import jaxsched
from jaxsched.gflownet.datasets import networks
from jaxsched.problem.hardware import expand
from jaxsched.runtime import batching, host, kernels, sharding, trees
from jaxsched.search import hedging
from jaxsched.solvers import auto
from jaxsched.solvers.bands import rounds
from jaxsched.solvers.heuristics import heft, list_scheduling
from jaxsched.solvers.interface import Job, Request
from jaxsched.solvers.local_search import effort
from jaxsched.solvers.local_search.annealing import Annealing
from jaxsched.solvers.time_limit import TimeLimit
from tests import oracles
from tests.helpers import SLOW_LINKS, schedule

LONG = networks.training_step(400, np.random.default_rng(0))


class Timer:
    """A clock that only work moves: list scheduling and HEFT, a round, and a stride."""

    def __init__(self, monkeypatch, seconds_a_round):
        self.now, self.rounds, self.passes = 0.0, 0, 0
        searches = "solvers.local_search.effort", "solvers.local_search.stopping"
        for module in ("solvers.time_limit", "runtime.batching", *searches):
            monkeypatch.setattr(f"jaxsched.{module}.time", self)
        run, refine = kernels.Call.run, Annealing.advance

        def timed_call(call):
            self.rounds += call.kernel is rounds.advance
            self.now += seconds_a_round * (call.kernel is rounds.advance)
            return run(call)

        def timed_passes(chain, work, progress):
            self.now, self.passes = self.now + 0.02 * bool(work), self.passes + bool(work)
            return refine(chain, work, progress)

        monkeypatch.setattr(kernels.Call, "run", timed_call)
        monkeypatch.setattr(Annealing, "advance", timed_passes)
        monkeypatch.setattr(host, "cores", lambda: 2)
        monkeypatch.setattr(kernels, "compile_together", self.taking(100, kernels.compile_together))
        for method in (list_scheduling, heft):
            monkeypatch.setattr(method, "sample", self.taking(1, method.sample))

    def taking(self, seconds, function):
        def timed(*arguments):
            self.now += seconds
            return function(*arguments)

        return timed

    def monotonic(self):
        return self.now


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limit", "seconds_a_round", "expected_rounds", "sources"),
    [
        (20, 0.3, 13, {"list", "heft", "gflownet", "refined"}),
        (20, 3, 1, {"list", "heft", "refined"}),  # the policy gives up once it knows its pace
        (8, 0.3, 0, {"list", "heft", "refined"}),
        (3, 0.3, 0, {"list", "refined"}),
    ],
)
def test_stages_that_do_not_fit_a_limit_are_left_out(
    limit, seconds_a_round, expected_rounds, sources, monkeypatch
):
    timer = Timer(monkeypatch, seconds_a_round)
    result = schedule(LONG, 3, hardware=SLOW_LINKS, time_limit=limit)
    assert 0.8 * limit < timer.now - 100 <= limit  # compiling does not count
    assert timer.rounds == expected_rounds
    assert {found.source for found in result.candidates} - {"one_device"} == sources
    assert timer.passes > 0
    oracles.check_result(result, LONG, SLOW_LINKS)


def test_with_no_time_at_all_there_is_still_a_list_schedule(monkeypatch):
    timer = Timer(monkeypatch, 1)
    assert schedule(LONG, 3, hardware=SLOW_LINKS, time_limit=0.01).best.source == "list"
    assert timer.now == 1


@pytest.mark.parametrize(
    ("owner", "stage"),
    [
        (heft, "sample"),
        (kernels, "compile_together"),
        (kernels.Loop, "run"),
        (effort, "improve"),
        (effort, "remove_hand_offs"),
        (hedging, "hedge"),
    ],
)
def test_ctrl_c_at_any_stage_keeps_what_came_before(owner, stage, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    listed = schedule(LONG, 3, hardware=SLOW_LINKS, sampler="list").best
    monkeypatch.setattr(owner, stage, interrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        schedule(LONG, 3, hardware=SLOW_LINKS, hedge=True)
    assert isinstance(caught.value, jaxsched.Interrupted)
    oracles.check_result(caught.value.result, LONG, SLOW_LINKS)
    assert caught.value.result.best.makespan <= listed.makespan
    assert (caught.value.result.best.source == "refined") == (
        stage in ("remove_hand_offs", "hedge")
    )


@pytest.mark.parametrize(("is_cpu", "drawn"), [(True, 256), (False, 16_384)])
def test_a_call_fills_the_devices_lanes(graph, is_cpu, drawn, monkeypatch):
    monkeypatch.setattr(sharding, "is_cpu", lambda _: is_cpu)
    job = Job(graph, expand(SLOW_LINKS, 4))
    (sampling,) = auto._samplings(job, Request(1000, 0), TimeLimit(None))
    work = sampling.batcher(sampling.lanes)
    assert work.size * work.first_call().static["block"] == drawn


@pytest.mark.parametrize(("is_cpu", "chains"), [(True, 0), (False, 2)])
def test_the_host_searches_while_an_accelerator_samples(graph, is_cpu, chains, monkeypatch):
    job, request = Job(graph, expand(SLOW_LINKS, 4)), Request(64, 0)
    start, searched, advance = list_scheduling.nominal(job), threading.Event(), Annealing.advance

    def noted(chain, work, progress):
        if work:
            searched.set()
        return advance(chain, work, progress)

    def sampling(*_):
        assert is_cpu or searched.wait(60)
        yield start

    monkeypatch.setattr(sharding, "is_cpu", lambda _: is_cpu)
    monkeypatch.setattr(kernels, "compile_together", lambda _: None)
    monkeypatch.setattr(Annealing, "advance", noted)
    monkeypatch.setattr(batching, "stream", sampling)
    found = trees.concatenate(list(auto._samples(job, start, request, TimeLimit(None))))
    assert np.sum(found.makespan < start.makespan[0]) == chains
