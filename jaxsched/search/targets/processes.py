"""Runs a program so that nothing of it outlives the call, and its output cannot fill the disk."""

import contextlib
import os
import signal
import subprocess
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import IO, NamedTuple

MAX_OUTPUT_BYTES = 2**30
_TAIL_BYTES, _CHUNK_BYTES = 4096, 2**16
_DRAIN_SECONDS = 1.0  # a daemon that has left the process group may hold a pipe open
_IS_POSIX = os.name == "posix"


class Outcome(NamedTuple):
    """How a program ended, and the last of what it printed."""

    failure: str | None
    output: str
    errors: str


class _Tail(threading.Thread):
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
        self.join(_DRAIN_SECONDS)
        return "\n".join(self._kept.decode(errors="replace").strip().splitlines())


def run(words: Sequence[str], timeout: float | None) -> Outcome:
    """Runs a program in a process group of its own, and kills the group when it ends."""
    process = subprocess.Popen(
        words,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        bufsize=0,
        start_new_session=True,
    )

    def kill() -> None:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL) if _IS_POSIX else process.kill()

    try:
        with _guard(process.pid):
            tails = [_Tail(pipe, kill) for pipe in (process.stdout, process.stderr)]
            status = process.wait(timeout)
        failure = f"exited with status {status}" if status else None
    except subprocess.TimeoutExpired:
        failure = f"was still running after {timeout:g} s"
    finally:
        kill()
        process.wait()
    output, errors = (tail.text() for tail in tails)
    if any(tail.overflowed for tail in tails):
        failure = f"printed more than the limit of {MAX_OUTPUT_BYTES / 2**20:,.0f} MiB"
    return Outcome(failure, output, errors)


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
