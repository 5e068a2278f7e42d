"""Job shops in the form of the OR-Library, and flexible ones in that of Brandimarte (1993).

After "jobs machines", each job is a line. In a job shop it has a pair "machine time" for each op.
In a flexible one it has a count of ops, and for each a count of machines and that many pairs.
Taillard (1993) has a matrix of times instead, and then one of machines.
"""

import io
import itertools
import re

from jaxsched.problem.attributes.naming import Drawing, Sources
from jaxsched.utils import limits
from jaxsched.utils.errors import InputError, brief

Job = list[dict[int, int]]  # each op's time by machine

# The third number, the mean count of machines for an op, is not needed.
_HEADER = re.compile(r"(?:\s*+#.*+)*+\s*+\d+[ \t]+\d+([ \t]+\d+([.,]\d+)?)?[ \t]*(#.*)?\n")
_NUMBERS = re.compile(r"[ \t]*\d+([ \t]+\d+([.,]\d+)?)+[ \t]*")
_DIVIDER = re.compile(r"[\s+=*-]*|\s*(times|machines)\s*:?\s*", re.IGNORECASE)
_LONGEST_TITLE = 20  # lines


def recognises(text: str) -> bool:
    """Whether the first line that is no comment holds the two counts."""
    return bool(_HEADER.match(text))


def without_title(text: str) -> str | None:
    """Returns a shop with any lines of words above or between its numbers left blank."""
    lines = text.split("\n")
    numbered = [bool(_NUMBERS.fullmatch(line)) for line in lines]
    if sum(numbered) < 2 or numbered.index(True) > _LONGEST_TITLE:
        return None
    first = numbered.index(True)
    pairs = list(zip(lines, numbered, strict=True))
    if any(not is_kept and not _DIVIDER.fullmatch(line) for line, is_kept in pairs[first:]):
        return None
    return "\n".join(line * is_kept for line, is_kept in pairs)


def read(text: str) -> tuple[str, Drawing]:
    """Returns the form's name and the ops, named "job.step". Machines become devices from 0."""
    lines = enumerate((line.partition("#")[0].split() for line in io.StringIO(text)), 1)
    (_, header), *others = ((number, words) for number, words in lines if words)
    rows = {number: _integers(number, words) for number, words in others}
    count, machines = (int(word[:18]) for word in header[:2])
    if matrices := _from_matrices(rows, count, machines):
        rows, header = matrices, header[:2]
    if len(rows) != count:
        raise InputError(f"the header announces {count} jobs, but {len(rows)} lines follow")
    name, jobs = _jobs(rows, machines, is_flexible=len(header) == 3)
    used = {machine for job in jobs for op in job for machine in op}
    first = 0 if 0 in used else int(name != "job shop" or machines in used)
    if max(used) - first >= machines:
        raise InputError(
            f"the header announces {machines} machines, but the ops name 0 to {max(used)}"
        )
    limits.check_graph_size(ops=sum(map(len, jobs)))
    nodes = [
        (f"{j}.{step}", {"runtime": {machine - first: time for machine, time in op.items()}})
        for j, job in enumerate(jobs)
        for step, op in enumerate(job)
    ]
    edges = [(f"{j}.{s - 1}", f"{j}.{s}") for j, job in enumerate(jobs) for s in range(1, len(job))]
    timed = f"the times, on machines that count from {first}"
    return name, Drawing(list(nodes), [(*edge, {}) for edge in edges], Sources(timed, None))


def _from_matrices(rows: dict[int, list[int]], count: int, machines: int) -> dict[int, list[int]]:
    """Returns Taillard's two matrices as lines of pairs, or nothing if `rows` are not those."""
    lines = list(rows.values())
    if len(lines) != 2 * count or any(len(line) != machines for line in lines):
        return {}
    return {
        number: list(itertools.chain(*zip(route, times, strict=True)))
        for number, times, route in zip(rows, lines[:count], lines[count:], strict=False)
    }


def _jobs(rows: dict[int, list[int]], machines: int, is_flexible: bool) -> tuple[str, list[Job]]:
    """Returns the one reading under which every line makes sense."""
    forms = {"flexible job shop": _flexible_job} | ({} if is_flexible else {"job shop": _plain_job})
    readings = {
        name: {number: form(row, machines) for number, row in rows.items()}
        for name, form in forms.items()
    }
    whole = {name: list(jobs.values()) for name, jobs in readings.items() if all(jobs.values())}
    if not whole or not rows:
        nearest = max(readings.values(), key=lambda jobs: sum(map(bool, jobs.values())))
        line = next((number for number, job in nearest.items() if not job), 1)
        raise InputError(
            f"line {line}: expected a job on {machines} machines: pairs of a machine and a time "
            "or, in a flexible shop, a count of ops and for each a count of such pairs"
        )
    visits_all = all(
        len({*itertools.chain(*job)}) == len(job) == machines for job in whole.get("job shop", [])
    )
    if len(whole) > 1 and not visits_all:
        raise InputError(
            "the lines could be a job shop or a flexible one; for a flexible one, add a third "
            "number to the header"
        )
    return whole.popitem()


def _plain_job(row: list[int], machines: int) -> Job:
    is_valid = len(row) % 2 == 0 and max(row[::2]) <= machines
    return [dict([pair]) for pair in zip(row[::2], row[1::2], strict=True)] if is_valid else []


def _flexible_job(row: list[int], machines: int) -> Job:
    job, start = Job(), 1
    while start < len(row):
        end = start + 1 + 2 * row[start]
        op = dict(zip(row[start + 1 : end : 2], row[start + 2 : end : 2], strict=False))
        if not op or len(op) != row[start] or max(op) > machines:
            return []
        job.append(op)
        start = end
    return job if len(job) == row[0] else []


def _integers(number: int, words: list[str]) -> list[int]:
    for word in (word for word in words if not re.fullmatch(r"\d{1,18}", word)):
        raise InputError(f"line {number}: a shop holds whole numbers, not {brief(word)}")
    return list(map(int, words))
