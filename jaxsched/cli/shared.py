"""Flags that several commands share, and what they turn into."""

import contextlib
import dataclasses
import math
import os
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from absl import flags

import jaxsched
from jaxsched.formats import load
from jaxsched.problem import hardware
from jaxsched.problem.attributes import units
from jaxsched.search import defaults
from jaxsched.utils import files
from jaxsched.utils.errors import InputError, ReadingWarning, UnknownFormat, brief, located


def define_reading(values: flags.FlagValues) -> None:
    """Defines the flags of `read_graph`."""
    flags.DEFINE_string("runtime_attr", None, "The attribute or column with the runtimes.", values)
    flags.DEFINE_string("size_attr", None, "The attribute or column with the sizes.", values)
    flags.DEFINE_string("memory_attr", None, "The attribute or column with the memory.", values)
    flags.DEFINE_bool(
        "reverse_edges", None, "Each edge leads to what an op depends on, as Bazel's do.", values
    )
    flags.DEFINE_bool("clamp_negative", False, "Read negative runtimes and sizes as 0.", values)
    flags.DEFINE_string("encoding", None, "The graph file's text encoding, such as cp1251.", values)
    flags.DEFINE_string(
        "runtimes", None, "A table of runtimes by id or label, in place of the graph's.", values
    )
    flags.DEFINE_float(
        "default_runtime", None, "The runtime of ops that have none.", flag_values=values
    )
    flags.DEFINE_float(
        "hours_per_day",
        None,
        "The length of a day, if times mix days with hours.",
        flag_values=values,
    )
    flags.DEFINE_list(
        "ignore", [], "Attributes or columns to leave out, or a table's lags.", values
    )
    define_dims(values)


def define_dims(values: flags.FlagValues) -> None:
    """Defines the flag of `dims`."""
    flags.DEFINE_list(
        "dims",
        [],
        "An ONNX model's symbolic dimensions or input shapes: batch=8,mask=8x128.",
        values,
    )


def define_inputs(values: flags.FlagValues) -> None:
    """Defines the flag for an ONNX model's inputs."""
    flags.DEFINE_string("inputs", None, "Values for an ONNX model's inputs: an .npz file.", values)


def define_hardware(values: flags.FlagValues) -> None:
    """Defines the flags of `read_hardware`."""
    flags.DEFINE_float(
        "latency", 0.0, "The time that each transfer takes to start.", flag_values=values
    )
    flags.DEFINE_float("bandwidth", math.inf, "The size sent per unit of time.", flag_values=values)
    flags.DEFINE_list("speeds", [], "One speed per device: 1,1,0.5.", values)
    flags.DEFINE_list("kinds", [], "One kind per device: gpu,gpu,cpu.", values)
    flags.DEFINE_list("memory", [], "The limit on each device, or one per device: 80GB.", values)
    flags.DEFINE_float(
        "overhead", 0.0, "What each input from another device adds to an op.", flag_values=values
    )
    flags.DEFINE_bool(
        "lifetimes",
        None,
        "Count each op's output as memory while it lives. By default, if ops state output sizes.",
        values,
    )
    flags.DEFINE_string(
        "hardware",
        None,
        "A DAGBench file, or a JSON object with the seven fields above, which may hold matrices. "
        "Those flags override it.",
        values,
    )


def define_sampling(values: flags.FlagValues, samples: int) -> None:
    """Defines the flags of `sampling_options`."""
    flags.DEFINE_integer(
        "num_devices", None, "By default as the hardware or the ops say, or 4.", flag_values=values
    )
    define_hardware(values)
    flags.DEFINE_integer("samples", samples, "How many schedules to draw.", flag_values=values)
    flags.DEFINE_integer(
        "top_k", defaults.TOP_K, "How many of the best to keep.", flag_values=values
    )
    flags.DEFINE_integer("seed", 0, "One seed gives one result.", flag_values=values)
    flags.DEFINE_string(
        "checkpoint", None, "A weights file, a training run's folder, or `paper`.", values
    )
    flags.DEFINE_integer(
        "active_search",
        0,
        "Steps for which the policy learns each graph first.",
        flag_values=values,
    )
    flags.DEFINE_integer(
        "corrections",
        0,
        "Rounds that move the samples towards R/Z, such as 100.",
        flag_values=values,
    )


def read_graph(values: flags.FlagValues, path: files.PathLike) -> load.Reading:
    """Reads a graph as the flags say."""
    options = pick(values, "runtime_attr", "size_attr", "clamp_negative", "encoding")
    options |= pick(values, "runtimes", "default_runtime", "memory_attr", "reverse_edges")
    options |= pick(values, "hours_per_day", "ignore")
    return load.read(path, dims=dims(values), **options)


def read_graphs(values: flags.FlagValues, sources: Sequence[str]) -> dict[str, load.Reading]:
    """Reads files, and the graphs in folders. Returns them by path."""
    found: dict[str, load.Reading] = {}
    for source in sources:
        if os.path.isdir(source):
            own = _read_folder(values, source)
        else:
            with _naming_warnings(source):
                own = {source: read_graph(values, source)}
        for path, reading in own.items():
            found[f"{path} ({len(found)})" if path in found else path] = reading
    return found


def _read_folder(values: flags.FlagValues, folder: str) -> dict[str, load.Reading]:
    """Reads the graphs in it and in its subfolders, but for the hidden ones."""
    found = {}
    for path in sorted(Path(folder).rglob("*")):
        if any(part.startswith(".") for part in path.relative_to(folder).parts):
            continue
        try:
            if path.is_file():
                with _naming_warnings(path):
                    found[str(path)] = read_graph(values, path)
            elif path.is_symlink():
                warnings.warn(
                    f"skipped {path}: it is a link to no file", ReadingWarning, stacklevel=2
                )
        except UnknownFormat as error:  # a folder may hold notes too, but no broken graph
            warnings.warn(f"skipped {str(error).partition(';')[0]}", ReadingWarning, stacklevel=2)
    if not found:
        raise InputError(f"{folder}: the folder holds no graph")
    return found


@contextlib.contextmanager
def _naming_warnings(path: files.PathLike) -> Iterator[None]:
    """Among many files, a warning must say of which it speaks."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    for one in caught:
        warnings.warn(f"{path}: {one.message}", one.category, stacklevel=3)


def what_was_read(path: files.PathLike, reading: load.Reading) -> str:
    """Returns a line to print. Beside a table that programs may read, it goes to standard error."""
    return printable(f"read {path}: {reading.describe()}")


def dims(values: flags.FlagValues) -> dict[str, int | tuple[int, ...]]:
    """Returns `--dims` by name."""
    try:
        return {
            name: tuple(map(int, size.split("x"))) if "x" in size else int(size)
            for name, size in (item.rsplit("=", 1) for item in values.dims)
        }
    except ValueError:
        raise InputError(
            f"--dims must look like batch=8,mask=8x128, not {brief(values.dims)}"
        ) from None


def describes_hardware(values: flags.FlagValues) -> bool:
    """Whether any flag of `read_hardware` is given."""
    return any(values[name].present for name in ("hardware", *vars(hardware.PROXY)))


def read_hardware(values: flags.FlagValues) -> hardware.Hardware:
    """Returns the hardware that the flags describe."""
    model = jaxsched.load_hardware(values.hardware) if values.hardware else hardware.Hardware()
    given = pick(values, *(name for name in vars(model) if values[name].present))
    given |= {name: numbers(name, given[name]) for name in ("speeds", "memory") if name in given}
    if len(given.get("memory", ())) == 1:
        given["memory"] = given["memory"][0]
    return dataclasses.replace(model, **given)


def sampling_options(values: flags.FlagValues) -> dict[str, Any]:
    """Returns the arguments that `schedule` and `sweep` share."""
    options = pick(values, "num_devices", "samples", "top_k", "seed", "checkpoint")
    options |= pick(values, "active_search", "corrections")
    return {"hardware": read_hardware(values), **options}


def pick(values: flags.FlagValues, *names: str) -> dict[str, Any]:
    """Returns some flags as keyword arguments."""
    return {name: values[name].value for name in names}


def numbers(flag: str, words: Iterable[str]) -> list[float]:
    """Converts a list flag."""
    try:
        return [
            float(units.to_bytes(word) if flag.endswith(("memory", "size")) else word)
            for word in words
        ]
    except ValueError:
        raise InputError(
            f"--{flag} must be numbers with commas between them, not {brief(words)}"
        ) from None


def check_outputs(
    values: flags.FlagValues, names: Sequence[str], inputs: Sequence[str | None]
) -> None:
    """Refuses, before any work, an output that is unwritable or is another file in use."""
    from jaxsched.reports.figures import check_image_path

    inputs = [*inputs, *(values[name].value for name in ("runtimes", "inputs") if name in values)]
    if "checkpoint" in values and values.checkpoint and os.path.isdir(values.checkpoint):
        inputs.append(os.path.join(values.checkpoint, "policy.npz"))
    taken = {os.path.realpath(path): "an input" for path in inputs if path}
    for name, path in pick(values, *names).items():
        if path is not None:
            with located(f"--{name}"):
                (check_image_path if name == "plot" else files.check_writable)(path)
                owner = taken.setdefault(os.path.realpath(path), f"--{name}")
                if owner != f"--{name}":
                    raise InputError(f"{path} is also {owner}")


@contextlib.contextmanager
def writing(writers: Mapping[str, Callable[[], None]]) -> Iterator[list[str]]:
    """Writes each path and yields those that worked. Failures cost nothing else, and raise last."""
    written, failures = [], []
    for path, write in writers.items():
        try:
            write()
            written.append(path)
        except InputError as error:
            failures.append(str(error))
    yield written
    if failures:
        raise InputError("\n".join(failures))


@contextlib.contextmanager
def working(activity: str) -> Iterator[None]:
    """Shows a running clock on a terminal: compiling and sampling have no steps to count."""
    from tqdm import tqdm

    from jaxsched.runtime import kernels

    done = threading.Event()
    layout = "{desc}: {elapsed}"
    with tqdm(desc=activity, bar_format=layout, disable=None, leave=False) as clock:

        def tick() -> None:
            while not done.wait(0.5):
                is_new = kernels.is_compiling()
                clock.set_description_str("compiling, once for each size" if is_new else activity)

        threading.Thread(target=tick, daemon=True).start()
        try:
            yield
        finally:
            done.set()


def printable(message: object) -> str:
    """Escapes control characters, so that a name in a file cannot drive the terminal."""
    return "".join(c if c.isprintable() or c in "\n\t" else ascii(c)[1:-1] for c in str(message))
