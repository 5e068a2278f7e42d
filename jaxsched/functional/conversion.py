"""Takes graphs and schedules to the device, and brings schedules back."""

from collections.abc import Sequence

import chex
import jax
import numpy as np

from jaxsched.gflownet.layouts import choice
from jaxsched.gflownet.padded import cost_rule, padding
from jaxsched.gflownet.padded.tensors import Plan, Problem
from jaxsched.gflownet.sampling.construction import Trajectory, follow
from jaxsched.problem import constraints
from jaxsched.problem.graph import Graph, OpId, check_graph
from jaxsched.problem.hardware import PROXY, Hardware
from jaxsched.problem.schedule import Schedule, linearise
from jaxsched.runtime import settings
from jaxsched.solvers import pools
from jaxsched.solvers.interface import Job, Pool
from jaxsched.utils import limits
from jaxsched.utils.errors import InputError, check_integer, located


def pad(
    graphs: Graph | Sequence[Graph],
    num_devices: int | None = None,
    *,
    hardware: Hardware = PROXY,
    ops: int | None = None,
    layout: str | None = None,
) -> Problem:
    """Turns a graph into float32 tensors on the device. This is the one step outside `jit`.

    >>> chain, pair = Graph({"a": 1, "b": 3}, [("a", "b")]), Graph({"c": 2})
    >>> pad(chain, num_devices=2, ops=3).runtime.tolist()
    [0.5, 1.5, 0.0]
    >>> pad([chain, pair], num_devices=2).op_mask.tolist()
    [[True, True], [True, False]]

    Args:
      graphs: A graph, or a list of them to stack along a leading axis for `jax.vmap`.
      num_devices: By default as many as `hardware` describes or the ops name, or else 4.
      hardware: The model of the hardware. The default is the paper's proxy.
      ops: The padded number of ops, by default that of the largest graph. Problems of one size
        share a compilation.
      layout: `dense`, `indexed` or `sparse`. By default as `JAXSCHED_LAYOUT` or else the backend
        says. Past 1,024 ops it is always `sparse`.

    Returns:
      The problem, with its ops in the order of `op_ids` and times in mean runtimes.

    Raises:
      InputError: An argument cannot be used.
    """
    is_stack = isinstance(graphs, list | tuple)
    checked = [check_graph(graph) for graph in (graphs if is_stack else [graphs])]  # type: ignore[union-attr]
    if not checked:
        raise InputError("graphs must hold one or more jaxsched.Graph")
    machine = constraints.machine_for(checked, hardware, num_devices)
    most = max(graph.num_ops for graph in checked)
    if most > limits.MAX_PAIRWISE_OPS:
        raise InputError(
            f"pad relates every pair of ops, so it takes at most {limits.MAX_PAIRWISE_OPS:,} ops, "
            f"not {most:,}"
        )
    ops = check_integer("ops", most if ops is None else ops, most, limits.MAX_PAIRWISE_OPS)
    problems = padding.pad_alike(
        checked,
        [machine] * len(checked),
        ops=ops,
        devices=len(machine.speeds),
        layout=choice.choose(checked, ops, layout),
        related=True,
    )
    return jax.device_put(problems if is_stack else jax.tree.map(lambda leaf: leaf[0], problems))


def op_ids(graph: Graph) -> list[OpId]:
    """Returns the id of each op number of a padded problem.

    >>> op_ids(Graph({"last": 1, "first": 1}, [("first", "last")]))
    ['first', 'last']

    Args:
      graph: The graph that was padded.

    Returns:
      The ids by falling bottom level, which is a topological order.
    """
    return [graph.ids[index] for index in padding.numbering(check_graph(graph))]


def to_schedules(
    graph: Graph,
    trajectories: Trajectory,
    num_devices: int | None = None,
    *,
    hardware: Hardware = PROXY,
) -> list[Schedule]:
    """Names the ops of each trajectory, and computes its makespan in the graph's own unit.

    >>> import jax.numpy as jnp
    >>> from jaxsched.functional import rollout
    >>> graph = Graph({"a": 1, "b": 3}, [("a", "b")])
    >>> uniform = lambda state: (jnp.zeros((2, 1)), jnp.zeros(2))
    >>> drawn = rollout(pad(graph, 1), uniform, jax.random.key(0), samples=1)
    >>> [(s.devices, s.makespan) for s in to_schedules(graph, drawn, 1)]
    [([['a', 'b']], 4.0)]

    Args:
      graph: The graph that was padded.
      trajectories: A batch of its trajectories.
      num_devices: As given to `pad`.
      hardware: The hardware to compute the makespans for.

    Returns:
      A `Schedule` for each trajectory, in order. Those that pass a memory limit are left out.

    Raises:
      InputError: The trajectories do not fit the graph or the number of devices.
    """
    chex.assert_rank([trajectories.op, trajectories.device], 2)
    plans, count = jax.device_get(Plan(trajectories.op, trajectories.device)), graph.num_ops
    machine = constraints.machine_for([graph], hardware, num_devices)
    if plans.order.shape[1] < count or plans.order[:, :count].max() >= count:
        raise InputError(f"these are not the trajectories of a graph of {count} ops")
    if plans.device.max() >= len(machine.speeds):
        raise InputError(f"the trajectories use more than num_devices={len(machine.speeds)}")
    job, pool = Job(graph, machine), Pool.of("rollout", plans, np.zeros(len(plans.order)))
    return pools.to_schedules(job, pools.fitting(job, pool))


@settings.usual_promotion()
def from_schedules(
    problem: Problem, graph: Graph, schedules: Sequence[Schedule | Sequence[Sequence[OpId]]]
) -> Trajectory:
    """Returns a trajectory that builds each schedule, for `score` and `backward_rollout`.

    >>> graph = Graph({"a": 1, "b": 3}, [("a", "b")])
    >>> from_schedules(pad(graph, 2), graph, [[["b"], ["a"]]]).device.tolist()
    [[1, 0]]

    Args:
      problem: What `pad` made of `graph`.
      graph: The graph that was padded.
      schedules: One or more of its schedules, or their device lists.

    Returns:
      The trajectories, along a leading axis.

    Raises:
      InputError: A schedule is not one of this graph on these devices.
    """
    (ops, devices), count = problem.shape, check_graph(graph).num_ops
    if not len(schedules) or count != int(problem.num_ops):
        raise InputError("it needs one or more schedules, of the graph that was padded")
    numbers, numbered = np.argsort(padding.numbering(graph)), []
    allowed = np.broadcast_to(cost_rule.allowed(problem), problem.shape)
    for row, one in enumerate(schedules):
        with located(f"schedules[{row}]"):
            steps, device_of = linearise(graph, one.devices if isinstance(one, Schedule) else one)
            if device_of.max() >= devices or not allowed[numbers, device_of].all():
                raise InputError("it puts an op on a device that cannot run it")
        numbered.append((numbers[steps], device_of[steps]))
    return follow(problem, padding.pad_plans(numbered, ops))
