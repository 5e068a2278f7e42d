"""A model as a table of layers, and what its stages cost once it is cut."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsched.formats.table import layers as table
from jaxsched.problem.hardware import Machine
from jaxsched.utils.errors import InputError, brief, check_number, located
from jaxsched.utils.files import PathLike

TIMES = ("forward", "input_gradient", "weight_gradient", "backward")  # as `order.KINDS`
AMOUNTS = (
    *("activation_memory", "retained_memory", "weight_memory", "size"),
    *("working_memory", "buffer_memory"),
)
Row = Mapping[str, Any]
Counts = Int[np.ndarray, "batch stages"]  # of the layers in each stage


class Layers(NamedTuple):
    """The rows as they were given, and each column with its defaults filled in."""

    rows: list[dict[str, Any]]
    columns: dict[str, Float[np.ndarray, "layers"]]

    @property
    def can_split(self) -> bool:
        """Whether the two halves of a backward have times."""
        return all("input_gradient" in row for row in self.rows)


class StageCosts(NamedTuple):
    """For each way to cut. The kinds of action are those of `order.KINDS`."""

    time: Float[np.ndarray, "batch kinds stages"]
    memory: Float[np.ndarray, "batch kinds stages"]  # that an action adds to its device
    delay: Float[np.ndarray, "batch kinds stages"]  # until the next stage has what it sends
    held: Float[np.ndarray, "batch devices"]  # throughout the step


def load(source: PathLike | Sequence[Row], encoding: str | None = None) -> Layers:
    """Reads and checks a CSV file, or rows with the same columns."""
    if isinstance(source, str | os.PathLike):
        with located(source):
            return _checked(table.read(source, TIMES, AMOUNTS, encoding))
    if not isinstance(source, Sequence) or not all(isinstance(row, Mapping) for row in source):
        raise InputError(f"layers must be a path or a list of mappings, not {brief(source)}")
    rows: Sequence[Any] = source
    return _checked({f"layers[{index}]": row for index, row in enumerate(rows)})


def stage_costs(
    layers: Layers, machine: Machine, homes: Sequence[int], microbatches: int, counts: Counts
) -> StageCosts:
    """Adds the layers up, as PyTorch runs them: the first stage's `W` is its whole backward."""
    ends, home = counts.cumsum(axis=1), np.array(homes)
    starts = (ends - counts + len(layers.rows) * np.arange(len(counts))[:, None]).ravel()

    def total(name: str, how: np.ufunc = np.add) -> Float[np.ndarray, "batch stages"]:
        return how.reduceat(np.tile(layers.columns[name], len(counts)), starts).reshape(ends.shape)

    time = np.stack([total(name) for name in TIMES], axis=1) / machine.speeds[home]
    taken, retained = total("activation_memory"), total("retained_memory")
    time[:, 1, 0], time[:, 2, 0], retained[:, 0] = 0, time[:, 3, 0], taken[:, 0]

    last, crosses = ends[:, :-1] - 1, home[:-1] != home[1:]
    size, delay = layers.columns["size"][last], np.zeros_like(time)
    delay[:, 0, :-1] = machine.transfer(size, home[:-1], home[1:])
    delay[:, 1::2, 1:] = machine.transfer(size, home[1:], home[:-1])[:, None]
    time[:, 0, 1:] += machine.overhead * crosses
    time[:, 1::2, :-1] += machine.overhead * crosses

    here = home[:, None] == np.arange(len(machine.speeds))
    buffers = microbatches * layers.columns["buffer_memory"][last]
    held = total("weight_memory") @ here + buffers @ here[:-1] + buffers @ here[1:]
    held += (total("working_memory", np.maximum)[..., None] * here).max(axis=1)
    return StageCosts(time, np.stack([taken, retained - taken, -retained, -taken], 1), delay, held)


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
    columns = {name: np.array([row[name] for row in filled]) for name in (*TIMES, *AMOUNTS)}
    if not all(np.isfinite(np.float32(column.sum())) for column in columns.values()):
        raise InputError("the layers' times or memory add up to more than a float32 holds")
    return Layers(list(rows.values()), columns)


def _checked_row(row: Row) -> dict[str, Any]:
    for name in row.keys() - {"name", *TIMES, *AMOUNTS}:
        raise InputError(f"{brief(name)} is none of name, {', '.join((*TIMES, *AMOUNTS))}")
    for name in ("name", "forward"):
        if row.get(name) in (None, ""):
            raise InputError(f"the layer has no {name}")
    halves = ("input_gradient" in row) + ("weight_gradient" in row)
    if halves == 1 or not (halves or "backward" in row):
        raise InputError("a layer needs backward, or both input_gradient and weight_gradient")
    numbers = {name: check_number(name, value) for name, value in row.items() if name != "name"}
    return {"name": str(row["name"]), **numbers}


def _with_defaults(row: Row) -> dict[str, float]:
    defaults = dict.fromkeys((*TIMES, *AMOUNTS), 0.0)
    defaults["backward"] = row.get("input_gradient", 0) + row.get("weight_gradient", 0)
    defaults["input_gradient"] = row.get("backward", 0)
    defaults["retained_memory"] = row.get("activation_memory", 0)
    return defaults | dict(row)
