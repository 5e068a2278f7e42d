"""Cuts a large graph into the bands that its rollout sees, one for each round.

The ops stand in the order of a list schedule. A band is a stretch of that order, as a small graph
of its own. A round takes `STRIDE` steps in it, and the band then moves on by as many ops. An op
that has fallen `MOST_BEHIND` places behind the step is due, and is the only choice. All of its
inputs stand before it, so it is ready.

The policy sees nothing beyond the band. When it is also shown the paths that follow, it finds
slack in them that is not there, and lets devices idle.
"""

import functools
import threading
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsched.gflownet.layouts import choice
from jaxsched.gflownet.padded import padding
from jaxsched.gflownet.padded.tensors import PaddedGraph
from jaxsched.problem import topology
from jaxsched.problem.graph import Graph
from jaxsched.runtime import buckets, trees

# A dense step's cost grows with the band. With 128 ops it looks too little ahead for networks of
# many branches, and 256 would take a TPU a quarter longer for no gain.
OPS, STRIDE, MOST_BEHIND = 192, 32, 48
AT_ONCE = 16  # rounds that are uploaded together, so that a device does not wait in each
_EDGES_AT_ONCE, _DENSE_EDGES_AT_ONCE = 256, 4096  # each list of them costs a call
_KEPT = 8  # stretches, for the calls that follow


class Band(NamedTuple):
    """One round's part of the graph. Its ops are in the order of their numbers in the whole."""

    graph: PaddedGraph
    op: Int[Array, "ops"]  # as the whole graph numbers it
    due: Int[Array, "steps"]  # the op of the band that is due at each step, or else -1
    round: Int[Array, ""]
    num_scheduled: Int[Array, ""]  # of the band's ops, before the round
    last_seen: Int[Array, "ops"]  # the latest earlier round whose band held each op
    is_last: Bool[Array, ""]


class Address(NamedTuple):
    """Where to look up what has become of some ops."""

    op: Int[Array, "count"]  # as the whole graph numbers it
    round: Int[Array, "count"]  # the latest whose band held it


class InEdges(NamedTuple):
    """Some of the edges into a band, from anywhere. Padding has a target past the band's end."""

    source: Address
    target: Int[Array, "edges"]  # in the band
    size: Float[Array, "edges"]


class Pick(NamedTuple):
    """One of `AT_ONCE` stacked pytrees that are on the device."""

    stack: Any
    place: Int[Array, ""]

    def get(self) -> Any:
        """Returns it, inside a kernel."""
        return jax.tree.map(
            lambda leaf: jax.lax.dynamic_index_in_dim(leaf, self.place, 0, False), self.stack
        )


class Stretch(NamedTuple):
    """What `AT_ONCE` rounds need."""

    bands: Band  # stacked
    edges: list[InEdges]  # stacks of the lists that `Bands.edge_lists` counts


class Bands:
    """The bands of one graph, each made when it is asked for."""

    def __init__(self, graph: Graph, whole: PaddedGraph, order: Int[np.ndarray, "ops"]) -> None:
        """`order` is topological, with the padding of `whole` last."""
        self.rounds = -(-graph.num_ops // STRIDE)
        self._whole, self._order, self._position = whole, order, np.argsort(order)
        # The position of each band's first op. One more stands for the end.
        firsts = np.arange(self.rounds + 1) * STRIDE - MOST_BEHIND
        self._firsts = firsts.clip(0, self.rounds * STRIDE - OPS)
        arcs = padding.arcs(graph)
        by_target = np.argsort(self._position[arcs[:, 1]], kind="stable")
        self._arcs, self._sizes = arcs[by_target], padding.sizes(graph)[by_target]
        self._offsets = np.searchsorted(self._position[self._arcs[:, 1]], np.arange(len(order) + 1))
        counts = self._offsets[self._firsts[:-1] + OPS] - self._offsets[self._firsts[:-1]]
        is_dense = counts.mean() > _DENSE_EDGES_AT_ONCE / 2
        self._at_once = _DENSE_EDGES_AT_ONCE if is_dense else _EDGES_AT_ONCE
        self._first_list = np.append(0, np.cumsum(-(-counts.clip(1) // self._at_once))).tolist()
        self.layout = choice.for_size(OPS, OPS * OPS, choice.degree(graph))
        self._lock, self._kept = threading.Lock(), functools.lru_cache(_KEPT)(self._stretch)

    def stretch(self, first: int) -> Stretch:
        """Returns the rounds from `first` on, which is a multiple of `AT_ONCE`."""
        with self._lock:  # calls that run side by side wait for each other's
            return self._kept(first)

    def _stretch(self, first: int) -> Stretch:
        numbers = range(first, min(first + AT_ONCE, self.rounds))
        lists = [edges for number in numbers for edges in self._in_edges(number)]
        stacks = [_stack(lists[start : start + AT_ONCE]) for start in range(0, len(lists), AT_ONCE)]
        return Stretch(_stack(list(map(self._band, numbers))), stacks)

    def edge_lists(self, number: int) -> range:
        """Returns the places of that round's lists of edges, among those of its stretch."""
        before = self._first_list[number - number % AT_ONCE]
        return range(self._first_list[number] - before, self._first_list[number + 1] - before)

    def _band(self, number: int) -> Band:
        first, op = self._firsts[number], self.ops(number)
        arcs, sizes = self._into(number)
        inside = self._position[arcs[:, 0]] >= first
        arcs, sizes = np.searchsorted(op, arcs[inside]), sizes[inside]
        num_ops, memory = int(np.sum(op < self._whole.num_ops)), self._whole.memory
        fields: tuple[Any, ...] = (
            np.int32(num_ops),
            self.layout.edges(arcs, sizes, OPS),
            self.layout.edges(arcs[:, ::-1], sizes, OPS),
            topology.relations(arcs, num_ops, OPS),
            trees.rows(self._whole.device_runtimes, op),
            memory and memory._replace(amount=memory.amount[op], reserve=memory.reserve[:, op]),
        )
        late = number * STRIDE - MOST_BEHIND + np.arange(STRIDE)
        leaves = (late >= first) & (late < self._firsts[number + 1])
        due = np.where(leaves, np.searchsorted(op, self._order[late]), -1)
        numbers = _int32(op, due, number, number * STRIDE - first, self._address(op, number).round)
        is_last = np.bool_(number == self.rounds - 1)
        return Band(PaddedGraph(self.layout, *fields), *numbers, is_last)  # type: ignore[call-arg, arg-type]

    def _in_edges(self, number: int) -> list[InEdges]:
        """Returns all edges into that round's band, in one or more lists of a fixed length."""
        arcs, sizes = self._into(number)
        spare = 0, buckets.round_up(max(len(arcs), 1), self._at_once) - len(arcs)
        target = np.pad(np.searchsorted(self.ops(number), arcs[:, 1]), spare, constant_values=OPS)
        source = self._address(np.pad(arcs[:, 0], spare), number)
        edges = InEdges(source, *_int32(target), np.pad(sizes, spare))  # type: ignore[call-arg]
        firsts = range(0, len(target), self._at_once)
        return [trees.rows(edges, slice(first, first + self._at_once)) for first in firsts]

    def ops(self, number: int) -> Int[np.ndarray, "ops"]:
        """Returns those of that round's band."""
        return np.sort(self._order[self._firsts[number] :][:OPS])

    def _into(self, number: int) -> tuple[Int[np.ndarray, "edges 2"], Float[np.ndarray, "edges"]]:
        first = self._firsts[number]
        part = slice(self._offsets[first], self._offsets[first + OPS])
        return self._arcs[part], self._sizes[part]

    def _address(self, op: Int[np.ndarray, "count"], before: int) -> Address:
        latest = np.searchsorted(self._firsts[:before], self._position[op], side="right") - 1
        return Address(*_int32(op, latest.clip(0)))


def _stack(some: list[Any]) -> Any:
    return trees.stack(some + some[-1:] * (AT_ONCE - len(some)))


def _int32(*values: Any) -> tuple[Any, ...]:
    return tuple(np.asarray(value, np.int32) for value in values)
