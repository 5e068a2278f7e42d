import itertools
import shlex
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsched
from jaxsched import Schedule, ServerTarget, TargetError
from jaxsched.search.targets import hand_offs
from tests import oracles
from tests.helpers import random_case

# Answers with its count of requests, and misbehaves as each one's `source` says.
PROGRAM = """if True:
    import json, sys, time
    print("loading the model")
    for count, line in enumerate(sys.stdin, 1):
        source = json.loads(line)["source"]
        time.sleep(60 * (source == "hang"))
        assert source != "crash", "no board"
        print("error: too large" if source == "decline" else count, flush=True)"""


def request(source=""):
    return Schedule([["a" * 100_000]], 1.0, 1.0, source=source)  # more than a pipe holds


@pytest.mark.parametrize(
    ("source", "message", "next_count"),
    [("hang", "no answer in 2 s", 1), ("crash", "no board", 1), ("decline", "too large", 4)],
)
def test_it_starts_once_and_again_after_a_hang_or_a_crash(source, message, next_count):
    with ServerTarget(shlex.join([sys.executable, "-c", PROGRAM]), timeout=2) as target:
        assert [target(request()), target(request())] == [1, 2]
        with pytest.raises(TargetError, match=message):
            target(request(source))
        assert target(request()) == next_count


def test_the_example_measures_a_search_and_a_stored_result(diamond):
    example = Path(__file__).parents[3] / "examples/serve.py"
    with ServerTarget(shlex.join([sys.executable, str(example)])) as target:
        options = {"sampler": "random_list", "samples": 32, "search": "top_k", "budget": 2}
        result = jaxsched.schedule(diamond, 2, target=target, **options)
        scores = jaxsched.evaluate(result, target, budget=2)
    assert result.best.measured > 0.003 and scores["measured"] >= scores["fastest"] > 0.003


@given(oracles.graphs(), st.integers(0, 9))
def test_runs_are_cut_at_the_hand_offs_and_nowhere_else(graph, seed):
    chains, dag = random_case(graph, (3, jaxsched.Hardware()), seed).chains, graph.to_networkx()
    home = {op: number for number, chain in enumerate(chains) for op in chain}
    sent = {
        (a, b, home[a], home[b], size)
        for a, b, size in dag.edges(data="size")
        if home[a] != home[b]
    }
    described = hand_offs.describe(graph, chains)
    assert {tuple(transfer.values()) for transfer in described["transfers"]} == sent
    senders, receivers = ({edge[end] for edge in sent} for end in (0, 1))
    for chain, runs in zip(chains, described["runs"], strict=True):
        assert [op for run in runs for op in run] == chain
        cuts = [b for a, b in itertools.pairwise(chain) if a in senders or b in receivers]
        assert [run[0] for run in runs[1:]] == cuts
