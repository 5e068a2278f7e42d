"""One training step and some samples. `test_devices` runs it here and on eight devices."""

import sys

import jax
import numpy as np

import jaxsched
from jaxsched.datasets.families import random_graph
from jaxsched.training import trainer, weights

CONFIG = jaxsched.TrainConfig(
    graphs_per_step=1, trajectories=11, min_ops=10, max_ops=20, num_devices=4, min_temperature=0.01
)


def compute():
    learner, metrics = next(trainer.run(CONFIG, None, trainer.start(CONFIG, weights.load())))
    first_moment = jax.tree.leaves(learner.optimiser[1].mu)  # a tenth of the clipped gradient
    graph = random_graph("layered", 24, np.random.default_rng(5))
    result = jaxsched.schedule(graph, sampler="gflownet", samples=27)
    return {
        **metrics,
        "gradients": np.concatenate([np.ravel(leaf) for leaf in first_moment]),
        "samples": str([candidate.devices for candidate in result.candidates]),
        "devices": len(first_moment[0].sharding.device_set),
    }


if __name__ == "__main__":
    np.savez(sys.argv[1], **compute())
