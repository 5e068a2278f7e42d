"""Time each op of an ONNX model with ONNX Runtime, and write the graph."""

from absl import flags

import jaxsched
from jaxsched.cli import convert, shared
from jaxsched.formats.load import Reading
from jaxsched.problem.attributes.naming import Sources

ARGUMENTS = "MODEL"
_SOURCES = Sources("ONNX Runtime, in seconds", "the tensors, in bytes")


def define_flags(values: flags.FlagValues) -> None:
    """Defines this command's flags."""
    flags.DEFINE_string("output", None, "The graph file to write. Required.", values)
    flags.DEFINE_integer(
        "repeats", 10, "Each runtime is the median of this many.", flag_values=values
    )
    shared.define_dims(values)
    shared.define_inputs(values)


def run(values: flags.FlagValues, path: str) -> None:
    """Runs the command."""
    options = {"dims": shared.dims(values), "repeats": values.repeats, "inputs": values.inputs}
    convert.write_graph(
        values, path, lambda: Reading(jaxsched.profile(path, **options), "ONNX", _SOURCES)
    )
