"""The measurement log: JSON lines, each on disk before the next measurement starts."""

import json
import os
import warnings
from pathlib import Path

from jaxsched.formats import text
from jaxsched.formats.result_file import read_measurement
from jaxsched.problem.errors import InputError, located
from jaxsched.problem.files import PathLike, check_writable, write_atomically
from jaxsched.problem.graph import Graph, fingerprint
from jaxsched.problem.hardware import Machine
from jaxsched.problem.result import Measurement

FORMAT_VERSION = 1


def resume(path: PathLike, graph: Graph, machine: Machine) -> list[tuple[Measurement, str]]:
    """Returns the logged measurements with their sources, and leaves the log ready to append to."""
    check_writable(path)
    header = {
        "format_version": FORMAT_VERSION,
        "graph": fingerprint(graph),
        "num_devices": len(machine.speeds),
    }
    with located(path):
        content = Path(path).read_bytes() if Path(path).is_file() else b""
        lines = text.decode(content).split("\n")
        if len(lines) > 1 and lines[-1].strip() and not _is_json(lines[-1]):
            warnings.warn(f"{path}: dropped the last line, which was cut short", stacklevel=2)
            lines.pop()
        numbered = [(number, line) for number, line in enumerate(lines, 1) if line.strip()]
        entries = []
        for place, (number, line) in enumerate(numbered):
            with located(f"line {number}"):
                record = text.parse_json(line, one_line=True)
                if place == 0:
                    _check_header(record, header)
                else:
                    measurement = read_measurement(record, graph, machine)
                    entries.append(
                        (measurement, text.field(record, "source", str, "the entry", ""))
                    )
    clean = "".join(f"{line}\n" for line in [line for _, line in numbered] or [json.dumps(header)])
    if clean.encode() != content:
        write_atomically(path, clean)
    return entries


def append(path: PathLike, measurement: Measurement, source: str) -> None:
    """Adds one measurement."""
    try:
        with open(path, "a", encoding="utf-8", newline="\n") as file:
            file.write(json.dumps({**measurement._asdict(), "source": source}) + "\n")
            file.flush()
            if os.path.isfile(path):
                os.fsync(file.fileno())
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror}") from None


def _check_header(record: dict, expected: dict) -> None:
    text.check_version(record, FORMAT_VERSION)
    if text.field(record, "graph", str, "the header") != expected["graph"]:
        raise InputError("this log was made for another graph")
    if record.get("num_devices") != expected["num_devices"]:
        raise InputError(
            f"this log was made for {record.get('num_devices')} devices, "
            f"not {expected['num_devices']}"
        )


def _is_json(line: str) -> bool:
    try:
        text.parse_json(line)
    except InputError:
        return False
    return True
