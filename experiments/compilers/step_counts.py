"""XLA's own count of the work in one sampling step, by which a GPU's layout is chosen."""

from typing import Any

import jax
import jax.numpy as jnp

from experiments.harness import timing
from jaxsched import Hardware
from jaxsched.gflownet import environment
from jaxsched.gflownet.layouts import choice
from jaxsched.gflownet.padded import padding
from jaxsched.gflownet.padded.tensors import Problem
from jaxsched.gflownet.policies import weights
from jaxsched.gflownet.policies.interface import Uniforms
from jaxsched.problem.hardware import expand

_SAMPLES, _DEVICES = 4096, 4


def count(layout: str, ops: int) -> dict[str, Any]:
    """Returns the operations and bytes for each sample, after fusion for the default backend."""
    graph, network = timing.sparse_graph(ops), weights.load().network()
    machine = expand(Hardware(bandwidth=1), _DEVICES)
    problem = padding.pad(graph, machine, ops=ops, layout=choice.choose([graph], ops, layout))

    def step(problem: Problem, context: Any, state: Any, uniforms: Uniforms) -> Any:
        action = network.act(problem, context, state, uniforms)
        return environment.step(problem, state, action.op, action.device)

    context = jax.eval_shape(network.encode, problem, jnp.float32(1))
    states = jax.eval_shape(jax.vmap(lambda: environment.reset(problem), axis_size=_SAMPLES))
    batched = jax.jit(jax.vmap(step, (None, None, 0, 0)), donate_argnums=2)
    lowered = batched.lower(problem, context, states, Uniforms(*jnp.zeros((3, _SAMPLES))))
    counts: Any = lowered.compile().cost_analysis()
    return {
        "layout": layout,
        "ops": ops,
        "operations a sample": round(counts["flops"] / _SAMPLES),
        "bytes a sample": round(counts["bytes accessed"] / _SAMPLES),
    }
