"""Draws from and scores any policy that maps a whole state to logits, as the paper's does."""

from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsched.core import environment
from jaxsched.core.construction import Action, Trajectory
from jaxsched.core.environment import State
from jaxsched.core.tensors import Problem
from jaxsched.models import categorical
from jaxsched.models.interface import Scores, Uniforms

# Unmasked: forward for each action, and backward for removing each op.
Logits = tuple[Float[Array, "ops devices"], Float[Array, "ops"]]
Reader = Callable[[State], Logits]


def act(problem: Problem, read: Reader, state: State, uniforms: Uniforms) -> Action:
    """Draws a step. What it saw is the state's scores, which `score` can reuse."""
    logits = _read(problem, read, state)
    mask = environment.forward_mask(problem, state)
    action = categorical.draw(logits[0].ravel(), mask.ravel(), uniforms.op)
    op, device = jnp.divmod(action, problem.shape[1])
    return Action(op, device, _score_state(problem, state, logits, action))


def score(
    problem: Problem, read: Reader, trajectory: Trajectory, on_policy: bool = False
) -> Scores:
    """Scores one trajectory. See `Network.score`."""

    def advance(state: State, step: tuple[Array, Array]) -> tuple[State, State]:
        return environment.step(problem, state, *step), state

    @jax.checkpoint  # so that memory holds one state's activations at a time
    def score_state(visit: tuple[State, Int[Array, ""]]) -> Scores:
        return _score_state(problem, visit[0], _read(problem, read, visit[0]), visit[1])

    last, states = lax.scan(advance, environment.reset(problem), (trajectory.op, trajectory.device))
    scores = lax.map(score_state, (states, trajectory.op * problem.shape[1] + trajectory.device))
    if on_policy:
        # With the values known from the rollout, the map above runs only in the backward pass,
        # where the checkpoint would have repeated it anyway.
        scores = _with_value(scores, lax.stop_gradient(trajectory.seen))
    is_last = jnp.arange(len(trajectory.op)) == problem.num_ops - 1
    final = score_state((last, jnp.int32(0))).log_backward
    return scores._replace(
        log_backward=jnp.where(is_last, final, jnp.roll(scores.log_backward, -1))
    )


def _read(problem: Problem, read: Reader, state: State) -> Logits:
    forward, backward = read(state)
    chex.assert_shape(forward, problem.shape, custom_message="the forward logits")
    chex.assert_shape(backward, problem.shape[:1], custom_message="the backward logits")
    return forward, backward


def _score_state(problem: Problem, state: State, logits: Logits, action: Int[Array, ""]) -> Scores:
    """One reading of a state scores the step that leaves it and the step that reached it."""
    forward, backward = logits
    actions = environment.forward_mask(problem, state)
    log_forward, entropy = categorical.score(forward.ravel(), actions.ravel(), action)
    last_op = jnp.argmax(jnp.where(problem.op_mask, state.step_of, -1))
    log_backward, _ = categorical.score(
        backward, environment.backward_mask(problem, state), last_op
    )
    return Scores(log_forward, log_backward, entropy)


@jax.custom_jvp
def _with_value(computed: Scores, known: Scores) -> Scores:
    """Returns `known`, with the gradient of `computed`."""
    return known


_with_value.defjvp(lambda primals, tangents: (primals[1], tangents[0]))
