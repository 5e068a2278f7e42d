"""The pieces of a GFlowNet scheduler, as pure functions for `jit`, `vmap` and `grad`.

`pad` takes a graph to the device and `to_schedules` brings its schedules back. Everything between
them works under every layout.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsched.env import padding
from jaxsched.env.construction import Trajectory, construct
from jaxsched.env.environment import State, backward_mask, forward_mask, makespan, reset, step
from jaxsched.env.layouts import choice
from jaxsched.env.reward import log_reward, speedup
from jaxsched.env.tensors import Plan, Problem
from jaxsched.models import corrections
from jaxsched.models.corrections import Corrected
from jaxsched.models.interface import Scores, Uniforms
from jaxsched.models.rollout import unroll, without_padding
from jaxsched.models.stepwise import whole_state
from jaxsched.models.topoformer import Topoformer
from jaxsched.problem import constraints
from jaxsched.problem.graph import Graph, OpId, check_graph
from jaxsched.problem.hardware import PROXY, Hardware
from jaxsched.problem.schedule import Schedule
from jaxsched.runtime import settings
from jaxsched.samplers import pools
from jaxsched.samplers.interface import Job, Pool
from jaxsched.training.losses import trajectory_balance_loss, variance_loss, zeta
from jaxsched.utils import limits
from jaxsched.utils.errors import InputError, check_integer

__all__ = [
    "Corrected",
    "Problem",
    "Scores",
    "State",
    "Topoformer",
    "Trajectory",
    "backward_mask",
    "correct",
    "forward_mask",
    "log_reward",
    "makespan",
    "op_ids",
    "pad",
    "reset",
    "rollout",
    "score",
    "speedup",
    "step",
    "to_schedules",
    "trajectory_balance_loss",
    "variance_loss",
    "zeta",
]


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


@settings.usual_promotion()
def rollout(
    problem: Problem, policy: Callable[[State], whole_state.Logits], key: PRNGKeyArray, samples: int
) -> Trajectory:
    """Draws complete schedules from a forward policy, in one `scan` (equation 4).

    >>> import jax.numpy as jnp
    >>> problem = pad(Graph({"a": 1, "b": 3}, [("a", "b")]), num_devices=2)
    >>> uniform = lambda state: (jnp.zeros(problem.shape), jnp.zeros(problem.shape[0]))
    >>> rollout(problem, uniform, jax.random.key(0), samples=3).makespan.tolist()
    [2.0, 2.0, 2.0]

    Args:
      problem: One problem.
      policy: Maps one `State` to its forward logits, of shape `problem.shape`, and its backward
        logits, one per op. Both masks are applied here.
      key: A JAX random key.
      samples: How many to draw. Under `jit` it must be static.

    Returns:
      The trajectories, along a leading axis. No gradient passes through them: use `score`.
    """
    keys = jax.random.split(key, check_integer("samples", samples, 1))
    drawn = unroll(
        problem, functools.partial(whole_state.act, problem, whole_state.plain(policy)), keys
    )
    return Trajectory(drawn.op, drawn.device, drawn.start, drawn.makespan)


@settings.usual_promotion()
def score(
    problem: Problem, policy: Callable[[State], whole_state.Logits], trajectories: Trajectory
) -> Scores:
    """Returns the log probability of each step, forward and backward (equations 4 and 5).

    >>> import jax.numpy as jnp
    >>> problem = pad(Graph({"a": 1, "b": 3}, [("a", "b")]), num_devices=2)
    >>> uniform = lambda state: (jnp.zeros(problem.shape), jnp.zeros(problem.shape[0]))
    >>> drawn = rollout(problem, uniform, jax.random.key(0), samples=1)
    >>> jnp.exp(score(problem, uniform, drawn).log_forward).round(3).tolist()
    [[0.5, 0.5]]

    Args:
      problem: One problem.
      policy: As for `rollout`. The scores are differentiable in whatever it closes over.
      trajectories: A batch of that problem's, from this policy or any other.

    Returns:
      Scores of shape (samples, ops).
    """
    chex.assert_shape([trajectories.op, trajectories.device], (None, problem.shape[0]))
    reader = whole_state.plain(policy)
    scores = jax.vmap(lambda one: whole_state.score(problem, reader, one))(trajectories)
    return without_padding(problem, scores)


@settings.usual_promotion()
def correct(
    problem: Problem,
    policy: Callable[[State], whole_state.Logits],
    log_reward: Callable[[Trajectory], Float[Array, "samples"]],
    key: PRNGKeyArray,
    samples: int,
    rounds: int,
) -> Corrected:
    """Draws from a policy, and moves the samples towards R/Z by sequential Monte Carlo.

    Each round weighs the samples by a higher power `beta` of `exp(zeta)`, and resamples them if
    need be. It then redraws some of each one's random numbers, and keeps the new rollout with
    probability `min(1, exp(beta * change in zeta))` (Del Moral, Doucet and Jasra, 2006).

    >>> import jax.numpy as jnp
    >>> problem = pad(Graph({"a": 1, "b": 3}), num_devices=2)
    >>> uniform = lambda state: (jnp.zeros(problem.shape), jnp.zeros(problem.shape[0]))
    >>> flat = lambda drawn: jnp.zeros_like(drawn.makespan)
    >>> found = correct(problem, uniform, flat, jax.random.key(0), samples=512, rounds=5)
    >>> round(float(jnp.exp(found.log_z)))  # the number of schedules
    6

    Args:
      problem: One problem, without a memory limit.
      policy: As for `rollout`.
      log_reward: Maps a batch of trajectories to the finite log reward of each one's schedule.
      key: A JAX random key.
      samples: How many to draw. Under `jit` it must be static.
      rounds: How many. Each costs a `rollout` and a `score`. Under `jit` it must be static too.

    Returns:
      The corrected trajectories, with log Z, the policy's KL divergence and diagnostics.

    Raises:
      InputError: The problem has a memory limit, under which a way back may have no way forward.
    """
    if problem.graph.memory is not None:
        raise InputError("corrections need every schedule in reach, and so no memory limit")
    act = functools.partial(whole_state.act, problem, whole_state.plain(policy))

    def evaluate(uniforms: Uniforms) -> tuple[Trajectory, Float[Array, "samples"]]:
        drawn = dataclasses.replace(construct(problem, act, by_step=uniforms), seen=None)
        return drawn, jnp.float32(zeta(score(problem, policy, drawn), log_reward(drawn)))

    first_key, later_key = jax.random.split(key)
    keys = jax.random.split(first_key, check_integer("samples", samples, 1))
    start = corrections.init(problem, evaluate, keys)
    return corrections.run(problem, evaluate, start, check_integer("rounds", rounds, 1), later_key)


def to_schedules(
    graph: Graph,
    trajectories: Trajectory,
    num_devices: int | None = None,
    *,
    hardware: Hardware = PROXY,
) -> list[Schedule]:
    """Names the ops of each trajectory, and computes its makespan in the graph's own unit.

    >>> import jax.numpy as jnp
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
