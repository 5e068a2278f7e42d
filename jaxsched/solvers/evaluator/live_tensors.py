"""The memory of live tensors: `problem.lifetimes`, for compiled code."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsched.problem.lifetimes import SAME_TIME
from jaxsched.runtime import host
from jaxsched.runtime.host import Records
from jaxsched.solvers.evaluator import rule
from jaxsched.solvers.evaluator.rule import Timing
from jaxsched.solvers.evaluator.tables import Tables


class Output(NamedTuple):
    """What an op holds, and how its device's memory changes around it."""

    size: np.float64
    weights: np.float64  # which are there from the start
    memory: np.float64  # which comes with the op
    gained: np.float64  # by its start
    freed: np.float64  # after its end
    next: np.uint32  # op on its device


class WeightRead(NamedTuple):
    """An op that reads a shared weight."""

    op: np.uint32
    weight: np.uint32  # from 1
    size: np.float64


class Store(NamedTuple):
    """A device's memory."""

    limit: np.float64
    scale: np.float64  # of which an overflow is a share
    soft_limit: np.float64  # what is held beyond this counts as crowding
    level: np.float64
    weight: np.uint32  # the shared one that was last counted
    current: np.uint32  # its op at the time that was last looked up
    # The copy that it gets of the output in hand, if `readers` is above 0.
    readers: np.uint32
    first_reader: np.uint32
    last_reader: np.uint32
    copied: np.float64


class Outputs(NamedTuple):
    """A graph's tensors in the user's unit, with room to count them."""

    ops: Records  # of `Output`
    sent: Float[np.ndarray, "2*edges"]  # on each of `Tables.edges`
    stores: Records  # of `Store`
    reads: Records  # of `WeightRead`, by weight
    typical: float  # size


class Load(NamedTuple):
    """How far a schedule is from fitting."""

    overflow: float  # the most by which a device passes its limit, as a share
    # The Euclidean norm, over the ops, of what is held beyond the soft limit, in typical sizes.
    # Unlike the peak, it falls whenever any of several high points does.
    crowding: float


def smallest() -> Outputs:
    """Returns those that go with `tables.smallest`."""
    return Outputs(
        host.records(Output, 1),
        np.zeros(0),
        host.records(Store, 1),
        host.records(WeightRead, 0),
        typical=1.0,
    )


@host.inlined
def load(tables: Tables, outputs: Outputs, timing: Timing, makespan: float) -> Load:
    """Counts the memory at each op, after `rule.forwards`."""
    (order, at, queues), ops, stores = timing, outputs.ops, outputs.stores
    for device in range(len(stores)):
        stores[device].current, stores[device].level = queues[device].last, 0.0
        stores[device].weight = 0
    for index in range(len(outputs.reads)):
        read = outputs.reads[index]
        store = stores[at[read.op].device]
        if store.weight != read.weight:
            store.weight, store.level = read.weight, store.level + read.size
    for op in order:
        stores[at[op].device].level += ops[op].weights
        ops[op].gained, ops[op].freed, ops[op].next = ops[op].memory + ops[op].size, 0.0, len(order)
        if at[op].previous < len(order):
            ops[at[op].previous].next = op
    for op in order:
        if ops[op].size > 0 and tables.ops[op].end > tables.ops[op].first_output:
            _hold(tables, outputs, at, op, SAME_TIME * makespan)
    overflow, squares = 0.0, 0.0
    for op in order:
        store = stores[at[op].device]
        level = store.level + ops[op].gained
        if level > store.soft_limit:
            squares += (level - store.soft_limit) ** 2
        if level > store.limit:
            overflow = max(overflow, (level - store.limit) / store.scale)
        store.level = level - ops[op].freed
    return Load(overflow, math.sqrt(squares) / outputs.typical)


@host.inlined
def _hold(tables: Tables, outputs: Outputs, at: Records, op: int, blur: float) -> None:
    """Notes when the output of `op` is freed, and when each copy of it comes and goes."""
    ops, own, home, nothing = outputs.ops, tables.ops[op], at[op].device, len(outputs.ops)
    last, arrived = op, -np.inf
    for index in range(own.first_output, own.end):
        edge = tables.edges[index]
        reader = at[edge.op]
        if reader.device == home:
            last = edge.op if reader.step > at[last].step else last
        else:
            delay = rule.transfer(tables, edge.size, home, reader.device)
            arrived = max(arrived, at[op].finish + delay - blur)
            _add_reader(outputs.stores[reader.device], at, edge.op, outputs.sent[index])
    if arrived > -np.inf:
        for index in range(own.first_output, own.end):
            store = outputs.stores[at[tables.edges[index].op].device]
            if store.readers:
                _hold_copy(store, ops, at, min(store.copied, ops[op].size), at[op].finish + blur)
        while ops[last].next < nothing:
            if max(at[ops[last].next].arrival, at[last].finish) >= arrived:
                break
            last = ops[last].next
    ops[last].freed += ops[op].size


@host.inlined
def _add_reader(store: Records, at: Records, reader: int, size: float) -> None:
    if not store.readers:
        store.first_reader, store.last_reader, store.copied = reader, reader, 0.0
    elif at[reader].step < at[store.first_reader].step:
        store.first_reader = reader
    elif at[reader].step > at[store.last_reader].step:
        store.last_reader = reader
    store.readers, store.copied = store.readers + 1, store.copied + size


@host.inlined
def _hold_copy(store: Records, ops: Records, at: Records, size: float, sent: float) -> None:
    """A copy is there from the first op that ends after it is `sent`."""
    op, nothing = store.current, len(ops)
    # Steps are roughly in order of time, so this is seldom far.
    while at[op].previous < nothing and at[at[op].previous].finish > sent:
        op = at[op].previous
    while at[op].finish <= sent and ops[op].next < nothing:
        op = ops[op].next
    store.current, store.readers = op, 0
    ops[op if at[op].step < at[store.first_reader].step else store.first_reader].gained += size
    ops[store.last_reader].freed += size
