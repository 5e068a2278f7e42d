"""The pieces of a GFlowNet scheduler, as pure functions for `jit`, `vmap` and `grad`.

`pad` takes a graph to the device and `to_schedules` brings its schedules back. Everything between
them works under every layout.
"""

from jaxsched.functional.conversion import from_schedules, op_ids, pad, to_schedules
from jaxsched.functional.sampling import backward_rollout, correct, rollout, score
from jaxsched.functional.training import load_policy, save_policy, train_step, untrained_policy
from jaxsched.gflownet.environment import State, backward_mask, forward_mask, makespan, reset, step
from jaxsched.gflownet.losses import trajectory_balance_loss, variance_loss, zeta
from jaxsched.gflownet.padded.tensors import Problem
from jaxsched.gflownet.policies.interface import Scores
from jaxsched.gflownet.policies.own import ConditionalPolicy
from jaxsched.gflownet.reward import log_reward, speedup
from jaxsched.gflownet.sampling.construction import Trajectory
from jaxsched.gflownet.sampling.corrections import Corrected
from jaxsched.gflownet.topoformer import Topoformer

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
    "save_policy",
    "score",
    "speedup",
    "step",
    "to_schedules",
    "train_step",
    "trajectory_balance_loss",
    "untrained_policy",
    "variance_loss",
    "zeta",
]
