"""What `schedule` and `pipeline` print about a result."""

from jaxsched.cli.shared import printable
from jaxsched.pipelines import plan as plans
from jaxsched.pipelines.layers import Layers
from jaxsched.pipelines.plan import PipelinePlan
from jaxsched.problem.result import Result, describe_estimate, measured_alone, shows_memory
from jaxsched.problem.schedule import Schedule, count_hand_offs
from jaxsched.reports import chart

_NOTICEABLY = 1.005


def lines(result: Result, with_baselines: bool = True) -> dict[str, str]:
    """Returns each line by its heading."""
    from jaxsched.search.analysis import baselines  # it imports JAX, before which numba is to start

    graph, best = result.graph, result.best
    found = {
        "graph": f"{graph.num_ops} ops, {len(graph.edges)} edges, {result.num_devices} devices",
        "makespan": f"{_timing(best)}  ({best.source})",
    }
    for name, (usual, fits) in (baselines.beside(result) if with_baselines else {}).items():
        found[name] = _timing(usual) + "  (passes the memory limit)" * (not fits)
    found["lower bound"] = f"{result.lower_bound:.6g}"
    found["hand-offs"] = str(count_hand_offs(graph, best.devices))
    if shows_memory(result):
        found["peak memory"] = ", ".join(chart.memory_labels(result))
        found["which counts"] = result.peak_memory_counts
    found["candidates"] = str(len(result.candidates))
    if best.measured is not None:
        found["measured"] = f"{best.measured:<12.6g}{_measurements(result)}"
    if best.measured and (alone := measured_alone(result)):
        found["one device"] = (
            f"{alone:<12.6g}measured; the best takes {best.measured / alone:.3f} of that"
        )
    if result.estimate:
        found |= describe_estimate(result.estimate)
    if result.fitted_hardware is not None:
        found["fitted hardware"] = chart.describe_hardware(result.fitted_hardware)
    return found


def plan_lines(plan: PipelinePlan) -> dict[str, str]:
    """Returns the summary of a pipeline's plan, by heading."""
    usual, ranks = plans.usual(plan), len(plan.order)
    found = {
        "pipeline": f"{len(plan.layers)} layers, {ranks} devices, {plan.microbatches} microbatches",
        "makespan": f"{plan.makespan:<12.6g}({plan.source})",
        plans.USUAL: f"{usual.makespan:<12.6g}"
        + "(passes the memory limit)" * (not plans.fits(usual)),
    }
    if plan.queued_makespan > _NOTICEABLY * plan.makespan:
        found["with queues"] = f"{plan.queued_makespan:<12.6g}(a model of NCCL's)"
    for other in [one for one in plan.alternatives if one.source != "search"][:1]:
        found["hand-made"] = f"{other.makespan:<12.6g}({other.source}, with tuned cuts)"
    found["lower bound"] = f"{plans.lower_bound(plan):.6g}"
    found["layers"] = " ".join(str(len(stage)) for stage in plan.stages)
    found["on devices"] = " ".join(map(str, plan.devices))
    if plan.recomputed:
        found["recomputed"] = " ".join(
            str(sum(name in plan.recomputed for name in stage)) for stage in plan.stages
        )
    if any(plan.peak_memory):
        found["peak memory"] = ", ".join(f"{peak:.6g}" for peak in plan.peak_memory)
    return found


def describe_layers(table: Layers) -> str:
    """Says what was read from a table, and in which units."""
    estimate = "; all are estimates from operation counts" * bool(table.columns["estimated"].any())
    return f"{len(table.rows)} layers; {table.units}{estimate}"


def reuse(reused: int, unverified: int) -> str:
    """Returns a remark on the measurements that came from a log, if any did."""
    return f"; {reused} reused from the log" * bool(reused) + f", {unverified} unverified" * bool(
        unverified
    )


def show(found: dict[str, str], written: list[str]) -> None:
    """Prints the lines, and the paths that were written."""
    found = found | ({"wrote": ", ".join(written)} if written else {})
    print(printable("\n".join(f"{name:17}{text}".rstrip() for name, text in found.items())))


def _measurements(result: Result) -> str:
    values = [m for m in result.measurements if m.measured is not None]
    failed = len(result.measurements) - len(values)
    own = sum(m.devices == result.best.devices for m in values)
    which = f"mean of its {own} among" if result.estimate else "best of"
    remarks = f"; {failed} more failed" * bool(failed) + reuse(result.reused, result.unverified)
    return f"{which} {len(values)} measurements{remarks}"


def _timing(schedule: Schedule) -> str:
    return f"{schedule.makespan:<12.6g}speedup {schedule.speedup:.3f}"
