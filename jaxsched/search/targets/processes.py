"""Runs a program so that nothing of it outlives the call, and its output cannot fill the disk."""

import contextlib
import functools
import os
import signal
import subprocess
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import IO, Any, NamedTuple

MAX_OUTPUT_BYTES = 2**30
_TAIL_BYTES, _CHUNK_BYTES = 4096, 2**16
_DRAIN_SECONDS = 1.0  # a daemon that has left the process group may hold a pipe open
_IS_POSIX = os.name == "posix"


class Outcome(NamedTuple):
    """How a program ended, and the last of what it printed."""

    failure: str | None
    output: str
    errors: str


class Tail(threading.Thread):
    """Reads a pipe to its end, and keeps only the last of it."""

    def __init__(self, pipe: IO[bytes] | None, stop: Callable[[], None]) -> None:
        super().__init__(daemon=True)
        self._pipe, self._stop_program, self._kept, self.overflowed = pipe, stop, b"", False
        self.start()

    def run(self) -> None:
        assert self._pipe is not None
        with self._pipe:
            total = 0
            while total <= MAX_OUTPUT_BYTES and (chunk := self._pipe.read(_CHUNK_BYTES)):
                total, self._kept = total + len(chunk), (self._kept + chunk)[-_TAIL_BYTES:]
            if total > MAX_OUTPUT_BYTES:
                self.overflowed = True
                self._stop_program()

    def text(self) -> str:
        """Returns what was kept, once the pipe has closed."""
        self.join(_DRAIN_SECONDS)
        return "\n".join(self._kept.decode(errors="replace").strip().splitlines())


def run(words: Sequence[str], timeout: float | None) -> Outcome:
    """Runs a program to its end, or for that many seconds."""
    try:
        with started(words, subprocess.DEVNULL) as process:
            stop = functools.partial(kill, process)
            tails = [Tail(pipe, stop) for pipe in (process.stdout, process.stderr)]
            status = process.wait(timeout)
        failure = f"exited with status {status}" if status else None
    except subprocess.TimeoutExpired:
        failure = f"was still running after {timeout:g} s"
    output, errors = (tail.text() for tail in tails)
    if any(tail.overflowed for tail in tails):
        failure = f"printed more than the limit of {MAX_OUTPUT_BYTES / 2**20:,.0f} MiB"
    return Outcome(failure, output, errors)


@contextlib.contextmanager
def started(words: Sequence[str], stdin: int) -> Iterator[subprocess.Popen]:
    """Starts a program in a process group of its own, and kills the group on leaving."""
    pipes: Any = {"stdin": stdin, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    process = subprocess.Popen(words, **pipes, bufsize=0, start_new_session=True)
    try:
        with _guard(process.pid):
            yield process
    finally:
        kill(process)
        process.wait()


def kill(process: subprocess.Popen) -> None:
    """Kills a program from `started`, and all that it has started."""
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGKILL) if _IS_POSIX else process.kill()


@contextlib.contextmanager
def _guard(group: int) -> Iterator[None]:
    """Kills the group even if this process is killed, which closes a pipe that a shell waits on."""
    if not _IS_POSIX:
        yield
        return
    script = 'read _; kill -s KILL -- "-$0" 2>/dev/null'
    words = ["/bin/sh", "-c", script, str(group)]
    with subprocess.Popen(words, stdin=subprocess.PIPE, start_new_session=True) as shell:
        try:
            yield
        finally:
            shell.kill()
