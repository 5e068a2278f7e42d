"""Tables: in plain text that is also Markdown, and in CSV."""

import csv
import io
import json
from collections.abc import Mapping, Sequence

_FORMULA_STARTS = ("=", "+", "-", "@")


def format_table(rows: Sequence[Mapping[str, object]]) -> str:
    """Returns `rows` with one column per key, in the order in which keys first appear."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, ["---"] * len(columns)]
    for row in rows:
        values = (row.get(column, "") for column in columns)
        lines.append(
            [
                f"{value:.4g}" if isinstance(value, float) else str("" if value is None else value)
                for value in values
            ]
        )
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def to_csv(rows: Sequence[Mapping[str, object]]) -> str:
    """Returns `rows` for a spreadsheet, which the mark at the start tells that it is UTF-8."""
    buffer = io.StringIO()
    writer = csv.DictWriter(buffer, list(dict.fromkeys(key for row in rows for key in row)))
    writer.writeheader()
    writer.writerows({key: _as_cell(value) for key, value in row.items()} for row in rows)
    return "\ufeff" + buffer.getvalue()


def _as_cell(value: object) -> object:
    """An apostrophe keeps a spreadsheet from running a name as a formula. A list becomes JSON."""
    if isinstance(value, list):
        return json.dumps(value, ensure_ascii=False)
    if not isinstance(value, str) or not value:
        return value
    is_risky = value.lstrip().startswith(_FORMULA_STARTS) or value[0] in "\t\r'"
    return f"'{value}" if is_risky else value
