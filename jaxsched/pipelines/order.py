"""The order of a step: each rank's actions, as in PyTorch's CSV."""

import collections
import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxsched.formats import text
from jaxsched.problem.graph import OpId
from jaxsched.utils.errors import InputError, brief, located
from jaxsched.utils.files import PathLike

KINDS = {"F": "forward", "I": "input gradient", "W": "weight gradient", "B": "whole backward"}
_NAME = re.compile(r"(0|[1-9][0-9]{0,8})([FIWB])(0|[1-9][0-9]{0,8})")
_NO_COMPUTE = re.compile(r"\d+((SEND|RECV)_[FB]\d+|UNSHARD|RESHARD|REDUCE_GRAD)|None|")
_OVERLAPPED = re.compile(r"\((.*)\)OVERLAP_F_B")
_HEAD = 4096  # bytes that tell the format


class StageAction(NamedTuple):
    """What an op of a pipeline does. Its text is the op's id, and PyTorch's name for it."""

    stage: int
    kind: str
    microbatch: int

    def __str__(self) -> str:
        return f"{self.stage}{self.kind}{self.microbatch}"


Order = list[list[StageAction]]


def actions(ops: Sequence[OpId]) -> list[StageAction] | None:
    """Returns what each op does, if all are named as a pipeline's are."""
    matches = [_NAME.fullmatch(str(op)) for op in ops]
    found = [StageAction(int(match[1]), match[2], int(match[3])) for match in matches if match]
    return found if len(found) == len(ops) else None


def parse(rows: Sequence[Sequence[str]]) -> Order:
    """Returns the computing actions among each rank's cells, once they make up a whole step."""
    order: Order = [[] for _ in rows]
    for rank, row in enumerate(rows):
        for cell in (str(cell).strip() for cell in row):
            overlapped = _OVERLAPPED.fullmatch(cell)
            found = actions(overlapped[1].split(";") if overlapped else [cell])
            if not found and not _NO_COMPUTE.fullmatch(cell):
                raise InputError(f"rank {rank}: {brief(cell)} is no action such as 2F0 or 2B0")
            order[rank] += found or []
    _check_whole(order)
    return order


def recognises(content: bytes) -> bool:
    """Whether a file starts as PyTorch's CSV does, in any Unicode encoding."""
    start = content[:_HEAD].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    return bool(re.match(rb'[\s,;"(]*(None|\d+[A-Z])', start))


def read(path: PathLike) -> Order:
    """Reads PyTorch's CSV, with its sends and receives or without."""
    with located(path):
        lines = text.decode(text.read_bytes(path)).split("\n")
        separator = next((mark for mark in ",\t" if mark in "".join(lines)), ";")
        try:
            return parse(list(csv.reader(filter(str.strip, lines), delimiter=separator)))
        except csv.Error as error:
            raise InputError(f"invalid CSV: {error}") from None


def dumps(order: Sequence[Sequence[object]]) -> str:
    """Returns PyTorch's CSV."""
    return "".join(",".join(map(str, row)) + "\n" for row in order)


def homes(order: Order) -> list[int]:
    """Returns the rank of each stage."""
    ranks: dict[int, int] = {}
    for rank, row in enumerate(order):
        for stage in {action.stage for action in row}:
            if ranks.setdefault(stage, rank) != rank:
                raise InputError(f"PyTorch needs each stage on one rank, and {stage} is not")
    return [ranks[stage] for stage in sorted(ranks)]


def microbatches(order: Order) -> int:
    """Returns how many a step has."""
    return 1 + max(action.microbatch for row in order for action in row)


def in_halves(order: Order) -> Order:
    """Writes each whole backward as its two halves."""
    return [
        [one._replace(kind=kind) for one in row for kind in one.kind.replace("B", "IW")]
        for row in order
    ]


def in_wholes(order: Order) -> Order:
    """Runs a whole backward in the place of each input gradient."""
    return [
        [one._replace(kind="B") if one.kind == "I" else one for one in row if one.kind != "W"]
        for row in order
    ]


def runs_in_pytorch(order: Order) -> bool:
    """Whether the last stage's forwards are in order: PyTorch looks their losses up by place."""
    last = max(action.stage for row in order for action in row)
    forwards = [one.microbatch for row in order for one in row if one[:2] == (last, "F")]
    return forwards == sorted(forwards)


def _check_whole(order: Order) -> None:
    uses = collections.Counter(action for row in in_halves(order) for action in row)
    if not uses:
        raise InputError("the order holds no action")
    count = microbatches(order)
    for stage in range(1 + max(action.stage for action in uses)):
        for microbatch in range(count):
            for action in (StageAction(stage, kind, microbatch) for kind in "FIW"):
                if uses[action] != 1:
                    raise InputError(f"the order does {action} {uses[action]} times, and not once")
    homes(order)
