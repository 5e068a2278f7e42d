"""The measurement log: JSON lines, each on disk before the next measurement starts.

Lines are only ever appended, each in one write, so several processes can share a log.
"""

import collections
import json
import os
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from jaxsched.formats import text
from jaxsched.formats.log import lock as log_lock
from jaxsched.formats.result_file import read_measurement
from jaxsched.problem.costs import roofline
from jaxsched.problem.graph import Graph, fingerprint, provenance, shape_fingerprint
from jaxsched.problem.hardware import Machine
from jaxsched.problem.result import Measurement
from jaxsched.utils import files, limits
from jaxsched.utils.errors import InputError, MeasurementWarning, brief, located
from jaxsched.utils.files import PathLike

FORMAT_VERSION = 2  # 1 knew neither the target nor the shapes

# A crash can leave NUL bytes, or part of an entry with the next one right behind it.
_BREAK = re.compile(r'\0+|(?=\{"devices":)')
_LINE_END = re.compile(r"\r\n?|\n")
_STRING = re.compile(r'"(?:[^"\\]|\\.)*+"')
_HEADER_KEY = b'"format_version"'


class Record(NamedTuple):
    """One entry."""

    measurement: Measurement
    source: str
    is_verified: bool = False  # as a measurement of this graph on this target


class Log:
    """One search's view of a log, which is made if it is absent.

    A header speaks for the entries below it. `target` is None if it has no name to go by.
    """

    def __init__(
        self, path: PathLike, graph: Graph, machine: Machine, target: str | None = None
    ) -> None:
        files.check_writable(path)
        self._path, self._graph, self._machine = path, graph, machine
        self._header: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "graph": fingerprint(graph),
            "num_devices": len(machine.speeds),
            "shapes": shape_fingerprint(graph),
            **({"prices": roofline.EDITION} if provenance(graph).is_estimated else {}),
            "target": target,
        }
        self._lock: log_lock.Lock | None = None
        self._own: collections.Counter[str] = collections.Counter()  # lines not yet read back
        self._lines_read, self._has_header = 0, False
        self._last_target, self._is_verified = target, False  # under the last header
        content = self._content(0)
        with located(path):
            lines = content.decode() if _is_plain(content) else text.decode(content)
        self._unread, self._bytes_read = self._parse(lines), len(content)
        if not self._has_header:
            self._write(json.dumps(self._header))
            self._has_header = True
        elif not _is_plain(content):  # appending to another encoding would mix two
            files.write_atomically(path, lines)
            self._bytes_read = len(lines.encode())

    def news(self) -> list[Record]:
        """Returns the entries that others have written since the last call."""
        content = self._content(self._bytes_read)
        content = content[: content.rfind(b"\n") + 1]
        records = self._unread + self._parse(content.decode(errors="replace"))
        self._unread, self._bytes_read = [], self._bytes_read + len(content)
        return records

    def append(self, record: Record) -> None:
        """Adds one entry."""
        line = json.dumps({**record.measurement._asdict(), "source": record.source})
        if not os.path.exists(self._path):  # someone has moved it away
            self._write(json.dumps(self._header))
            self._bytes_read = self._lines_read = 0
        elif self._last_target != self._header["target"]:
            self._write(json.dumps(self._header))
        self._last_target = self._header["target"]
        self._own[line] += 1
        self._write(line)

    def claim(self) -> None:
        """Keeps other processes from measuring, until `release`."""
        self._lock = log_lock.acquire(self._path)

    def release(self) -> None:
        """Lets them measure again."""
        self._lock = None

    def _content(self, start: int) -> bytes:
        if files.is_stream(self._path) or not os.path.exists(self._path):
            return b""
        try:
            with open(self._path, "rb") as file, located(self._path):
                limits.check_stored_size(os.fstat(file.fileno()).st_size)
                file.seek(start)
                return file.read()
        except OSError as error:
            raise InputError(f"{self._path}: cannot read: {error.strerror}") from None

    def _write(self, line: str) -> None:
        size = Path(self._path).stat().st_size if os.path.isfile(self._path) else 0
        with located(self._path):
            limits.check_stored_size(size + len(line) + 2)
        is_torn = self._content(max(size - 1, 0)) not in (b"", b"\n")
        files.append(self._path, "\n" * is_torn + line + "\n")

    def _parse(self, content: str) -> list[Record]:
        records, lines = [], _LINE_END.split(content)
        for number, line in enumerate(lines, self._lines_read + 1):
            with located(self._path), located(f"line {number}"):
                for piece in filter(None, map(str.strip, _BREAK.split(line))):
                    if self._own[piece]:
                        self._own[piece] -= 1
                    elif self._is_cut_short(piece, line):
                        warnings.warn(
                            f"{self._path}: line {number}: skipped an entry that was cut short",
                            MeasurementWarning,
                            stacklevel=2,
                        )
                    elif record := self._read(text.parse_json(piece, one_line=True)):
                        records.append(record)
        self._lines_read += len(lines) - 1
        return records

    def _is_cut_short(self, piece: str, line: str) -> bool:
        if not self._has_header:  # whatever else a file starts with, it is no log
            header = json.dumps(self._header)
            return piece != header and header.startswith(piece)
        if not piece.startswith("{"):
            return "\0" in line
        return not piece.endswith("}") or '"' in _STRING.sub("", piece)  # a name may hold a brace

    def _read(self, entry: Any) -> Record | None:
        """Two processes that start at once may both write a header."""
        if not self._has_header or (isinstance(entry, dict) and "format_version" in entry):
            is_same_graph = self._check_header(entry)
            self._last_target = entry.get("target")
            self._is_verified = is_same_graph and None not in (
                self._last_target,
                self._header["target"],
            )
            self._has_header = True
            return None
        if dead := provenance(self._graph).dead_ops:
            entry["devices"] = [
                [op for op in ops if str(op) not in dead] if isinstance(ops, list) else ops
                for ops in text.field(entry, "devices", list, "the entry")
            ]
        measurement = read_measurement(entry, self._graph, self._machine)
        return Record(
            measurement, text.field(entry, "source", str, "the entry", ""), self._is_verified
        )

    def _check_header(self, record: dict[str, Any]) -> bool:
        """Refuses another search's log. Returns whether its graph is known to be this one."""
        text.check_version(record, FORMAT_VERSION)
        is_same_graph, own = self._check_graph(record), self._header
        if record.get("num_devices") != own["num_devices"]:
            raise InputError(
                f"this log was made for {record.get('num_devices')} devices, "
                f"not {own['num_devices']}"
            )
        if own["target"] and record.get("target") not in (None, own["target"]):
            raise InputError(
                f"this log was made with the target {brief(record['target'])}, not "
                f"{brief(own['target'])}; use a new log"
            )
        return is_same_graph

    def _check_graph(self, record: dict[str, Any]) -> bool:
        own = self._header
        if text.field(record, "graph", str, "the header") == own["graph"]:
            return True
        # Other prices change the digest, but neither the ops nor what they measured.
        is_repriced = "prices" in own and record.get("prices") != own["prices"]
        if is_repriced and record.get("shapes") == own["shapes"]:
            return True
        if "shapes" in record or not (is_repriced or provenance(self._graph).was_read_otherwise):
            raise InputError(
                "this log was made for another graph. If it is the same, with costs that are now "
                f"read differently, put this digest in that line: {own['graph']}"
            )
        warnings.warn(
            f"{self._path}: this log was made when the graph was read or priced differently, so "
            "its measurements are unverified; use a new log if the graph has changed",
            MeasurementWarning,
            stacklevel=2,
        )
        return False


def _is_plain(content: bytes) -> bool:
    """Whether it is ASCII, as written. UTF-16 has NUL bytes too, but between all its letters."""
    return content.isascii() and (_HEADER_KEY in content or b"\0" not in content.rstrip(b"\0"))
