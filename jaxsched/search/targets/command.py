"""A target that runs the user's own program."""

import copy
import json
import math
import os
import shlex
import shutil
import tempfile
from pathlib import Path
from typing import Any, Self

from jaxsched.problem.attributes.values import to_number
from jaxsched.problem.graph import Graph
from jaxsched.problem.schedule import Schedule
from jaxsched.search.targets import hand_offs, processes
from jaxsched.utils.errors import InputError, TargetError, brief, check_number, located

_HEAD_BYTES = 256  # of a program: enough to tell a script, and to hold its first line


class ProgramTarget:
    """What the targets that run the user's program share: its command, and what it is sent.

    Attributes:
      identity: What a log knows the target by.
    """

    def __init__(self, command: str, timeout: float | None) -> None:
        with located(f"the target command {brief(command)}"):
            words = split(command, is_windows=os.name == "nt")
            program = shutil.which(words[0]) if words else None
            if not program:
                raise InputError("it names no program that can be run")
            self._words = [*_interpreter(Path(program)), *words]
        self.identity = shlex.join(words)
        self._timeout = (
            None if timeout is None else check_number("target_timeout", timeout, positive=True)
        )
        self._graph: Graph | None = None
        self._name: str | None = None

    def for_graph(self, graph: Graph, name: str | None = None) -> Self:
        """Returns a target that also sends the graph's name, the runs and the transfers.

        `schedule`, `sweep` and `evaluate` call this themselves.
        """
        other = copy.copy(self)
        other._graph, other._name = graph, name or self._name
        return other

    def _request(self, schedule: Schedule) -> str:
        request = schedule.to_dict()
        if self._graph is not None:
            request |= {"graph": self._name, **hand_offs.describe(self._graph, schedule.devices)}
        return json.dumps(request)


class CommandTarget(ProgramTarget):
    """Runs a command, without a shell, on a JSON file that holds one schedule.

    Whatever the command started is killed when it ends.

    Args:
      command: Split into words as a shell would. The file's path is added as the last one, and
        the command prints the makespan on its last line.
      timeout: Seconds after which the command is killed.
    """

    def __init__(self, command: str, timeout: float | None = None) -> None:
        super().__init__(command, timeout)

    def __call__(self, schedule: Schedule) -> float:
        """Returns the makespan that the command prints."""
        with tempfile.TemporaryDirectory(prefix="jaxsched-") as folder:
            path = Path(folder, "schedule.json")
            path.write_text(self._request(schedule), encoding="utf-8")
            failure, output, errors = processes.run([*self._words, str(path)], self._timeout)
        last_line = output.rpartition("\n")[2].lstrip("\ufeff")
        value = to_number(last_line)
        if not failure and not (isinstance(value, float) and 0 <= value < math.inf):
            failure = f"printed {brief(last_line)} on its last line, which is no makespan"
        if failure:
            raise TargetError(f"the command {failure}\n{errors}".strip())
        return value


def named(target: Any, graph: Graph, name: str | None) -> Any:
    """Tells a target of its graph, if it passes that on to a program."""
    return target.for_graph(graph, name) if isinstance(target, ProgramTarget) else target


def files_named(command: str) -> list[str]:
    """Returns the program, and the other words of a command that may be paths."""
    with located(f"the target command {brief(command)}"):
        words = split(command, is_windows=os.name == "nt")
    programs = filter(None, map(shutil.which, words[:1]))
    return [*programs, *filter(os.path.isfile, (word.rpartition("=")[2] for word in words))]


def split(command: str, is_windows: bool) -> list[str]:
    """Returns a command's words. On Windows a backslash is part of a path, and escapes nothing."""
    lexer = shlex.shlex(command, posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    if is_windows:
        lexer.escape = ""
    try:
        return list(lexer)
    except ValueError as error:
        raise InputError(f"cannot split it: {error}") from None


def _interpreter(program: Path) -> list[str]:
    """Returns the words that must come before `program`, or says why it could never start."""
    if os.name != "posix" or not os.access(program, os.R_OK):
        return []
    with program.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if head.startswith(b"#!"):
        line = os.fsdecode(head[2:].partition(b"\n")[0])
        if line.endswith("\r"):
            raise InputError(f"{program} has Windows line ends, which break its #! line")
        if line.split() and not os.access(line.split()[0], os.X_OK):
            raise InputError(f"{program} starts with #!{line}, which is no program")
        return []
    if b"\0" in head:
        return []
    if program.suffix not in ("", ".sh") or b"#!" in head[:8]:
        raise InputError(f"{program} does not start with a #! line that names its interpreter")
    return ["/bin/sh", "-c", '"$0" "$@"']  # a shell runs a script without that line itself
