"""Splits a batch into microbatches, once all ranks agree that it can be done."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor
from torch.utils import _pytree as pytree

from jaxsched.pytorch.model import chain, tensors
from jaxsched.pytorch.model.chain import Microbatch
from jaxsched.utils.errors import InputError


class Report(NamedTuple):
    """What a rank tells the others before each step."""

    objection: str | None  # to going on at all
    signature: str  # all that the shapes between stages can depend on
    lacks_inputs: bool
    rows: dict[str, int]  # of each tensor that it was given, by name
    scale: float | None  # of its `GradScaler`, if it has weights to train
    keywords: list[str]
    wanted: set[str]  # the keywords that its layers name
    takes_any: bool


def rows_of(batch: Microbatch) -> dict[str, int]:
    """Returns the length of the first axis of each tensor that has one."""
    named = {"inputs": batch.inputs, "target": batch.target, **batch.keywords}
    return {
        name + pytree.keystr(path): len(leaf)
        for name, value in named.items()
        for path, leaf in pytree.tree_leaves_with_path(value)
        if isinstance(leaf, Tensor) and leaf.ndim
    }


def check(reports: Sequence[Report]) -> int:
    """Returns the batch's rows. If any rank cannot take its part, all raise the same error."""
    for rank, report in enumerate(reports):
        if report.objection:
            raise InputError(f"rank {rank}: {report.objection}")
        if report.lacks_inputs:
            raise InputError(f"rank {rank} needs the batch's inputs, and was given none")
    _check_keywords(reports)
    return _checked_rows([pair for report in reports for pair in report.rows.items()])


def _check_keywords(reports: Sequence[Report]) -> None:
    given = {name for report in reports for name in report.keywords}
    for rank, report in enumerate(reports):
        for name in sorted(given - set(report.keywords)):
            if report.takes_any or name in report.wanted:
                raise InputError(f"rank {rank} was not given the keyword {name}, as others were")
    if not any(report.takes_any for report in reports):
        chain.check_keywords(sorted(given), set[str]().union(*(one.wanted for one in reports)))


def _checked_rows(lengths: list[tuple[str, int]]) -> int:
    inputs = [length for name, length in lengths if name.startswith("inputs")]
    rows = max(inputs or [length for _, length in lengths], default=0)
    if not rows:
        raise InputError("the batch has no rows")
    for name, length in lengths:
        is_per_row = name.startswith("target") and length % rows == 0  # such as flattened labels
        if length not in (1, rows) and not is_per_row:
            raise InputError(
                f"{name} has {length} rows and the batch {rows}; each tensor must have the batch "
                "as its first axis, or an axis of 1 there"
            )
    return rows


def sizes(rows: int, microbatches: int) -> list[int]:
    """Returns the rows of each microbatch, the longer ones first. None is empty."""
    each, left = divmod(rows, microbatches)
    return [each + (number < left) for number in range(min(rows, microbatches))]


def split(batch: Microbatch, rows: Sequence[int]) -> list[Microbatch]:
    """Returns parts of so many rows. A tensor with one row or none goes to all."""

    def part(number: int) -> Microbatch:
        def take(value: Tensor) -> Tensor:
            if not value.ndim or len(value) <= 1:
                return value
            return value.split([own * len(value) // sum(rows) for own in rows])[number]

        return tensors.map_tensors(take, batch)

    return list(map(part, range(len(rows))))
