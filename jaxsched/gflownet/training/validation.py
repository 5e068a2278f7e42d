"""Scores a policy on held-out graphs, with the same hardware and random numbers each time."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsched.gflownet import losses, reward, rollout
from jaxsched.gflownet.layouts import choice
from jaxsched.gflownet.padded import padding
from jaxsched.gflownet.padded.tensors import Problem
from jaxsched.gflownet.policies.config import USUAL_SHARPNESS_PER_OP
from jaxsched.gflownet.policies.policy import Policy, op_bucket
from jaxsched.gflownet.reward import OwnReward
from jaxsched.gflownet.training import batches
from jaxsched.gflownet.training.config import TrainConfig
from jaxsched.problem import bounds
from jaxsched.problem.graph import Graph
from jaxsched.problem.hardware import Machine
from jaxsched.runtime import trees
from jaxsched.utils.errors import located

CRITERION = "validation_best_speedup"  # unless the reward is the user's own
_FEWEST_PROBLEMS = 16  # a few graphs each get several machines
_SAMPLES = 32
_DEVICES = 4  # unless the run fixes their number


class Validation:
    """The held-out problems of a run.

    Attributes:
      criterion: The metric by which the best weights are kept.
    """

    def __init__(
        self, config: TrainConfig, graphs: Sequence[Graph], own_reward: OwnReward | None = None
    ) -> None:
        self._own_reward = own_reward
        self.criterion = "validation_log_reward" if own_reward else CRITERION
        with located("validation"):
            devices = batches.fixed_devices(config, graphs) or _DEVICES
        rng, turns = np.random.default_rng(0), -(-_FEWEST_PROBLEMS // len(graphs))
        drawn = [
            batches.given_problem(config, graph, batches.most_ops(config), devices, rng)
            for graph in [*graphs] * turns
        ]
        parts, machines = [graph for graph, _ in drawn], [machine for _, machine in drawn]
        ops = op_bucket(config.model, max(graph.num_ops for graph in parts))
        layout = choice.choose(parts, ops, choice.default_name(for_training=True))
        self._problems = padding.pad_alike(parts, machines, ops=ops, layout=layout)
        usual = [_usual_temperature(*pair) for pair in drawn]
        self._temperatures = np.float32(np.clip(usual, config.coldest, config.max_temperature))

    def __call__(self, policy: Policy) -> dict[str, float]:
        """Returns the means, over the problems, of the best and mean speedup and zeta's spread."""
        policy = jax.device_get(policy)  # so that each host works alone
        found = [
            _score(policy, trees.rows(self._problems, row), temperature, row, self._own_reward)
            for row, temperature in enumerate(np.asarray(self._temperatures))
        ]
        scores = trees.stack(jax.device_get(found))
        return {f"validation_{name}": float(np.mean(scores[name], dtype=float)) for name in scores}


def _usual_temperature(graph: Graph, machine: Machine) -> float:
    bound = bounds.lower_bound(graph, machine) / padding.units(graph, machine).time
    return 1 / (max(bound, 1.0) ** 2 * USUAL_SHARPNESS_PER_OP)


@jax.jit
def _score(
    policy: Policy,
    problem: Problem,
    temperature: Float[Array, ""],
    stream: int,
    own_reward: OwnReward | None,
) -> dict[str, Float[Array, ""]]:
    keys = rollout.sample_keys(jax.random.key(0), jnp.asarray(stream), jnp.arange(_SAMPLES))
    drawn = rollout.draw(policy, problem, temperature, keys)
    scores = rollout.score(policy, problem, temperature, drawn, on_policy=True)
    log_reward = reward.of_trajectories(problem, drawn, temperature, own_reward)
    speedup = reward.speedup(problem, drawn.makespan)
    found = {"best_speedup": speedup.max(), "speedup": speedup.mean()}
    found["zeta_spread"] = losses.zeta(scores, log_reward).std()
    return found | ({"log_reward": log_reward.mean()} if own_reward else {})
