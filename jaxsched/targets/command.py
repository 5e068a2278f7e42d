"""A target that runs the user's own program."""

import contextlib
import json
import math
import os
import shlex
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path
from typing import IO

from jaxsched.problem.attributes import to_number
from jaxsched.problem.errors import InputError, TargetError, brief, check_number
from jaxsched.problem.schedule import Schedule

_TAIL_BYTES = 4096


class CommandTarget:
    """Runs a command, without a shell, on a JSON file that holds one schedule.

    Args:
      command: Split into words as a shell would. The file's path is added as the last one, and
        the command prints the makespan on its last line.
      timeout: Seconds after which the command, and all that it started, is killed.
    """

    def __init__(self, command: str, timeout: float | None = None) -> None:
        try:
            self._words = shlex.split(command)
        except ValueError as error:
            raise InputError(f"cannot split the target command {brief(command)}: {error}") from None
        if not self._words or not shutil.which(self._words[0]):
            raise InputError(
                f"the target command {brief(command)} names no program that can be run"
            )
        self._timeout = (
            None if timeout is None else check_number("target_timeout", timeout, positive=True)
        )

    def __call__(self, schedule: Schedule) -> float:
        """Returns the makespan that the command prints."""
        # Files, not pipes: a child that the command leaves behind would hold a pipe open.
        with (
            tempfile.TemporaryDirectory(prefix="jaxsched-") as folder,
            tempfile.TemporaryFile() as output,
            tempfile.TemporaryFile() as errors,
        ):
            path = Path(folder, "schedule.json")
            path.write_text(json.dumps(schedule.to_dict()), encoding="utf-8")
            failure = self._run(path, output, errors)
            last_line = _tail(output).rpartition("\n")[2].lstrip("\ufeff")
            value = to_number(last_line)
            if not failure and not (isinstance(value, float) and 0 <= value < math.inf):
                failure = f"printed {brief(last_line)} on its last line, which is no makespan"
            if failure:
                raise TargetError(f"the command {failure}\n{_tail(errors)}".strip())
        return value

    def _run(self, path: Path, output: IO[bytes], errors: IO[bytes]) -> str | None:
        """Returns what went wrong, if anything did."""
        process = subprocess.Popen(
            [*self._words, str(path)],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=errors,
            start_new_session=True,
        )
        try:
            status = process.wait(self._timeout)
        except subprocess.TimeoutExpired:
            return f"was still running after {self._timeout:g} s"
        finally:
            if process.poll() is None:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL) if os.name == "posix" else process.kill()
                process.wait()
        return f"exited with status {status}" if status else None


def _tail(file: IO[bytes]) -> str:
    file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL_BYTES))
    return "\n".join(file.read().decode(errors="replace").strip().splitlines())
