"""The hand-made orders that PyTorch ships.

Each is written as one rank's moves, such as "F" on its second stage. `numbered` then counts the
microbatches.
"""

import collections
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence

from jaxsched.pipelines import stages
from jaxsched.pipelines.order import Order, StageAction

Move = tuple[str, int | None]  # a kind, and a lap of the rank; a "W" without one is the oldest
Moves = Callable[[int, int, int], Iterable[Move]]  # of the rank, the ranks and the microbatches
F0, F1, I0, I1, W0, W1, B0, B1 = ((kind, lap) for kind in "FIWB" for lap in (0, 1))
W = ("W", None)


def orders(homes: Sequence[int], microbatches: int) -> dict[str, Order]:
    """Returns the order of each of `rules`."""
    found = rules(homes, microbatches)
    return {name: numbered(rule, homes, microbatches) for name, rule in found.items()}


def rules(homes: Sequence[int], microbatches: int) -> dict[str, Moves]:
    """Returns those that suit a placement and this many microbatches, by PyTorch's names.

    Those that tend to be faster come first.
    """
    devices = max(homes) + 1
    laps, found = len(homes) // devices, dict[str, Moves]()
    if stages.is_placed(homes, "interleaved"):
        if laps == 1 or microbatches % max(microbatches // devices, 1) == 0:
            name = "Interleaved1F1B" if laps > 1 else "1F1B"
            found[name] = functools.partial(_alternating, laps, False)
            found["InterleavedZeroBubble"] = functools.partial(_alternating, laps, True)
        found["LoopedBFS" if laps > 1 else "GPipe"] = functools.partial(_breadth_first, laps)
    elif laps == 2 and stages.is_placed(homes, "v"):
        found["ZBVZeroBubble"] = _zero_bubble_v
        if microbatches >= len(homes):
            found["DualPipeV"] = _dual_pipe_v
    return found


def one_forward_one_backward(homes: Sequence[int], microbatches: int) -> Order:
    """Returns 1F1B for any placement.

    Where the interleaved form does not apply, it runs as if each stage had a device, and merges the
    stages of a device by their ticks.
    """
    devices = max(homes) + 1
    laps = len(homes) // devices
    if stages.is_placed(homes, "interleaved") and (laps == 1 or microbatches % devices == 0):
        return numbered(functools.partial(_alternating, laps, False), homes, microbatches)
    ticks: list[list[tuple[int, StageAction]]] = [[] for _ in range(devices)]
    for stage, home in enumerate(homes):
        for k in range(microbatches):
            ticks[home].append((stage + 2 * k, StageAction(stage, "F", k)))
            ticks[home].append((2 * len(homes) - 1 - stage + 2 * k, StageAction(stage, "B", k)))
    return [[action for _, action in sorted(row, key=lambda entry: entry[0])] for row in ticks]


def one_at_a_time(homes: Sequence[int], microbatches: int) -> Order:
    """Returns the order that needs the least memory."""
    laps = range(len(homes) // (max(homes) + 1))
    moves = [*(("F", lap) for lap in laps), *(("B", lap) for lap in reversed(laps))]
    return numbered(lambda *_: moves * microbatches, homes, microbatches)


def _breadth_first(laps: int, rank: int, ranks: int, count: int) -> Sequence[Move]:
    """GPipe (Huang et al., 2019), and its looped form (Lamy-Poirier, 2023)."""
    forwards = [("F", lap) for lap in range(laps) for _ in range(count)]
    return [*forwards, *(("B", lap) for _, lap in reversed(forwards))]


def _alternating(laps: int, is_split: bool, rank: int, ranks: int, count: int) -> Iterator[Move]:
    """1F1B and its interleaved form (Narayanan et al., 2021), or ZB-H1 (Qi et al., 2024).

    Microbatches go through a rank's stages in groups. ZB-H1 has rank r put off r weight gradients.
    """
    group, later, total = count // max(count // ranks, 1), ranks - 1 - rank, laps * count
    warm_up = (laps - 1) * group + later * (1 if is_split or laps == 1 else 2)
    yield from (("F", turn // group % laps) for turn in range(min(warm_up, total)))
    for turn in range(total):
        if turn + warm_up < total:
            yield "F", (turn + warm_up) // group % laps
        yield "I" if is_split else "B", laps - 1 - turn // group % laps
        yield from [W] * (is_split and turn >= rank)
    yield from [W] * (is_split * min(rank, total))


def _zero_bubble_v(rank: int, ranks: int, count: int) -> Sequence[Move]:
    """ZB-V (Qi et al., 2024). A short step is the start of one that fills the pipeline."""
    count, later = max(count, 2 * ranks - 1), ranks - rank
    moves = [F0] * (2 * later - 1) + [F1, F0] * rank + [F1, I1, W1] * later
    steady = count - moves.count(F0)
    for turn in range(count - ranks):
        moves += [F0] * (turn < steady) + [I0, W0, F1, I1, W1]
    return moves + [I0, I1] * rank + [I0, W0] * later + [W1] * rank + [W0] * rank


def _dual_pipe_v(rank: int, ranks: int, count: int) -> Sequence[Move]:
    """DualPipe (DeepSeek-AI, 2024) folded into a V. Its overlapped pairs run in turn."""
    later, own = ranks - 1 - rank, rank + 1
    moves = [F0] * 2 * later + [F0, F1] * own + [I1, W, F1] * later
    moves += [F0, B1, F1, B0] * (count - 2 * ranks + own) + [B1, F1, B0] * later
    moves += ([B1, B0] * own)[:own] + ([I1, I0] * own)[own:]
    return moves + [W, I0] * later + [W] * own


def numbered(rule: Moves, homes: Sequence[int], microbatches: int) -> Order:
    """Returns the order in which each rank follows `rule`."""
    order: Order = []
    for rank in range(max(homes) + 1):
        own = [stage for stage, home in enumerate(homes) if home == rank]
        order.append(number(own, rule(rank, max(homes) + 1, microbatches)))
    return [[action for action in row if action.microbatch < microbatches] for row in order]


def number(own: Sequence[int], moves: Iterable[Move]) -> list[StageAction]:
    """Returns the actions of a rank with the stages `own`, each taking microbatches in turn."""
    counts, waiting = collections.Counter[tuple[bool, int]](), list[StageAction]()
    row = []
    for kind, lap in moves:
        if kind == "W":
            oldest = next(one for one in waiting if lap is None or one.stage == own[lap])
            waiting.remove(oldest)
            row.append(oldest._replace(kind="W"))
        elif lap is not None:
            row.append(StageAction(own[lap], kind, counts[kind == "F", lap]))
            counts[kind == "F", lap] += 1
            waiting += row[-1:] * (kind == "I")
    return row
