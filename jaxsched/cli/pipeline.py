"""Schedule one step of pipeline-parallel training, from each stage's times and memory."""

from typing import Any

from absl import flags

import jaxsched
from jaxsched.cli import schedule, shared
from jaxsched.pipelines.stages import PLACEMENTS
from jaxsched.utils.errors import InputError

ARGUMENTS = ""
_TIMES = {
    "forward": "Each stage's time for one microbatch, or one number for all stages. Required.",
    "input_gradient": "The same for the gradient that the stage before waits for. Required.",
    "weight_gradient": "The same for the gradient of the stage's weights. Required.",
}
_AMOUNTS = {
    "activation_memory": "What a forward takes on its device.",
    "retained_memory": "The part of that which stays until the weight gradient; by default all.",
    "weight_memory": "What a stage holds throughout.",
    "size": "The data that a stage sends to the next.",
}


def define_flags(values: flags.FlagValues) -> None:
    """Defines this command's flags."""
    for name, meaning in (_TIMES | _AMOUNTS).items():
        flags.DEFINE_list(name, [], meaning, values)
    flags.DEFINE_integer("microbatches", None, "How many a step has. Required.", flag_values=values)
    flags.DEFINE_string("placement", "single", f"One of {', '.join(PLACEMENTS)}.", values)
    flags.DEFINE_string("graph", None, "Write the graph here.", values)
    schedule.define_searching(values)
    shared.define_dims(values)


def run(values: flags.FlagValues) -> None:
    """Runs the command."""
    for name in (*_TIMES, "microbatches"):
        if values[name].value in (None, []):
            raise InputError(f"--{name} is required")
    schedule.check_outputs(values, extra=["graph"])
    given = {
        name: words for name, words in shared.pick(values, *_TIMES, *_AMOUNTS).items() if words
    }
    options: dict[str, Any] = {name: shared.numbers(name, words) for name, words in given.items()}
    options |= shared.pick(values, "microbatches", "placement", "num_devices")
    graph = jaxsched.pipeline_graph(**options)
    if values.graph:
        jaxsched.save_graph(graph, values.graph)
    schedule.search(values, graph, {})
