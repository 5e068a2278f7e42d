"""Plan pipeline-parallel training from a table of layers, or order stages that are cut."""

import contextlib
import json
import warnings
from collections.abc import Callable
from typing import Any

from absl import flags

import jaxsched
from jaxsched.cli import schedule, shared, summary
from jaxsched.pipelines import layers as tables
from jaxsched.pipelines import plan as plans
from jaxsched.pipelines.plan import PipelinePlan
from jaxsched.pipelines.stages import MOST_STAGES_PER_DEVICE, PLACEMENTS
from jaxsched.problem.hardware import PROXY, device_counts
from jaxsched.utils.errors import InputError, Interrupted, JaxschedWarning
from jaxsched.utils.files import write_atomically

ARGUMENTS = "[LAYERS]"
_TIMES = {
    "forward": "Without LAYERS: each stage's time for one microbatch, or one for all stages.",
    "input_gradient": "The same for the gradient that the stage before waits for.",
    "weight_gradient": "The same for the gradient of the stage's weights.",
}
_AMOUNTS = {
    "activation_memory": "What a forward takes on its device.",
    "retained_memory": "What is held between the two gradients; by default as much.",
    "weight_memory": "What a stage holds throughout.",
    "size": "The data that a stage sends to the next.",
}
_PLAN_OUTPUTS = "plan", "torchtitan", "megatron", "torch_comms_csv"
# By flag: what refuses a plan that the trainer cannot run.
_TRAINERS: dict[str, Callable[[PipelinePlan], object]] = {
    "torchtitan": lambda plan: plan.torchtitan(""),
    "megatron": PipelinePlan.megatron,
}
_FOR_LAYERS = (
    *_PLAN_OUTPUTS,
    *("max_stages_per_device", "recompute", "headroom", "encoding"),
)
_FOR_BOTH = (
    *("microbatches", "num_devices", "time_limit", "seed", "hardware"),
    *(*vars(PROXY), *schedule.OUTPUTS),
)


def define_flags(values: flags.FlagValues) -> None:
    """Defines this command's flags."""
    for name, meaning in (_TIMES | _AMOUNTS).items():
        flags.DEFINE_list(name, [], meaning, values)
    flags.DEFINE_integer("microbatches", None, "How many a step has. Required.", flag_values=values)
    flags.DEFINE_string("placement", "single", f"One of {', '.join(PLACEMENTS)}.", values)
    flags.DEFINE_bool(
        "pytorch", None, "Follow its rules for the first stage; --torch_csv implies this.", values
    )
    flags.DEFINE_string("graph", None, "Write the graph here.", values)
    flags.DEFINE_string("plan", None, "With LAYERS: write the plan here.", values)
    flags.DEFINE_string(
        "torchtitan",
        None,
        "With LAYERS: take the best plan for torchtitan, and write its settings here.",
        values,
    )
    flags.DEFINE_string(
        "megatron",
        None,
        "With LAYERS: take the best plan that Megatron runs, and write its layout here.",
        values,
    )
    flags.DEFINE_string(
        "torch_comms_csv", None, "With LAYERS: write PyTorch's CSV with sends and receives.", values
    )
    flags.DEFINE_bool("recompute", False, "With LAYERS: also choose layers to recompute.", values)
    flags.DEFINE_float(
        "headroom",
        None,
        "With LAYERS: the share of --memory to leave free. By default 0.05 for a table from "
        "jaxsched.pytorch, and else 0.",
        flag_values=values,
    )
    flags.DEFINE_integer(
        "max_stages_per_device", MOST_STAGES_PER_DEVICE, "With LAYERS.", flag_values=values
    )
    flags.DEFINE_string("encoding", None, "The text encoding of LAYERS, such as cp1251.", values)
    schedule.define_searching(values)
    shared.define_dims(values)


def run(values: flags.FlagValues, layers: str | None = None) -> None:
    """Runs the command."""
    for name in (*_TIMES, "microbatches") if layers is None else ["microbatches"]:
        if values[name].value in (None, []):
            raise InputError(
                f"--{name} is required" + " without a table of layers" * (name in _TIMES)
            )
    for name in (name for name in values if values[name].present):
        if name not in _FOR_BOTH and (name in _FOR_LAYERS) == (layers is None):
            raise InputError(f"--{name} applies only {'without' if layers else 'with'} LAYERS")
    schedule.check_outputs(values, layers, extra=["graph", *_PLAN_OUTPUTS])
    if layers is None:
        _order_stages(values)
    else:
        _plan(values, layers)


def _order_stages(values: flags.FlagValues) -> None:
    given = {
        name: words for name, words in shared.pick(values, *_TIMES, *_AMOUNTS).items() if words
    }
    options: dict[str, Any] = {name: shared.numbers(name, words) for name, words in given.items()}
    options |= shared.pick(values, "microbatches", "placement", "num_devices")
    if values.num_devices is None and all(len(words) == 1 for words in given.values()):
        options["num_devices"] = max(
            device_counts(shared.read_hardware(values)).values(), default=None
        )
    options["pytorch"] = bool(values.torch_csv) if values.pytorch is None else values.pytorch
    graph = jaxsched.pipeline_graph(**options)
    if values.graph:
        jaxsched.save_graph(graph, values.graph)
    schedule.search(values, graph, {})


def _plan(values: flags.FlagValues, path: str) -> None:
    if values.torchtitan and not values.torch_csv:
        raise InputError("--torchtitan needs --torch_csv, to which its settings point")
    table, hardware = tables.load(path, values.encoding), shared.read_hardware(values)
    options = shared.pick(values, "num_devices", "microbatches", "max_stages_per_device")
    options |= shared.pick(values, "recompute", "headroom", "time_limit", "seed")
    heading = {"read": f"{path}: {summary.describe_layers(table)}"}
    try:
        with shared.working("planning"):
            plan = jaxsched.plan_pipeline(table.rows, hardware=hardware, **options)
    except Interrupted as stop:
        if stop.result:
            _report(values, stop.result, heading)
        raise
    _report(values, plan, heading)


def _report(values: flags.FlagValues, plan: PipelinePlan, heading: dict[str, str]) -> None:
    if trainers := [name for name in _TRAINERS if values[name].value]:
        plan = _for_trainers(plan, trainers)

    def write_settings() -> None:
        settings = json.dumps(plan.torchtitan(values.torch_csv), indent=1)
        write_atomically(values.torchtitan, settings + "\n")

    own = {values.plan: lambda: jaxsched.save_result(plan, values.plan, "json")}
    own[values.torch_comms_csv] = lambda: jaxsched.save_result(
        plan, values.torch_comms_csv, "torch_comms"
    )
    own[values.torchtitan] = write_settings
    own[values.megatron] = lambda: write_atomically(values.megatron, plan.megatron() + "\n")
    writers = {path: write for path, write in own.items() if path} | schedule.writers(values, plan)
    with shared.writing(writers) as written:
        summary.show(heading | summary.plan_lines(plan), written)


def _for_trainers(plan: PipelinePlan, trainers: list[str]) -> PipelinePlan:
    """Returns the fastest of a plan and its alternatives that they all run, or else the plan."""
    usable = []
    for candidate in (plan, *plan.alternatives):
        with contextlib.suppress(InputError):
            for name in trainers:
                _TRAINERS[name](candidate)
            usable.append(candidate)
    best = usable[0] if usable else plan
    if usable and "torchtitan" in trainers:  # under which PyTorch places the transfers
        usable.sort(key=lambda one: one.makespan)
        best = plans.fastest(usable, lambda one: plans.posted(one, by_pytorch=True).makespan)
    if best is not plan:
        warnings.warn(
            f"all outputs hold {best.source}, the best plan for {' and '.join(trainers)}, which "
            f"takes {best.makespan:.6g} and not {plan.makespan:.6g}",
            JaxschedWarning,
            stacklevel=1,
        )
    return best
