"""Holds back a request to stop until the step in hand is done and saved."""

import signal
import threading
from types import FrameType
from typing import Any, Self

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxsched.utils.errors import STOP_SIGNALS


class Preemption:
    """Inside it, signals to stop are only noted, and take their usual course on leaving.

    A second Ctrl-C takes it at once. SIGTERM may well come twice, from a queue and a wrapper.
    """

    def __init__(self) -> None:
        self._handlers: dict[int, Any] = {}
        self._received: int | None = None

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():  # no other may handle signals
            for number in STOP_SIGNALS:
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._handlers[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *_: object) -> None:
        self._restore()
        if self._received is not None:
            signal.raise_signal(self._received)

    def requested(self) -> bool:
        """Whether any host has been asked to stop. All hosts must ask at the same step."""
        here = np.array(self._received is not None)
        return bool(
            multihost_utils.process_allgather(here).any() if jax.process_count() > 1 else here
        )

    def _note(self, number: int, _: FrameType | None) -> None:
        self._received = number
        if number == signal.SIGINT:
            self._restore()

    def _restore(self) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
