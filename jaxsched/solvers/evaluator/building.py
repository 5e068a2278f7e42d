"""Makes the host's tables for a job."""

import numpy as np
from jaxtyping import Float, Int

from jaxsched.gflownet.padded import padding
from jaxsched.gflownet.padded.tensors import Costs
from jaxsched.problem import constraints, lifetimes
from jaxsched.problem.graph import shared_weights
from jaxsched.runtime import host
from jaxsched.runtime.host import Records
from jaxsched.solvers.evaluator.live_tensors import Output, Outputs, Store, WeightRead
from jaxsched.solvers.evaluator.tables import Allowance, Edge, Node, Tables, Wire
from jaxsched.solvers.interface import Job, once_per_job

_BITS = 35  # their error stays far below `lifetimes.SAME_TIME`
_MOST_TYPICAL_OPS = 64  # in `Allowance.scale`


def under(job: Job, costs: Costs) -> Tables:
    """Returns the tables under one variant of the costs, rounded as on the device."""
    real = np.s_[: job.graph.num_ops, : len(job.machine.speeds)]
    duration = np.outer(np.array(costs.runtime, float), costs.slowness)[real]
    if (by_device := job.problem.graph.device_runtimes) is not None:
        factor = np.asarray(by_device.factor)[real]
        duration = np.where(factor > 0, duration * factor, np.inf)
    overhead = 0.0 if costs.overhead is None else float(costs.overhead)
    wires = _wires(job, np.asarray(costs.latency), np.asarray(costs.time_per_size))
    ops, edges = _structure(job)
    return Tables(ops, edges, np.ascontiguousarray(duration), wires, _spaces(job), overhead)


@once_per_job
def nominal(job: Job) -> Tables:
    """Returns the tables under the caller's own costs."""
    if not job.machine.lifetimes:
        return under(job, job.problem.costs)
    # Lifetimes turn on which times are equal, and float32 would part some.
    graph, machine, unit = job.graph, job.machine, job.units
    duration = constraints.durations(graph, machine)[padding.numbering(graph)] / unit.time
    with np.errstate(over="ignore"):
        time_per_size = unit.size / machine.bandwidth / unit.time
    links = np.minimum([machine.latency / unit.time, time_per_size], padding.LARGEST_COST)
    ops, edges = _structure(job)
    edges = edges.copy()
    edges["size"] = by_edge(job, _rounded(graph.sizes / unit.size))
    wires, overhead = _wires(job, *_rounded(links)), float(_rounded(machine.overhead / unit.time))
    return Tables(ops, edges, _rounded(duration), wires, _spaces(job), overhead)


def outputs(job: Job, limits: Float[np.ndarray, "devices"]) -> Outputs:
    """Returns what one chain needs to keep the live tensors under `limits`."""
    graph, numbering = job.graph, padding.numbering(job.graph)
    ops, stores = host.records(Output, graph.num_ops), host.records(Store, len(limits))
    ops["size"] = graph.output_sizes[numbering] * job.machine.lifetimes
    ops["weights"], ops["memory"] = (part[numbering] for part in constraints.memory_by_op(graph))
    shared = shared_weights(graph)
    reads = host.records(WeightRead, len(shared.op))
    reads["op"], reads["weight"] = np.argsort(numbering)[shared.op], shared.weight + 1
    reads["size"] = shared.size[shared.weight]
    stores["limit"] = limits * (1 + constraints.tolerance(graph, lifetimes=True))
    stores["soft_limit"], typical = stores["limit"], lifetimes.typical_size(graph)
    stores["scale"] = np.maximum(limits, typical)
    return Outputs(ops, by_edge(job, graph.sizes), stores, reads, typical)


def by_edge(job: Job, values: Float[np.ndarray, "edges"]) -> Float[np.ndarray, "2*edges"]:
    """Lays out a value for each of the graph's edges like `Tables.edges`."""
    return np.tile(values, 2)[_edge_order(job)]


@once_per_job
def _edge_order(job: Job) -> Int[np.ndarray, "2*edges"]:
    sources, targets = padding.arcs(job.graph).T
    return np.argsort(np.append(targets, sources), kind="stable")


@once_per_job
def _structure(job: Job) -> tuple[Records, Records]:
    (sources, targets), count = padding.arcs(job.graph).T, job.graph.num_ops
    inputs, outputs = (np.bincount(ends, minlength=count) for ends in (targets, sources))
    ops, edges = host.records(Node, count), host.records(Edge, 2 * len(sources))
    ops["end"] = np.cumsum(inputs + outputs)
    ops["first_output"] = ops["end"] - outputs
    ops["first_input"] = ops["first_output"] - inputs
    allowed = np.isfinite(constraints.runtime_table(job.graph, job.machine))
    ops["choices"] = allowed.sum(axis=1)[padding.numbering(job.graph)]
    if (memory := job.problem.graph.memory) is not None:
        ops["amount"] = np.sum(memory.amount[:count], axis=1, dtype=float)
    edges["op"] = np.append(sources, targets)[_edge_order(job)]
    edges["size"] = by_edge(job, padding.sizes(job.graph))
    return ops, edges


def _rounded(values: Float[np.ndarray, "..."] | float) -> Float[np.ndarray, "..."]:
    """Drops the last bits, so that another unit of time gives the same numbers."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(np.ldexp(mantissa, _BITS)), exponent - _BITS)


def _wires(
    job: Job, latency: Float[np.ndarray, "n n"], time_per_size: Float[np.ndarray, "n n"]
) -> Records:
    count = len(job.machine.speeds)
    wires = host.records(Wire, (count, count))
    wires["latency"], wires["time_per_size"] = (t[:count, :count] for t in (latency, time_per_size))
    return wires


@once_per_job
def _spaces(job: Job) -> Records:
    count, memory = len(job.machine.speeds), job.problem.graph.memory
    spaces, amounts = host.records(Allowance, count), _structure(job)[0]["amount"]
    spaces["room"], spaces["capacity"] = np.inf, 1
    if memory is not None:
        spaces["room"] = np.sum(memory.room[:count], axis=1, dtype=float)
        spaces["capacity"] = memory.capacity[:count]
    # Where weights nearly fill the limit, the other ops would vanish as shares of all of it.
    typical = np.median(np.abs(amounts[amounts != 0])) if amounts.any() else 1.0
    spaces["scale"] = np.clip(spaces["room"], typical, _MOST_TYPICAL_OPS * typical)
    return spaces
