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
from jaxsched.gflownet.training import batches
from jaxsched.gflownet.training.config import TrainConfig
from jaxsched.problem import bounds
from jaxsched.problem.graph import Graph
from jaxsched.problem.hardware import Machine
from jaxsched.runtime import trees
from jaxsched.utils.errors import located

CRITERION = "validation_best_speedup"  # by which the best weights are kept

_FEWEST_PROBLEMS = 16  # a few graphs each get several machines
_SAMPLES = 32
_DEVICES = 4  # unless the run fixes their number


class Validation:
    """The held-out problems of a run."""

    def __init__(self, config: TrainConfig, graphs: Sequence[Graph]) -> None:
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
            _score(policy, trees.rows(self._problems, row), temperature, row)
            for row, temperature in enumerate(np.asarray(self._temperatures))
        ]
        means = np.mean(jax.device_get(found), axis=0, dtype=float).tolist()
        names = CRITERION, "validation_speedup", "validation_zeta_spread"
        return dict(zip(names, means, strict=True))


def _usual_temperature(graph: Graph, machine: Machine) -> float:
    bound = bounds.lower_bound(graph, machine) / padding.units(graph, machine).time
    return 1 / (max(bound, 1.0) ** 2 * USUAL_SHARPNESS_PER_OP)


@jax.jit
def _score(
    policy: Policy, problem: Problem, temperature: Float[Array, ""], stream: int
) -> Float[Array, "3"]:
    keys = rollout.sample_keys(jax.random.key(0), jnp.asarray(stream), jnp.arange(_SAMPLES))
    drawn = rollout.draw(policy, problem, temperature, keys)
    scores = rollout.score(policy, problem, temperature, drawn, on_policy=True)
    zeta = losses.zeta(scores, reward.log_reward(problem, drawn.makespan, temperature))
    speedup = reward.speedup(problem, drawn.makespan)
    return jnp.stack([speedup.max(), speedup.mean(), zeta.std()])
