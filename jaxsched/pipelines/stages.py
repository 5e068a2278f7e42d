"""One step of pipeline-parallel training as a graph."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxsched.pipelines.order import StageAction
from jaxsched.pipelines.replay import needs
from jaxsched.problem.graph import Graph
from jaxsched.utils import limits
from jaxsched.utils.errors import InputError, brief, check_choice, check_integer, check_number

PLACEMENTS = ("single", "interleaved", "v")
MOST_STAGES_PER_DEVICE = 4  # that a plan has, by default


def pipeline_graph(
    forward: ArrayLike,
    input_gradient: ArrayLike,
    weight_gradient: ArrayLike,
    *,
    microbatches: int,
    placement: str = "single",
    num_devices: int | None = None,
    activation_memory: ArrayLike = 0.0,
    retained_memory: ArrayLike | None = None,
    weight_memory: ArrayLike = 0.0,
    size: ArrayLike = 0.0,
    pytorch: bool = False,
) -> Graph:
    """Returns the graph of one training step, with each stage's ops pinned to its device.

    Ops are named as in PyTorch: `2F0`, `2I0` and `2W0` are stage 2's forward, input gradient and
    weight gradient for microbatch 0. Each stage does each of them in the order of the microbatches.

    >>> pipeline_graph([2, 3], [2, 3], [1, 1], microbatches=1).ids
    ('0F0', '0I0', '0W0', '1F0', '1I0', '1W0')

    Args:
      forward: Each stage's time for one microbatch. Here and below, one number serves all stages.
      input_gradient: Each stage's time for the gradient that the stage before waits for.
      weight_gradient: Each stage's time for the gradient of its own weights.
      microbatches: How many there are in a step.
      placement: `single` gives each stage a device. `interleaved` deals the stages round the
        devices, and `v` deals them out and back again.
      num_devices: By default one for each stage under `single`, and else one for every two.
      activation_memory: What a forward takes on its device.
      retained_memory: What is held between the input gradient and the weight gradient, by default
        as much. It may be less or more.
      weight_memory: What each stage holds throughout, such as weights and optimiser state.
      size: The data that each stage sends to the next, and that comes back as a gradient.
      pytorch: Follow PyTorch, where the first stage's input gradient does nothing and frees
        nothing, and its weight gradient does the whole backward.

    Returns:
      The graph, for `schedule`.

    Raises:
      InputError: An argument cannot be used.
    """
    retained_memory = activation_memory if retained_memory is None else retained_memory
    *times, taken, retained, weights, sent = _per_stage(
        num_devices and num_devices * (1 if placement == "single" else 2),
        forward=forward,
        input_gradient=input_gradient,
        weight_gradient=weight_gradient,
        activation_memory=activation_memory,
        retained_memory=retained_memory,
        weight_memory=weight_memory,
        size=size,
    )
    if pytorch:
        times[1][0], times[2][0], retained[0] = 0, times[1][0] + times[2][0], taken[0]
    homes = place(len(taken), placement, num_devices)
    count = check_integer("microbatches", microbatches, 1, limits.MAX_OPS // (3 * len(homes)))
    runtimes, memory, edges = {}, {}, []
    for stage, home in enumerate(homes):
        amounts = taken[stage], retained[stage] - taken[stage], -retained[stage]
        for microbatch in range(count):
            for kind, time, amount in zip("FIW", times, amounts, strict=True):
                op = StageAction(stage, kind, microbatch)
                runtimes[str(op)], memory[str(op)] = {home: time[stage]}, amount
                for source in _inputs(op, len(homes)):
                    size = sent[min(stage, source.stage)] * (source.stage != stage)
                    edges.append((str(source), str(op), size))
        # The weights are there from the start, so the device's first op takes them.
        memory[str(StageAction(homes.index(home), "F", 0))] += weights[stage]
    return Graph(runtimes, edges, memory=memory)


def place(stages: int, placement: str, num_devices: int | None) -> list[int]:
    """Returns the device of each stage."""
    check_choice("placement", placement, PLACEMENTS)
    if num_devices is None:
        num_devices = stages if placement == "single" else max(stages // 2, 1)
    devices = check_integer("num_devices", num_devices, 1, limits.MAX_DEVICES)
    if stages % devices or (placement == "single" and stages != devices):
        raise InputError(f"placement {placement} cannot put {stages} stages on {devices} devices")
    laps, places = np.divmod(np.arange(stages), devices)
    return np.where((placement == "v") & (laps % 2 == 1), devices - 1 - places, places).tolist()


def is_placed(homes: Sequence[int], placement: str) -> bool:
    """Whether `homes` is what `place` returns."""
    devices = max(homes) + 1
    return len(homes) % devices == 0 and list(homes) == place(len(homes), placement, devices)


def _inputs(op: StageAction, stages: int) -> list[StageAction]:
    """A stage also takes its microbatches in order."""
    return needs(op, stages) + [op._replace(microbatch=op.microbatch - 1)] * (op.microbatch > 0)


def _per_stage(usual: int | None, **given: ArrayLike) -> list[Float[np.ndarray, "stages"]]:
    """Checks each argument, and repeats a single number for all stages."""
    columns = {}
    for name, values in given.items():
        entries = np.ravel(np.array(values, object)).tolist()
        columns[name] = [check_number(f"each of {name}", entry) for entry in entries]
    stages = max(map(len, columns.values()))
    if stages == 1 and usual:
        stages = check_integer("the number of stages", usual, 1, limits.MAX_OPS // 3)
    for name, column in columns.items():
        if len(column) not in (1, stages):
            raise InputError(
                f"{name} must be one number, or one for each of the {stages} stages, "
                f"not {brief(column)}"
            )
    return [np.resize(np.array(column, float), stages) for column in columns.values()]
