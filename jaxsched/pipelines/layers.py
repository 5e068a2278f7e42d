"""A model as a table of layers."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsched.formats.table import layers as table
from jaxsched.utils.errors import InputError, brief, check_number, located
from jaxsched.utils.files import PathLike

TIMES = ("forward", "input_gradient", "weight_gradient", "backward")  # as `order.KINDS`
AMOUNTS = (
    *("activation_memory", "retained_memory", "weight_memory", "size"),
    *("working_memory", "buffer_memory", "update_memory", "shared_memory"),
)
MARKS = ("estimated",)  # 1 or 0
COLUMNS = (*TIMES, *AMOUNTS, *MARKS)
Row = Mapping[str, Any]


class Layers(NamedTuple):
    """The rows as they were given, and each column with its defaults filled in."""

    rows: list[dict[str, Any]]
    columns: dict[str, Float[np.ndarray, "layers"]]
    units: str = ""  # in which the file's numbers were read, in words

    @property
    def input_sizes(self) -> Float[np.ndarray, "layers"]:
        """What each layer keeps if it is recomputed."""
        return np.append(0, self.columns["size"][:-1])

    @property
    def can_split(self) -> bool:
        """Whether the two halves of a backward have times."""
        return all("input_gradient" in row for row in self.rows)


def load(source: PathLike | Sequence[Row], encoding: str | None = None) -> Layers:
    """Reads and checks a CSV file, or rows with the same columns."""
    if isinstance(source, str | os.PathLike):
        with located(source):
            found = table.read(source, TIMES, (*AMOUNTS, *MARKS), encoding)
            return _checked(found.rows)._replace(units=found.units)
    if not isinstance(source, Sequence) or not all(isinstance(row, Mapping) for row in source):
        raise InputError(f"layers must be a path or a list of mappings, not {brief(source)}")
    rows: Sequence[Any] = source
    return _checked({f"layers[{index}]": row for index, row in enumerate(rows)})


def _checked(given: Mapping[str, Row]) -> Layers:
    rows: dict[str, dict[str, Any]] = {}
    for place, row in given.items():
        with located(place):
            checked = _checked_row(row)
            if rows.setdefault(checked["name"], checked) is not checked:
                raise InputError(f"the name {brief(checked['name'])} is repeated")
    if not rows:
        raise InputError("the table has no layers")
    filled = list(map(_with_defaults, rows.values()))
    columns = {name: np.array([row[name] for row in filled]) for name in COLUMNS}
    if not all(np.isfinite(np.float32(column.sum())) for column in columns.values()):
        raise InputError("the layers' times or memory add up to more than a float32 holds")
    return Layers(list(rows.values()), columns)


def _checked_row(row: Row) -> dict[str, Any]:
    for name in row.keys() - {"name", *COLUMNS}:
        raise InputError(f"{brief(name)} is none of name, {', '.join(COLUMNS)}")
    for name in ("name", "forward"):
        if row.get(name) in (None, ""):
            raise InputError(f"the layer has no {name}")
    halves = ("input_gradient" in row) + ("weight_gradient" in row)
    if halves == 1 or not (halves or "backward" in row):
        raise InputError("a layer needs backward, or both input_gradient and weight_gradient")
    numbers = {name: check_number(name, value) for name, value in row.items() if name != "name"}
    return {"name": str(row["name"]), **numbers}


def _with_defaults(row: Row) -> dict[str, float]:
    defaults = dict.fromkeys(COLUMNS, 0.0)
    defaults["backward"] = row.get("input_gradient", 0) + row.get("weight_gradient", 0)
    defaults["input_gradient"] = row.get("backward", 0)
    defaults["retained_memory"] = row.get("activation_memory", 0)
    return defaults | dict(row)
