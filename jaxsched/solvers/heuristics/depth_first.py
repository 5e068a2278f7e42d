"""One schedule that keeps few tensors alive, by finishing each branch before it starts another."""

import numpy as np
from jaxtyping import Int

from jaxsched.gflownet.padded import padding
from jaxsched.gflownet.padded.memory import Fit
from jaxsched.gflownet.padded.tensors import Costs, Plan
from jaxsched.problem import topology
from jaxsched.solvers.heuristics import draft as drafts
from jaxsched.solvers.heuristics.draft import Draft
from jaxsched.solvers.interface import Job, Pool, Request


def sample(job: Job, variants: Costs, request: Request) -> Pool:
    """Implements `Sampler`, with one schedule per variant."""
    order = post_order(padding.arcs(job.graph), job.graph.num_ops)

    def earliest_finish(draft: Draft) -> tuple[Plan, np.float32]:
        clock = [0.0] * draft.num_devices
        for op in order:
            options = draft.candidates(op, draft.fitting(op, draft.devices_for(op), Fit.OVERFULL))
            finishes = [(max(clock[d], at) + time, d) for d, at, time in zip(*options, strict=True)]
            # Among equals, the device that was busy last most likely holds the inputs.
            finish, device = min(finishes, key=lambda one: (one[0], -clock[one[1]]))
            clock[device] = finish
            draft.place(op, device, finish)
        return draft.outcome(order)

    return drafts.for_each_variant(earliest_finish, "depth_first", job, variants)


def post_order(arcs: Int[np.ndarray, "edges 2"], count: int) -> list[int]:
    """Returns the ops, numbered in topological order, as a search back from the sinks leaves them.

    It takes the shallowest sink first, and an op's deepest input first.
    """
    backwards = arcs[:, ::-1]
    depth = topology.bottom_levels(backwards, np.ones(count), np.arange(count)[::-1])
    by_depth = backwards[np.argsort(depth[arcs[:, 0]], kind="stable")]
    inputs, sinks = (
        topology.successor_lists(by_depth, count),
        np.setdiff1d(range(count), arcs[:, 0]),
    )
    path, order = sinks[np.argsort(depth[sinks], kind="stable")[::-1]].tolist(), dict[int, None]()
    while path:
        if not inputs[path[-1]]:
            order[path.pop()] = None
        elif (source := inputs[path[-1]].pop()) not in order:
            path.append(source)
    return list(order)
