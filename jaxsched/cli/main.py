"""Picks the command, parses its flags, and turns errors into messages and exit codes."""

import contextlib
import gc
import importlib
import os
import signal
import sys
import textwrap
import warnings
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NoReturn

from absl import flags, logging

import jaxsched
from jaxsched.cli.shared import printable
from jaxsched.utils.errors import STOP_SIGNALS, InputError, TargetError

COMMANDS = ("schedule", "pipeline", "train", "sweep", "evaluate", "convert", "profile")
_HELP = {"-h", "-help", "--help", "--helpfull", "--helpshort"}
_INTERRUPTED = 130
_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # imports and tracing make millions, and little garbage


def main() -> NoReturn:
    """The entry point."""
    for number in STOP_SIGNALS:
        if signal.getsignal(number) == signal.SIG_DFL:  # `nohup` ignores one on purpose
            signal.signal(number, signal.default_int_handler)
    sys.unraisablehook = _show_unraisable
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    status = run(sys.argv[1:])
    if status == _INTERRUPTED:
        _leave_if_compiling(status)
    gc.freeze()  # or Python would spend half a second on the compilers' objects
    sys.exit(status)


def run(words: Sequence[str]) -> int:
    """Runs one command line, and returns its exit status."""
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            _dispatch(words)
        except (InputError, flags.Error, TargetError) as error:
            print(f"error: {printable(error)}", file=sys.stderr)
            return 1 if isinstance(error, TargetError) else 2
        except KeyboardInterrupt:
            with contextlib.suppress(OSError):  # the terminal may be gone
                print("interrupted", file=sys.stderr)
            return _INTERRUPTED
    return 0


def _leave_if_compiling(status: int) -> None:
    """A compiler's thread cannot be stopped, and a usual exit would wait for it."""
    kernels = sys.modules.get("jaxsched.runtime.kernels")
    if kernels and kernels.is_compiling():
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        os._exit(status)


def _dispatch(words: Sequence[str]) -> None:
    if not words or words[0] in {*_HELP, "help"}:
        print("usage: jaxsched COMMAND [ARGUMENT...] [--FLAG=VALUE...]\n")
        for name in COMMANDS:
            print(f"  {name:10}{_command(name).__doc__}")
        print("\n`jaxsched COMMAND --help` lists a command's flags.")
        return
    if words[0] == "--version":
        print(f"jaxsched {jaxsched.__version__}")
        return
    name = words[0]
    if name not in COMMANDS:
        raise InputError(f"unknown command {name!r}; the commands are {', '.join(COMMANDS)}")
    # A registry of its own keeps out the flags that JAX and others define globally.
    command, values = _command(name), flags.FlagValues()
    command.define_flags(values)
    own = list(values)
    for flag in flags.FLAGS.get_flags_for_module("absl.logging"):
        values[flag.name] = flag
    usage = f"usage: jaxsched {name} {command.ARGUMENTS}".rstrip() + " [--FLAG=VALUE...]"
    if _HELP.intersection(words):
        print(f"{usage}\n\n{command.__doc__}\n")
        print(
            "\n".join(
                _describe(values[flag]) for flag in (values if "--helpfull" in words else own)
            )
        )
        print("\nabsl's --flagfile and its flags for logging work too. --helpfull lists those.")
        return
    arguments = values(list(words))[1:]
    expected = len(command.ARGUMENTS.split())
    fewest = expected - command.ARGUMENTS.count("[")
    if len(arguments) < fewest or (len(arguments) > expected and "..." not in command.ARGUMENTS):
        raise InputError(f"got {len(arguments)} arguments; {usage}")
    if any(values[flag].present for flag in values if flag not in own):
        flags.FLAGS.mark_as_parsed()  # or absl would log to standard error, whatever they say
        logging.use_absl_handler()
    logging.info("jaxsched %s: %s", jaxsched.__version__, name)
    command.run(values, *arguments)


def _command(name: str) -> ModuleType:
    return importlib.import_module(f"jaxsched.cli.{name}")


def _describe(flag: flags.Flag) -> str:
    default = (
        "" if flag.default in (None, []) or flag.boolean else f" Default: {flag.default_unparsed}."
    )
    return f"  --{flag.name}\n" + textwrap.indent(textwrap.fill(flag.help + default, 74), " " * 6)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {printable(message)}", file=sys.stderr)


def _show_unraisable(event: Any) -> None:
    """When a checkpoint is damaged, Orbax's other reads finish after their loop has closed."""
    if str(event.exc_value) != "Event loop is closed":
        sys.__unraisablehook__(event)
