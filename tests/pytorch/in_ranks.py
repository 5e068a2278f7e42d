"""Runs a test in each of two ranks, with plans and models to run there."""

import functools
import importlib
import inspect

import numpy as np
import torch
import torch.distributed as dist
from torch import nn
from torch.testing import assert_close

from jaxsched import Hardware
from jaxsched.pipelines import layers, replay, stages
from jaxsched.pipelines import plan as plans
from jaxsched.pipelines.costs import Cuts
from jaxsched.pipelines.order import StageAction
from jaxsched.pytorch.running import shards
from tests.pytorch.models import WIDTH

MICROBATCHES = 3


def in_ranks(function):
    """Makes a test of a function that each rank runs."""

    def test(on_two_ranks, **arguments):
        on_two_ranks(
            functools.partial(run_case, function.__module__, function.__name__, **arguments)
        )

    CASES[function.__name__] = function
    fixture = inspect.Parameter("on_two_ranks", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    test.__signature__ = inspect.Signature(
        [fixture, *inspect.signature(function).parameters.values()]
    )
    return test


def run_case(module, name, **arguments):
    importlib.import_module(module)  # which fills `CASES` in this process
    torch.manual_seed(arguments.get("seed", 0))
    CASES[name](**arguments)


CASES = {}


def random_plan(names, rng, laps=None, recomputes=0.2, splits=0.7, **columns):
    """Any cuts, in a loop or a V, with the actions in any order that does not deadlock."""
    count = 2 * int(laps or rng.integers(1, 3))
    homes = stages.place(count, rng.choice(["v", "interleaved"]), 2)
    inner = np.sort(rng.choice(range(1, len(names)), count - 1, replace=False))
    counts = np.diff([0, *inner, len(names)])
    recomputed = rng.random(len(names)) < recomputes
    is_whole = np.logical_or.reduceat(recomputed, [0, *inner])
    left = [
        StageAction(stage, kind, k)
        for stage in range(count)
        for k in range(MICROBATCHES)
        for kind in ("FB" if is_whole[stage] or rng.random() > splits else "FIW")
    ]
    done, rows = set(), [[], []]
    while left:
        earlier = {
            a: [a._replace(microbatch=a.microbatch - 1)] * (a.kind == "F" and a.microbatch > 0)
            for a in left
        }
        ready = [a for a in left if done.issuperset(replay.needs(a, count) + earlier[a])]
        left.remove(action := ready[rng.integers(len(ready))])
        done.add(action._replace(kind=action.kind.replace("B", "I")))
        rows[homes[action.stage]].append(action)
    table = layers.load([{"name": n, "forward": 1, "backward": 1, **columns} for n in names])
    return plans.make(table, Hardware(), Cuts.single(counts, recomputed), replay.Replay(rows), "")


def plan_for(model, seed=0, **options):
    names = list(map(str, range(len(model))))
    return random_plan(
        names, np.random.default_rng(seed), **{"laps": 1, "recomputes": 0, **options}
    )


def assert_same_gradients(rank, plain):
    theirs = dict(plain.named_parameters(remove_duplicate=False))
    for name, weight in rank.modules.named_parameters(remove_duplicate=False):
        assert_close(
            shards.whole(weight.grad),
            theirs[name].grad,
            msg=lambda text, name=name: f"{name}: {text}",
        )


def whole_state(rank):
    states = [None, None]
    dist.all_gather_object(states, rank.modules.state_dict())
    return states[0] | states[1]


def linears(count=4):
    return nn.Sequential(*(nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.Tanh()) for _ in range(count)))


def batch(rows=6):
    return torch.randn(2, rows, WIDTH)
