"""Refuses or names what a table seems to say, and that is not read."""

import contextlib
import csv
import itertools
from collections.abc import Collection

from jaxsched.formats.table import links as table_links
from jaxsched.formats.table.columns import LABEL_NAMES, Header, Rows, split_rows
from jaxsched.problem.attributes import unused, vocabulary
from jaxsched.problem.attributes.memory import OUTPUT_SIZE_NAMES
from jaxsched.problem.attributes.naming import Naming
from jaxsched.problem.attributes.vocabulary import key, words
from jaxsched.utils.errors import InputError, brief


def unused_costs(
    rows: Rows, header: Header, naming: Naming, runtimes: Collection[int], size: int | None
) -> str | None:
    """Checks the columns that could be costs or their units. Returns any doubt of the sizes."""
    records = [dict(zip(header.cells, row, strict=False)) for row in rows.values()]
    chosen = [header.cells[column] for column in runtimes]
    unused.mixed_units(records)
    if not naming.runtime_attr:
        unused.rival_runtimes(records, chosen)
        for name in filter(vocabulary.LIKE_MONEY.search, chosen):
            raise InputError(f"{brief(name)} looks like money; --runtime_attr names the runtimes")
    if naming.size_attr:
        return None
    outputs = [cell for cell in header.cells if key(cell) in OUTPUT_SIZE_NAMES]
    return unused.sizes_on_ops(
        records, chosen + outputs, None if size is None else header.cells[size]
    )


def indentation(text: str, header: Header) -> None:
    """A plan that is pasted from its program shows its summary rows in no other way."""
    column = next((i for i, cell in enumerate(header.cells) if key(cell) in LABEL_NAMES), None)
    if column is None:
        return
    with contextlib.suppress(csv.Error):  # read strictly, it has no indentation to speak of
        rows = itertools.islice(
            split_rows(text, header.delimiter, strip=False), header.row + 1, None
        )
        names = [row[column] for row in rows if row[column:] and row[column].strip()]
        depths = [len(name) - len(name.lstrip()) for name in names]
        is_aligned = len(set(map(len, names))) == 1
        if depths and not is_aligned and max(depths) > depths[0] + 1:
            unused.refuse(
                "the names are indented, so some rows may only sum up others; a column Outline "
                "Level says which",
                "indentation",
            )


def unread_links(rows: Rows, header: Header, ids: dict[int, str], used: Collection[int]) -> None:
    """Refuses the columns that look like dependencies."""
    for column, cell in enumerate(header.cells):
        if column in used or table_links.holds_links(cell):
            continue
        is_named = vocabulary.LIKE_DEPENDENCY.search(words(cell)) or "lag" in words(cell).split()
        is_filled = any(row[column].strip("0") for row in rows.values())
        if (is_named and is_filled) or table_links.names_other_ops(rows, column, ids):
            unused.refuse(
                f"column {column + 1}, {brief(cell)}, looks like dependencies or their lags, and "
                "is not read; columns named predecessors or successors are",
                cell,
            )
