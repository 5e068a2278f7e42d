"""Samples from a policy trained by PPO: the caller's checkpoint, or one trained on the spot."""

import collections
import dataclasses

import numpy as np

from jaxsched.gflownet.padded.tensors import Costs
from jaxsched.gflownet.policies.policy import Policy
from jaxsched.gflownet.training import trainer
from jaxsched.gflownet.training.config import TrainConfig
from jaxsched.problem.hardware import as_hardware
from jaxsched.solvers import gflownet
from jaxsched.solvers.interface import Job, Pool, Request

TEMPERATURE = 0.25  # the paper's; lower is no better here either
_STEPS, _TRAJECTORIES = 100, 64
_SUBGRAPH_OPS = 128


def sample(job: Job, variants: Costs, request: Request) -> Pool:
    """Implements `Sampler` for the caller's hardware."""
    job = dataclasses.replace(job, temperature=job.temperature or TEMPERATURE)
    policy = _train(job, request.seed) if job.checkpoint is None else job.policy
    pool = gflownet.sampling(policy, job, variants, request).run()
    return pool._replace(source=np.full(len(pool.source), "ppo"))


def _train(job: Job, seed: int) -> Policy:
    ops, temperature = min(job.graph.num_ops, _SUBGRAPH_OPS), job.temperature or TEMPERATURE
    config = TrainConfig(
        steps=_STEPS,
        seed=seed,
        loss="ppo",
        graphs_per_step=1,
        trajectories=_TRAJECTORIES,
        min_temperature=temperature,
        max_temperature=temperature,
        mix="proxy",
        min_ops=ops,
        max_ops=ops,
        hardware=as_hardware(job.machine._replace(lifetimes=False)),
    )
    history = trainer.run(config, [job.graph], trainer.start(config))
    learner, _ = collections.deque(history, maxlen=1).pop()
    return Policy(config.model, learner.params["policy"])
