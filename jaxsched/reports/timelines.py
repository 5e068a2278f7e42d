"""The best schedule as a trace for Perfetto, as a CSV table, and as PyTorch's pipeline CSV."""

import dataclasses
import json
import math
import warnings
from typing import Any

from jaxsched.pipelines import on_graphs, order
from jaxsched.pipelines.order import StageAction
from jaxsched.problem.graph import index_of
from jaxsched.problem.result import Result, shows_lifetimes
from jaxsched.reports import memory
from jaxsched.reports.chart import basis, lay_out, span
from jaxsched.reports.tables import to_csv
from jaxsched.utils.errors import InputError, JaxschedWarning


def trace(result: Result) -> str:
    """Returns Chrome's trace event JSON: a thread per device, and an arrow per transfer.

    With lifetimes, each device also has a counter for its memory.
    """
    bars, transfers = lay_out(result)
    # Times are shown as seconds unless that would leave Perfetto's range of whole nanoseconds.
    makespan = span(bars)
    scale = 1e6 if 1e-4 <= makespan <= 1e6 else 1e6 / 1000.0 ** math.floor(math.log(makespan, 1000))

    def at(device: int, time: float) -> dict[str, Any]:
        return {"pid": 1, "tid": device + 1, "ts": round(time * scale, 3)}

    events = [
        {"ph": "M", "name": "thread_name", **at(device, 0), "args": {"name": f"device {device}"}}
        for device in range(result.num_devices)
    ]
    for bar in bars:
        begin, end = at(bar.device, bar.start), at(bar.device, bar.finish)
        details = {"start": bar.start, "finish": bar.finish, "critical": bar.critical}
        details |= {"overhead": bar.overhead} if bar.overhead else {}
        duration = round(end["ts"] - begin["ts"], 3)
        events.append(
            {"ph": "X", "name": str(bar.op), "cat": "op", **begin, "dur": duration, "args": details}
        )
    for number, (source, target, *_) in enumerate(transfers, 1):
        for phase, bar in (("s", source), ("f", target)):
            # An arrow attaches to the op that encloses its time.
            middle = at(bar.device, (bar.start + bar.finish) / 2)
            events.append(
                {
                    "ph": phase,
                    "bp": "e",
                    "name": "transfer",
                    "cat": "transfer",
                    "id": number,
                    **middle,
                }
            )
    events += [
        {"ph": "C", "name": f"memory {use.device}", **at(use.device, time), "args": {"held": level}}
        for use in (memory.over_time(result) if shows_lifetimes(result) else [])
        for time, level in zip(use.times, use.levels, strict=True)
    ]
    title = {"name": f"times under {basis(result)}"}
    events += [{"ph": "M", "name": "process_name", "pid": 1, "args": title}] * bool(
        result.fitted_hardware
    )
    notes = {"microseconds_per_unit": scale, "times_under": basis(result)}
    return json.dumps({"traceEvents": events, "otherData": notes}) + "\n"


def table(result: Result) -> str:
    """Returns one row per op, in each device's order, with its times under the hardware model."""
    columns = ("op", "device", "start", "finish")
    bars, _ = lay_out(dataclasses.replace(result, fitted_hardware=None))
    return to_csv(
        [{n: getattr(bar, n) for n in columns} | {"critical": int(bar.critical)} for bar in bars]
    )


def torch_table(result: Result) -> str:
    """Returns a row of actions for each rank, as `torch.distributed.pipelining` loads them."""
    device_lists = [order.actions(device_list) for device_list in result.best.devices]
    if None in device_lists:
        raise InputError("PyTorch's CSV needs a pipeline, whose ops have names like 2F0 and 2I0")
    rows = [actions or [] for actions in device_lists]
    while not rows[-1]:
        rows.pop()
    ranks = order.homes(rows)
    if not order.runs_in_pytorch(rows):
        raise InputError("PyTorch needs the last stage's forwards in order; chain them with edges")
    rows[ranks[0]] = _within_its_peak(result, ranks[0], rows[ranks[0]])
    return order.dumps(rows)


def _within_its_peak(result: Result, rank: int, row: list[StageAction]) -> list[StageAction]:
    """In PyTorch the first stage's `I` frees nothing. A whole backward in its place does."""
    graph = on_graphs.by_pytorchs_rules(result.graph)
    peak = graph.memory[[index_of(graph, action) for action in row]].cumsum().max()
    if peak <= result.peak_memory[rank] * (1 + 1e-9):
        return row
    warnings.warn(
        f"in PyTorch this order would hold {peak:.6g} on rank {rank}, so the first stage's "
        "backwards are written whole; pipeline_graph(pytorch=True) lets the search allow for that",
        JaxschedWarning,
        stacklevel=2,
    )
    return [
        one
        for action in row
        for one in ([action] if action.stage else order.in_wholes([[action]])[0])
    ]
