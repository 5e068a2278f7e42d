"""A task table in CSV: id, runtime and predecessors, as spreadsheets save it."""

import csv
import itertools
import re
from collections.abc import Sequence
from typing import Any

from jaxsched.formats import groups
from jaxsched.formats.table import costs as table_costs
from jaxsched.formats.table import links as table_links
from jaxsched.formats.table import totals, unread
from jaxsched.formats.table.columns import (
    LABEL_NAMES,
    Header,
    Rows,
    find_column,
    read_amounts,
    split_rows,
)
from jaxsched.problem.attributes import units, unused, vocabulary
from jaxsched.problem.attributes.memory import OUTPUT_SIZE_NAMES
from jaxsched.problem.attributes.naming import Drawing, Edge, Naming, Node, Sources, source
from jaxsched.problem.attributes.values import Doubts
from jaxsched.problem.attributes.vocabulary import device_of, key
from jaxsched.utils import limits
from jaxsched.utils.errors import InputError, brief

ID_NAMES = (
    *("id", "taskid", "opid", "task", "op", "node", "job", "name", "taskname", "activityid"),
    *("jobid", "nodeid", "stepid", "activity", "activityname", "jobname", "step", "stage"),
    *("operation", "uniqueid", "issuekey", "key", "code", "no", "no.", "nr", "#"),
)
_HEADER_WITHIN = 50  # rows, to leave room for a title
_MOST_COLUMNS, _LONGEST_HEADING = 1000, 200  # past these, a row is no header


def missing_column(text: str) -> str | None:
    """Says what the first row lacks, if it is the header of a table with some known columns."""
    first = text.lstrip().partition("\n")[0][: _MOST_COLUMNS * _LONGEST_HEADING]
    cells = re.split(r"[,;\t|]", first.replace('"', ""))
    has = {
        "id": any(key(cell) in ID_NAMES for cell in cells),
        "runtime": any(key(cell) in table_costs.RUNTIME_HEADINGS for cell in cells),
        "predecessors": any(map(table_links.holds_links, cells)),
    }
    if len(cells) < 2 or not any(has.values()):
        return None
    lacks = " and none named ".join(name for name, is_there in has.items() if not is_there)
    return f"read as CSV, the header {brief(cells)} has no column named {lacks}"


def find_header(text: str, id_names: Sequence[str] = ID_NAMES) -> Header | None:
    """Returns the row near the top that names the most known columns: the id and more."""
    known = {*id_names, *table_costs.RUNTIME_HEADINGS, "size"}
    best, most = None, 1
    for delimiter in ",;\t|":
        top = itertools.islice(split_rows(text, delimiter), _HEADER_WITHIN)
        try:
            for row, cells in enumerate(top):
                short = [cell for cell in cells[:_MOST_COLUMNS] if len(cell) < _LONGEST_HEADING]
                names = {key(cell) for cell in short}
                count = len(names & known) + any(map(table_links.holds_links, short))
                count += len(list(filter(None, map(device_of, short)))) > 1
                if names & set(id_names) and count > most:
                    best, most = Header(delimiter, row, cells), count
        except csv.Error:
            continue
    return best


def read(text: str, header: Header, naming: Naming) -> Drawing:
    """Returns the nodes and edges. A column of sizes is what an op sends to each successor."""
    header, rows = _without_ignored(header, body(text, header), naming)
    id_column = find_column(header, ID_NAMES)
    ids = {line: cells[id_column] for line, cells in rows.items()}
    for line in (line for line, op in ids.items() if not op):
        raise InputError(f"line {line}: the row has no id")
    columns = _runtime_columns(header, naming)
    links = table_links.read_links(rows, header, ids, drops_lags=naming.ignores("lags"))
    arcs = list(dict.fromkeys(itertools.chain(*links.values())))
    summaries = table_links.find_summaries(rows, header, ids)
    tasks = {line: row for line, row in rows.items() if ids[line] not in summaries}
    if summaries:
        unused.warn(
            f"{len(summaries)} summary rows, such as {brief(next(iter(summaries)))}, are no ops; "
            "their links were passed to their tasks"
        )
    elif not naming.ignores("indentation"):
        unread.indentation(text, header)
    nodes, time_unit = _nodes(tasks, header, ids, columns, naming)
    runtime = naming.runtime_attr or "runtime"
    times = (
        (line, op, data[runtime] or 0.0) for line, (op, data) in zip(tasks, nodes, strict=True)
    )
    totals.check(times, "an op", linked=set(itertools.chain(*arcs)))
    size_column, sent, size_unit = _size_column(header, tasks, naming), {}, None
    if size_column is not None:
        sizes, size_unit = read_amounts(tasks, size_column, header, units.SIZES, blank="0")
        name = naming.size_attr or "size"
        sent = {op: {name: size} for (op, _), size in zip(nodes, sizes, strict=True)}
    for name, sizes in _output_columns(header, tasks).items():
        nodes = [(op, {**data, name: s}) for (op, data), s in zip(nodes, sizes, strict=True)]
    between = groups.expand([(a, b, {}) for a, b in arcs], summaries)
    edges: list[Edge] = [(a, b, sent.get(a, {})) for a, b, _ in between]
    doubt = unread.unused_costs(tasks, header, naming, columns.values(), size_column)
    unread.unread_links(rows, header, ids, {id_column, *links, *columns.values()})
    sized = [] if size_column is None else [header.cells[size_column]]
    timed = source((header.cells[column] for column in columns.values()), time_unit)
    doubts = Doubts(doubt if edges else None, unused.other_unit(sized, size_unit))
    return Drawing(nodes, edges, Sources(timed or "", source(sized, size_unit)), doubts=doubts)


def body(text: str, header: Header) -> Rows:
    """Returns the rows that are not blank, each as wide as the header."""
    reader, rows = split_rows(text, header.delimiter), {}
    width = max(index + 1 for index, cell in enumerate(header.cells) if cell.strip())
    # One cell may list thousands of predecessors. The limit is the whole process's.
    usual, raw = csv.field_size_limit(limits.MAX_TEXT_BYTES), []
    try:
        for raw in itertools.islice(reader, header.row + 1, None):
            cells = [cell.strip() for cell in raw]
            if any(cells[width:]):
                raise InputError(
                    f"line {reader.line_num}: the row has more cells than the header; "
                    f"put quotes around a cell that holds {header.delimiter!r}"
                )
            if any(cells):
                rows[reader.line_num] = cells + [""] * (len(header.cells) - len(cells))
                limits.check_graph_size(ops=len(rows))
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: invalid CSV: {error}") from None
    finally:
        csv.field_size_limit(usual)
    if text.count('"') % 2 and any("\n" in cell for cell in raw):
        raise InputError(f"line {max(rows)}: a quote that opens above is never closed")
    _check_for_units(rows)
    return rows


def _check_for_units(rows: Rows) -> None:
    """Refuses a first row that has no digit, and a unit above a column of numbers."""
    line, cells = next(iter(rows.items()), (0, []))
    if any(map(str.isdigit, "".join(cells))):
        return
    for column, cell in enumerate(cells[1:], 1):
        is_unit = cell.strip("()[] ").casefold() in units.TIMES | units.SIZES
        is_unit |= cell == "-" and not cells[0]  # the mark of a number that has none
        if is_unit and any(row[column][:1].isdigit() for row in rows.values()):
            raise InputError(
                f"line {line}: this looks like a row of units; remove it, and put each in its "
                "heading, as in 'runtime (ms)'"
            )


def _runtime_columns(header: Header, naming: Naming) -> dict[str | None, int]:
    try:
        return table_costs.find_runtime_columns(header, naming.runtime_attr)
    except InputError as error:
        if naming.supplies_runtimes and not naming.runtime_attr:
            return {}
        raise InputError(f"{error}; --runtime_attr names the one to use") from None


def _nodes(
    rows: Rows, header: Header, ids: dict[int, str], columns: dict[str | None, int], naming: Naming
) -> tuple[list[Node], str | None]:
    """Returns the nodes, and the unit of their runtimes if the cells name any."""
    timed = {
        line: row
        for line, row in rows.items()
        if not naming.supplies_runtimes or any(row[column] for column in columns.values())
    }
    times, unit = table_costs.read_runtimes(timed, columns, header, naming.times)
    runtimes, name = dict(zip(timed, times, strict=True)), naming.runtime_attr or "runtime"
    labels = [i for i, cell in enumerate(header.cells) if key(cell) in LABEL_NAMES]
    nodes: list[Node] = []
    memory = table_costs.read_memory(rows, header, columns.values(), naming.memory_attr)
    for index, line in enumerate(rows):
        label = {"label": rows[line][labels[0]]} if labels else {}
        held = {heading: values[index] for heading, values in memory.items()}
        nodes.append((ids[line], {**label, **held, name: runtimes.get(line)}))
    return nodes, unit


def _output_columns(header: Header, rows: Rows) -> dict[str, list[Any]]:
    """Returns the output sizes by heading."""
    return {
        heading: table_costs.read_bytes(rows, column, header)
        for column, heading in enumerate(header.cells)
        if key(heading) in OUTPUT_SIZE_NAMES
    }


def _without_ignored(header: Header, rows: Rows, naming: Naming) -> tuple[Header, Rows]:
    ignored = {column for column, heading in enumerate(header.cells) if naming.ignores(heading)}
    if not ignored:
        return header, rows

    def blanked(cells: list[str]) -> list[str]:
        return ["" if column in ignored else cell for column, cell in enumerate(cells)]

    kept = {line: blanked(cells) for line, cells in rows.items()}
    return header._replace(cells=blanked(header.cells)), kept


def _size_column(header: Header, rows: Rows, naming: Naming) -> int | None:
    if naming.size_attr:
        return find_column(header, [naming.size_attr])
    for name in vocabulary.OUTPUT_NAMES:
        if name in map(key, header.cells):
            column = find_column(header, [name])
            if name == "size" or all(
                row[column][:1].isdigit() or not row[column] for row in rows.values()
            ):
                return column
    return None
