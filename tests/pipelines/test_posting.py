import collections
import dataclasses
import graphlib

import numpy as np
import pytest
from torch.distributed.pipelining import schedules

import jaxsched
from jaxsched import Hardware
from jaxsched.pipelines import order
from jaxsched.pipelines import plan as plans
from tests.pytorch.in_ranks import random_plan

LINKS = Hardware(latency=0.2, bandwidth=1)


def queued(plan, rows, by_pair):
    """Replays posted rows as a graph of what waits for what. It raises if that has a circle."""
    layers, lasts, waits = (
        {row["name"]: row for row in plan.layers},
        {},
        collections.defaultdict(list),
    )
    for rank, row in enumerate(rows):
        before, queues = [], {}
        for stage, kind, batch in row:
            if kind in "FB":
                node, column = (stage, kind, batch), {"F": "forward", "B": "backward"}[kind]
                lasts[node] = sum(layers[name][column] for name in plan.stages[stage])
                link = "link", stage - (kind == "F"), kind, batch
                waits[node], before = before + [link] * (link in lasts), [node]
                continue
            cut = stage - (kind in ("RECV_F", "SEND_B"))
            node, peer = ("link", cut, kind[-1], batch), sum(plan.devices[cut : cut + 2]) - rank
            lasts[node] = LINKS.latency + layers[plan.stages[cut][-1]]["size"]
            waits[node] += before + queues.get(peer * by_pair, [])
            queues[peer * by_pair] = [node]
    ends = {}
    for node in graphlib.TopologicalSorter(waits).static_order():
        ends[node] = max((ends[other] for other in waits[node]), default=0) + lasts[node]
    return max(ends.values())


@pytest.mark.parametrize("seed", range(6))
def test_the_queued_time_is_a_replays_and_pytorchs_posting_is_pytorchs(seed):
    plan = random_plan(
        list("abcdef"), np.random.default_rng(seed), recomputes=0, splits=0, size=1.5
    )
    plan = dataclasses.replace(plan, hardware=LINKS)
    ours, theirs = (plans.posted(plan, by_pytorch=flag) for flag in (False, True))
    for posted in (ours, theirs):
        assert posted.makespan == pytest.approx(queued(plan, posted.order, by_pair=False))
        assert order.parse(posted.order) == order.parse(plan.order)
    actions = {n: list(map(schedules._Action.from_str, row)) for n, row in enumerate(plan.order)}
    expected = schedules._add_send_recv(actions, plan.devices.__getitem__, len(plan.stages))
    assert order.dumps(theirs.order) == order.dumps(list(expected.values()))


def test_a_plan_that_leans_on_crowded_links_is_passed_over(tmp_path):
    sizes = [4, 4, 4, 2, 2, 2, 1, 1, 1]
    rows = [{"name": str(n), "forward": 1, "backward": 2, "size": s} for n, s in enumerate(sizes)]
    best = jaxsched.plan_pipeline(rows, 4, microbatches=8, hardware=LINKS)
    assert min(one.makespan for one in best.alternatives) < best.makespan
    times = [queued(one, plans.posted(one).order, False) for one in (best, *best.alternatives)]
    assert best.queued_makespan == pytest.approx(min(times))
    assert best.makespan <= queued(best, plans.posted(best).order, by_pair=True) <= times[0]
    jaxsched.save_result(best, tmp_path / "step.csv", "torch_comms")
    assert (tmp_path / "step.csv").read_text().startswith("0F0,0SEND_F0,")
