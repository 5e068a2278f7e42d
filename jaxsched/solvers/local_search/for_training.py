"""Finds a good schedule of each training problem on the host, for training off policy."""

from numpy.random import Generator

from jaxsched.gflownet.padded import padding
from jaxsched.gflownet.padded.tensors import Plan
from jaxsched.problem.graph import Graph
from jaxsched.problem.hardware import Machine
from jaxsched.runtime import trees
from jaxsched.solvers.heuristics import list_scheduling
from jaxsched.solvers.interface import Job
from jaxsched.solvers.local_search import methods
from jaxsched.utils import limits

_STRIDES = 16  # each at its own temperature


def improved_list_schedule(
    graph: Graph, machine: Machine, moves_per_op: int, padded_ops: int, rng: Generator
) -> Plan:
    """Returns the best that one chain of `auto`'s local search meets.

    It does not start from the policy's samples, so other processes can run it ahead of the device.
    """
    job = Job(graph, machine)
    random = methods.streams(int(rng.integers(limits.MAX_SEED)), methods.Phase.MAIN)
    (chain,) = methods.for_makespan(job, list_scheduling.nominal(job), 1, random)
    for stride in range(_STRIDES):
        chain.advance(-(-moves_per_op * graph.num_ops // _STRIDES), stride / _STRIDES)
    return trees.rows(padding.pad_plans([(chain.best.order, chain.best.device)], padded_ops), 0)
