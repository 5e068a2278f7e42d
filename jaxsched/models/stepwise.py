"""The paper's policy: the Topoformer reads the whole state at every step (appendices D and E.1)."""

import jax
import jax.numpy as jnp
from flax import nnx
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsched.core import environment
from jaxsched.core.indexing import invert
from jaxsched.core.padding import Problem
from jaxsched.models import categorical
from jaxsched.models.config import ModelConfig
from jaxsched.models.interface import Scores, Trajectory
from jaxsched.models.topoformer import Mlp, Topoformer


class StepwisePolicy(nnx.Module):
    """Implements `Network` for up to `config.num_devices` devices. It cannot see transfer costs."""

    def __init__(self, config: ModelConfig, *, rngs: nnx.Rngs) -> None:
        self.num_devices = config.num_devices
        self.encoder = Topoformer(config, 5 + config.num_devices, 1, rngs=rngs)
        self.forward_head = Mlp(config.width, config.width, config.num_devices, rngs=rngs)
        self.backward_head = Mlp(config.width, config.width, 1, rngs=rngs)

    def encode(self, problem: Problem, temperature: Float[Array, ""]) -> Float[Array, "width"]:
        return self.encoder.condition(jnp.log(temperature)[None])

    def act(
        self,
        problem: Problem,
        context: Float[Array, "width"],
        state: environment.State,
        uniforms: Float[Array, "3"],
    ) -> tuple[Int[Array, ""], Int[Array, ""], Scores]:
        ready = environment.forward_mask(problem, state)[:, 0]
        removable = environment.backward_mask(problem, state)
        logits = self.logits(problem, context, state.start, state.device, ready, removable)
        action = categorical.draw(logits[0].ravel(), self._actions(problem, ready), uniforms[1])
        seen = self._score(problem, logits, ready, removable, action, jnp.argmax(state.step_of))
        return action // self.num_devices, action % self.num_devices, seen

    def score(
        self,
        problem: Problem,
        context: Float[Array, "width"],
        trajectory: Trajectory,
        on_policy: bool = False,
    ) -> Scores:
        graph, steps = problem.graph, len(trajectory.op)
        real, step_of = environment.op_mask(graph), invert(trajectory.op)
        start, device = trajectory.start[step_of], trajectory.device[step_of]
        last_input = jnp.max(jnp.where(environment.edge_matrix(graph).T, step_of, -1), axis=1)
        blocked_at = environment.blocking_step(graph, step_of, device)

        @jax.checkpoint
        def score_state(time: Int[Array, ""]) -> Scores:
            scheduled = real & (step_of < time)
            ready = real & ~scheduled & (last_input < time)
            removable = scheduled & (blocked_at >= time)
            shown = jnp.where(scheduled, start, -1), jnp.where(scheduled, device, -1)
            logits = self.logits(problem, context, *shown, ready, removable)
            action = trajectory.op[time] * self.num_devices + trajectory.device[time]
            return self._score(problem, logits, ready, removable, action, trajectory.op[time - 1])

        scores = lax.map(score_state, jnp.arange(steps + 1))
        if on_policy:
            # The rollout has read every state but the last. With the values known, the map above
            # runs only in the backward pass, where the checkpoint would have repeated it anyway.
            known = jax.tree.map(
                lambda seen, last: jnp.append(seen, 0).at[graph.num_ops].set(last),
                trajectory.seen,
                score_state(graph.num_ops),
            )
            scores = _with_value(scores, lax.stop_gradient(known))
        return Scores(scores.log_forward[:-1], scores.log_backward[1:], scores.entropy[:-1])

    def logits(
        self,
        problem: Problem,
        context: Float[Array, "width"],
        start: Float[Array, "ops"],
        device: Int[Array, "ops"],
        ready: Bool[Array, "ops"],
        removable: Bool[Array, "ops"],
    ) -> tuple[Float[Array, "ops devices"], Float[Array, "ops"]]:
        """Returns the unmasked forward and backward logits, from the paper's node features."""
        placement = jax.nn.one_hot(device, self.num_devices)
        inputs = jnp.column_stack(
            [problem.costs.runtime, start, placement, ready, removable, device >= 0]
        )
        hidden = self.encoder(inputs, problem.graph.relations, context)
        return self.forward_head(hidden), self.backward_head(hidden)[:, 0]

    def _actions(self, problem: Problem, ready: Bool[Array, "ops"]) -> Bool[Array, "actions"]:
        return (ready[:, None] & (jnp.arange(self.num_devices) < problem.costs.num_devices)).ravel()

    def _score(
        self,
        problem: Problem,
        logits: tuple[Float[Array, "ops devices"], Float[Array, "ops"]],
        ready: Bool[Array, "ops"],
        removable: Bool[Array, "ops"],
        action: Int[Array, ""],
        last_op: Int[Array, ""],
    ) -> Scores:
        """One reading of a state scores the step that leaves it and the step that reached it."""
        actions = self._actions(problem, ready)
        log_forward, entropy = categorical.score(logits[0].ravel(), actions, action)
        return Scores(log_forward, categorical.score(logits[1], removable, last_op)[0], entropy)


@jax.custom_jvp
def _with_value(computed: Scores, known: Scores) -> Scores:
    """Returns `known`, with the gradient of `computed`."""
    return known


_with_value.defjvp(lambda primals, tangents: (primals[1], tangents[0]))
