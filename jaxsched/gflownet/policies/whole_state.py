"""Draws from and scores any policy that maps a whole state to logits, as the paper's does."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxsched.gflownet import environment
from jaxsched.gflownet.environment import State
from jaxsched.gflownet.layouts.arithmetic import Arithmetic, Tree
from jaxsched.gflownet.layouts.interface import ALL, Index
from jaxsched.gflownet.padded.tensors import Problem
from jaxsched.gflownet.policies.interface import Logits, Scores, Uniforms, with_value
from jaxsched.gflownet.sampling import categorical
from jaxsched.gflownet.sampling.construction import Action, Trajectory

_BANNED = -1e29  # stands for a logit of -inf, and still ranks above an action that is masked


class Reader(NamedTuple):
    """A policy. Only the logits of ops that can be added or removed matter."""

    read: Callable[[State, Index], Logits]  # of the given ops
    narrows: bool  # whether it gains from being asked for fewer than `ALL`


class _Masks(NamedTuple):
    forward: Bool[Array, "ops devices"]
    backward: Bool[Array, "ops"]


def plain(policy: Callable[[State], Logits]) -> Reader:
    """Returns the reader of a policy that scores every op."""
    return Reader(lambda state, _: policy(state), narrows=False)


def act(problem: Problem, reader: Reader, state: State, uniforms: Uniforms) -> Action:
    """Draws a step. What it saw is the state's scores, which `score` can reuse."""
    masks = _masks(problem, state)
    logits = _narrowed(problem, reader, masks, functools.partial(_read, problem, reader, state))
    action, _ = categorical.draw(
        Arithmetic(), logits[0].ravel(), masks.forward.ravel(), uniforms.op
    )
    op, device = jnp.divmod(action, problem.shape[1])
    highest = jnp.max(logits[0], where=masks.forward, initial=_BANNED)
    is_sound = (highest > _BANNED) & jnp.all(logits[0] < jnp.inf, where=masks.forward)
    return Action(op, device, _scores(problem, state, masks, logits, action), is_sound)


def score(
    problem: Problem, reader: Reader, trajectory: Trajectory, on_policy: bool = False
) -> Scores:
    """Scores one trajectory. See `Network.score`."""
    last, states = _replay(problem, trajectory)
    scores = lax.map(
        lambda visit: _score_state(problem, reader, *visit), (states, _actions(problem, trajectory))
    )
    if on_policy:
        # With the values known from the rollout, the map above runs only in the backward pass,
        # where the checkpoint would have repeated it anyway.
        scores = with_value(scores, trajectory.seen)
    is_last = jnp.arange(len(trajectory.op)) == problem.num_ops - 1
    final = _score_state(problem, reader, last, jnp.int32(0)).log_backward
    return scores._replace(
        log_backward=jnp.where(is_last, final, jnp.roll(scores.log_backward, -1))
    )


def score_one_state(
    problem: Problem, reader: Reader, trajectory: Trajectory, step: Int[Array, ""]
) -> Scores:
    """Scores the step that leaves the state before `step`, and the one that reached it."""
    visits = _replay(problem, trajectory)[1], _actions(problem, trajectory)
    state, action = jax.tree.map(lambda leaf: problem.graph.layout.take(leaf, step), visits)
    return _score_state(problem, reader, state, action)


def state_of(problem: Problem, trajectory: Trajectory, is_kept: Bool[Array, "steps"]) -> State:
    """Returns the state that some of a trajectory's steps build. None may wait for another step."""

    def advance(state: State, step: tuple[Array, Array, Array]) -> tuple[State, None]:
        after = environment.step(problem, state, step[0], step[1])
        return jax.tree.map(functools.partial(jnp.where, step[2]), after, state), None

    steps = trajectory.op, trajectory.device, is_kept
    return lax.scan(advance, environment.reset(problem), steps)[0]


def _replay(problem: Problem, trajectory: Trajectory) -> tuple[State, State]:
    """Returns the last state, and the one before each step."""

    def advance(state: State, step: tuple[Array, Array]) -> tuple[State, State]:
        return environment.step(problem, state, *step), state

    return lax.scan(advance, environment.reset(problem), (trajectory.op, trajectory.device))


def _actions(problem: Problem, trajectory: Trajectory) -> Int[Array, "steps"]:
    return trajectory.op * problem.shape[1] + trajectory.device


def _masks(problem: Problem, state: State) -> _Masks:
    return _Masks(
        environment.forward_mask(problem, state), environment.backward_mask(problem, state)
    )


def _score_state(problem: Problem, reader: Reader, state: State, action: Int[Array, ""]) -> Scores:
    masks = _masks(problem, state)

    def score_reading(ops: Index) -> Scores:
        @jax.checkpoint  # so that memory holds one state's activations at a time
        def recomputed() -> Scores:
            return _scores(problem, state, masks, _read(problem, reader, state, ops), action)

        return recomputed()

    return _narrowed(problem, reader, masks, score_reading)


def _narrowed(
    problem: Problem, reader: Reader, masks: _Masks, function: Callable[[Index], Tree]
) -> Tree:
    if not reader.narrows:
        return function(ALL)
    return problem.graph.layout.narrow(jnp.any(masks.forward, axis=1) | masks.backward, function)


def _read(problem: Problem, reader: Reader, state: State, ops: Index) -> Logits:
    forward, backward = reader.read(state, ops)
    if ops is not ALL:
        forward = jnp.zeros(problem.shape, forward.dtype).at[ops].set(forward, unique_indices=True)
        backward = (
            jnp.zeros(len(forward), backward.dtype).at[ops].set(backward, unique_indices=True)
        )
    chex.assert_shape(forward, problem.shape, custom_message="the forward logits")
    chex.assert_shape(backward, problem.shape[:1], custom_message="the backward logits")
    # Narrower floats would round the cumulative probabilities.
    forward, backward = (jnp.maximum(jnp.float32(one), _BANNED) for one in (forward, backward))
    return forward, backward


def _scores(
    problem: Problem, state: State, masks: _Masks, logits: Logits, action: Int[Array, ""]
) -> Scores:
    """One reading of a state scores the step that leaves it and the step that reached it."""
    forward, backward = logits
    log_forward, entropy = categorical.score(forward.ravel(), masks.forward.ravel(), action)
    last_op = jnp.argmax(jnp.where(problem.op_mask, state.step_of, -1))
    log_backward, _ = categorical.score(backward, masks.backward, last_op)
    return Scores(
        jnp.where(log_forward < _BANNED / 2, -jnp.inf, log_forward), log_backward, entropy
    )
