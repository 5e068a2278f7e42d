"""The errors that jaxsched raises, and the checks behind most of them."""

import contextlib
import importlib
import math
import numbers
import os
import signal
from collections.abc import Collection, Iterator
from types import ModuleType
from typing import Any

# Ctrl-C, a queue's way to press it, and a closed terminal, which Windows lacks.
STOP_SIGNALS = signal.SIGINT, signal.SIGTERM, *([signal.SIGHUP] if os.name == "posix" else [])


class InputError(ValueError):
    """A graph, file or argument cannot be used. The message says where and why.

    If that stopped a search, `result` holds the best `Result` so far.
    """

    result: Any = None


class UnknownFormat(InputError):
    """A file is not a broken graph, but no graph at all."""


class TargetError(RuntimeError):
    """The target cannot measure schedules. `result` holds the best so far, if there is one."""

    result: Any = None


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped the work. If that was a search, `result` holds the best so far."""

    def __init__(self, *arguments: object, result: Any = None) -> None:
        super().__init__(*arguments)
        self.result = result


class JaxschedWarning(UserWarning):
    """The base of all of jaxsched's warnings."""


class ReadingWarning(JaxschedWarning):
    """Says how a file was read, where it could have been read in another way."""


class EstimateWarning(JaxschedWarning):
    """Some of a model's estimated costs are rough."""


class MeasurementWarning(JaxschedWarning):
    """A measurement or an entry of a log was set aside, or cannot be verified."""


@contextlib.contextmanager
def located(place: str | os.PathLike[str]) -> Iterator[None]:
    """Puts `place` in front of the message of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}") from None


def brief(value: object) -> str:
    """Returns a `repr` that is short enough for a message."""
    text = repr(value)
    return text if len(text) <= 80 else f"{text[:77]}..."


def plain(value: Any) -> Any:
    """Turns a scalar of NumPy, JAX or PyTorch into one of Python's."""
    return value.item() if getattr(value, "shape", None) == () else value


def check_integer(name: str, value: object, low: int, high: float = math.inf) -> int:
    """Returns `value` if it is a whole number from `low` to `high`."""
    value = plain(value)
    if isinstance(value, int) and type(value) is not bool and low <= value <= high:
        return int(value)
    span = f"of at least {low}" if high == math.inf else f"from {low} to {high:,}"
    raise InputError(f"{name} must be a whole number {span}, not {brief(value)}")


def check_number(name: str, value: object, *, positive: bool = False) -> float:
    """Returns `value` if it is a finite number that is not negative (or, if asked, positive)."""
    if type(value) is float and 0 < value < math.inf:  # a graph may have millions of these
        return value
    value = plain(value)
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        with contextlib.suppress(OverflowError):
            number = float(value)
            if math.isfinite(number) and (number > 0 if positive else number >= 0):
                return number
    span = "above 0" if positive else "of at least 0"
    raise InputError(f"{name} must be a finite number {span}, not {brief(value)}")


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuses a `value` that is not among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {brief(value)}")


def require(module: str, extra: str) -> ModuleType:
    """Imports an optional dependency, or names the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs {module.partition('.')[0]} ({error}); "
            f'in a clone of jaxsched, run: pip install ".[{extra}]"'
        ) from None
