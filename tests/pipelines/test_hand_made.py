"""The hand-made orders, against those that PyTorch itself works out."""

import types

import pytest
from torch.distributed.pipelining import schedules

from jaxsched.pipelines import hand_made, order, stages
from jaxsched.pipelines.replay import Replay


def pytorchs(name, homes, microbatches):
    ranks = max(homes) + 1
    own = [
        types.SimpleNamespace(
            stage_index=stage, num_stages=len(homes), group_size=ranks, group_rank=0, submod=None
        )
        for stage, home in enumerate(homes)
        if home == 0
    ]
    rows = schedules.get_schedule_class(name)(own, microbatches).pipeline_order
    return order.parse([list(map(str, rows[rank])) for rank in range(ranks)])


@pytest.mark.parametrize("microbatches", [2, 5, 8, 14])
@pytest.mark.parametrize(
    ("ranks", "laps", "placement"),
    [(4, 2, "v"), (3, 2, "v"), (4, 2, "interleaved"), (2, 3, "interleaved")],
)
def test_they_are_pytorchs(ranks, laps, placement, microbatches):
    homes = stages.place(ranks * laps, placement, ranks)
    found = hand_made.orders(homes, microbatches)
    assert found
    for name, ours in found.items():
        theirs = pytorchs(name, homes, microbatches)
        if name == "LoopedBFS":  # PyTorch takes the backwards' microbatches from the last
            ours, theirs = ([[one[:2] for one in row] for row in rows] for rows in (ours, theirs))
        assert ours == theirs


@pytest.mark.parametrize("microbatches", [1, 3, 9])
def test_with_a_stage_on_each_rank_they_are_whole_and_free_of_deadlock(microbatches):
    found = hand_made.orders(range(4), microbatches)
    assert set(found) == {"GPipe", "1F1B", "InterleavedZeroBubble"}
    for rows in found.values():
        assert order.parse(rows) == rows
        Replay(rows)
