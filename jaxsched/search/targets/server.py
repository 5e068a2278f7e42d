"""A target whose program is started once, and is sent one schedule a line."""

import contextlib
import io
import math
import queue
import subprocess
import threading
import weakref
from collections.abc import Sequence
from typing import Any, Self

from jaxsched.problem.attributes.values import to_number
from jaxsched.problem.schedule import Schedule
from jaxsched.search.targets import processes
from jaxsched.search.targets.command import ProgramTarget
from jaxsched.utils.errors import TargetError, brief

TIMEOUT = 600.0  # seconds. Without any, a forgotten flush would wait for ever.
_LONGEST_LINE = 4096
_FAILED = "error"  # starts the answer to a schedule that the program could not measure
_PARTING_SECONDS = 1.0  # for the program to tidy up once its input has ended


class ServerTarget(ProgramTarget):
    """Starts a command once, without a shell, and sends it each schedule as a line of JSON.

    It answers each with a line that holds the makespan alone, or that starts with "error". Other
    lines are skipped. A hang or a crash costs that measurement, and the next one starts it anew.
    It ends with `close`, with a `with` block, or with this process.

    Args:
      command: Split into words as a shell would.
      timeout: Seconds to wait for an answer. The first includes the program's start.
    """

    def __init__(self, command: str, timeout: float = TIMEOUT) -> None:
        super().__init__(command, timeout)
        self._server = _Server(self._words)  # which the copies for several graphs share

    def __call__(self, schedule: Schedule) -> float:
        """Returns the makespan that the program answers."""
        answer = self._server.ask(self._request(schedule), self._timeout)
        value = to_number(answer)
        if not (isinstance(value, float) and 0 <= value < math.inf):
            raise TargetError(f"the program answered {brief(answer)}")
        return value

    def close(self) -> None:
        """Ends the program. Another call would start it again."""
        self._server.stop()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class _Server:
    """One program, which is started whenever it is needed and not running."""

    def __init__(self, words: Sequence[str]) -> None:
        self._words, self._running, self._lock = words, contextlib.ExitStack(), threading.Lock()
        self._process: Any = None
        weakref.finalize(self, self._running.close)

    def ask(self, request: str, timeout: float | None) -> str:
        with self._lock:
            try:
                return self._exchange(request, timeout)
            except BaseException as error:  # a late answer would be taken for the next schedule's
                self.stop(patience=0)
                if isinstance(error, TargetError):
                    raise TargetError(
                        f"the program {error}\n{self._errors.text()}".strip()
                    ) from None
                raise

    def stop(self, patience: float = _PARTING_SECONDS) -> None:
        process, self._process = self._process, None
        if process and patience:
            with contextlib.suppress(OSError, subprocess.TimeoutExpired):
                process.stdin.close()
                process.wait(patience)
        self._running.close()

    def _exchange(self, request: str, timeout: float | None) -> str:
        if self._process is None or self._process.poll() is not None:
            self._start()
        if not self._answers.empty() and self._answers.get() is not None:
            raise TargetError("printed more than one number for a schedule")
        # A program that has stopped reading would block a write for ever.
        threading.Thread(target=_send, args=(self._process.stdin, request), daemon=True).start()
        try:
            answer = self._answers.get(timeout=timeout)
        except queue.Empty:
            raise TargetError(f"gave no answer in {timeout:g} s; it must flush each") from None
        if answer is None:
            raise TargetError("ended without an answer")
        return answer

    def _start(self) -> None:
        self.stop(patience=0)
        process = self._running.enter_context(processes.started(self._words, subprocess.PIPE))
        self._running.callback(process.stdin.close)  # type: ignore[union-attr]
        self._process, self._answers = process, queue.SimpleQueue[str | None]()
        self._errors = processes.Tail(process.stderr, lambda: processes.kill(process))
        threading.Thread(target=_listen, args=(process.stdout, self._answers), daemon=True).start()


def _send(pipe: Any, request: str) -> None:
    unsent = memoryview(f"{request}\n".encode())
    with contextlib.suppress(OSError, ValueError):  # `_listen` hears that the program has ended
        while unsent:
            unsent = unsent[pipe.write(unsent) :]


def _listen(pipe: Any, answers: "queue.SimpleQueue[str | None]") -> None:
    """Passes on the lines that are answers, and then None."""
    with io.TextIOWrapper(io.BufferedReader(pipe), "utf-8-sig", errors="replace") as lines:
        while line := lines.readline(_LONGEST_LINE):
            text = line.strip()
            is_number = isinstance(to_number(text), float) or text.lstrip("-") in ("nan", "inf")
            if is_number or text.startswith(_FAILED):
                answers.put(text)
    answers.put(None)
