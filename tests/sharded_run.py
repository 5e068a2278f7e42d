"""A training step and some searches. `test_sharding` runs it here and on eight devices."""

import os
import sys

import jax
import numpy as np

import jaxsched
from jaxsched.gflownet.datasets.families import random_graph
from jaxsched.gflownet.policies import modules
from jaxsched.gflownet.policies.policy import Policy
from jaxsched.gflownet.training import trainer

CONFIG = jaxsched.TrainConfig(
    model=jaxsched.ModelConfig(layers=1, width=8, head_size=2),
    graphs_per_step=1,
    trajectories=11,
    min_ops=10,
    max_ops=20,
    num_devices=4,
    min_temperature=0.01,
)


def compute():
    rng, shapes = np.random.default_rng(0), modules.param_shapes(CONFIG.model)
    params = jax.tree.map(lambda leaf: np.float32(rng.normal(0, 0.2, leaf.shape)), shapes)
    start = trainer.start(CONFIG, Policy(CONFIG.model, params))
    learner, metrics = next(trainer.run(CONFIG, None, start))
    first_moment = jax.tree.leaves(learner.optimiser[1].mu)  # a tenth of the clipped gradient
    graph = random_graph("layered", 24, np.random.default_rng(5))
    target = jaxsched.SimulatedTarget(graph, "latency_limited")
    searches = [{"sampler": "gflownet"}, {}]
    if os.environ["JAXSCHED_LAYOUT"] == "dense":  # measuring is sharded alike under both
        searches.append({"hedge": True, "target": target, "budget": 7})
    results = [jaxsched.schedule(graph, samples=27, top_k=9, **options) for options in searches]
    if os.environ["JAXSCHED_LAYOUT"] == "sparse":  # and so are bands
        long = random_graph("layered", 300, np.random.default_rng(5))
        results.append(jaxsched.schedule(long, sampler="gflownet", samples=27, top_k=9))
    return {
        **metrics,
        "gradients": np.concatenate([np.ravel(leaf) for leaf in first_moment]),
        "samples": str([[one.devices for one in result.candidates] for result in results]),
        "sweep": jaxsched.sweep(graph, [0.01, 0.1, 1], samples=13).speedups,
        "devices": len(first_moment[0].sharding.device_set),
    }


if __name__ == "__main__":
    np.savez(sys.argv[1], **compute())
