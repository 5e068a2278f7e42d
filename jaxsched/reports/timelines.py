"""The best schedule as a trace for Perfetto, as a CSV table, and as PyTorch's pipeline CSV."""

import csv
import io
import json
import math
from typing import Any

from jaxsched.pipelines import stages
from jaxsched.problem.graph import OpId
from jaxsched.problem.result import Result
from jaxsched.reports.chart import lay_out
from jaxsched.utils.errors import InputError

_FORMULA_STARTS = ("=", "+", "-", "@")


def trace(result: Result) -> str:
    """Returns Chrome's trace event JSON: a thread per device, and an arrow per transfer."""
    bars, transfers = lay_out(result)
    # Times are shown as seconds unless that would leave Perfetto's range of whole nanoseconds.
    makespan = result.best.makespan or 1.0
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
    return json.dumps({"traceEvents": events, "otherData": {"microseconds_per_unit": scale}}) + "\n"


def table(result: Result) -> str:
    """Returns one row per op, in each device's order. The mark tells spreadsheets it is UTF-8."""
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(["op", "device", "start", "finish", "critical"])
    writer.writerows(
        [_as_text(bar.op), bar.device, bar.start, bar.finish, int(bar.critical)]
        for bar in lay_out(result)[0]
    )
    return "\ufeff" + buffer.getvalue()


def torch_table(result: Result) -> str:
    """Returns a row of actions for each rank, as `torch.distributed.pipelining` loads them."""
    device_lists = [stages.actions(device_list) for device_list in result.best.devices]
    if None in device_lists:
        raise InputError("PyTorch's CSV needs a pipeline, whose ops have names like 2F0 and 2I0")
    rows, ranks = [actions or [] for actions in device_lists], dict[int, int]()
    while not rows[-1]:
        rows.pop()
    for rank, row in enumerate(rows):
        for action in row:
            if ranks.setdefault(action.stage, rank) != rank:
                raise InputError(f"PyTorch needs each stage on one rank, and {action.stage} is not")
    last = [a.microbatch for a in rows[ranks[max(ranks)]] if (a.stage, a.kind) == (max(ranks), "F")]
    if last != sorted(last):
        raise InputError("PyTorch needs the last stage's forwards in order; chain them with edges")
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def _as_text(op: OpId) -> OpId:
    """An apostrophe keeps a spreadsheet from running a name as a formula."""
    risky = isinstance(op, str) and (op.lstrip().startswith(_FORMULA_STARTS) or op[:1] in "\t\r'")
    return f"'{op}" if risky and op else op
