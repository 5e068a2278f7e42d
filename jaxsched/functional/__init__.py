"""The pieces of a GFlowNet scheduler, as pure functions for `jit`, `vmap` and `grad`.

`pad` takes a graph to the device and `to_schedules` brings its schedules back. Everything between
them works under every layout.
"""

from jaxsched.env.construction import Trajectory
from jaxsched.env.environment import State, backward_mask, forward_mask, makespan, reset, step
from jaxsched.env.reward import log_reward, speedup
from jaxsched.env.tensors import Problem
from jaxsched.functional.conversion import from_schedules, op_ids, pad, to_schedules
from jaxsched.functional.sampling import backward_rollout, correct, load_policy, rollout, score
from jaxsched.models.corrections import Corrected
from jaxsched.models.interface import Scores
from jaxsched.models.own import ConditionalPolicy
from jaxsched.models.topoformer import Topoformer
from jaxsched.training.losses import trajectory_balance_loss, variance_loss, zeta

__all__ = [
    "ConditionalPolicy",
    "Corrected",
    "Problem",
    "Scores",
    "State",
    "Topoformer",
    "Trajectory",
    "backward_mask",
    "backward_rollout",
    "correct",
    "forward_mask",
    "from_schedules",
    "load_policy",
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
