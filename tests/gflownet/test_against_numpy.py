"""Holds every layout's rollout of the shipped policy to `numpy_policy`, step by step."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsched import Graph, Hardware
from jaxsched.gflownet import rollout
from jaxsched.gflownet.layouts.dense import Dense
from jaxsched.gflownet.layouts.indexed import Indexed
from jaxsched.gflownet.layouts.sparse import PlainSparse, Sparse
from jaxsched.gflownet.padded import padding
from jaxsched.gflownet.policies import weights
from jaxsched.gflownet.policies.cached.features import DeviceFeatures, OpFeatures
from jaxsched.problem.hardware import expand
from tests.gflownet.numpy_policy import Rollout

OPS, PADDED, SAMPLES = 36, 40, 4
LAYOUTS = {
    "sparse": Sparse(4 * PADDED),
    "plain": PlainSparse(4 * PADDED),
    "dense": Dense(),
    "indexed": Indexed(),
    "rows": Indexed(8),
}


def random_problem(kind, devices, rng):
    """With so few edges, more ops are ready at first than there are slots."""
    edges = [(rng.integers(op), op, rng.uniform(0, 2)) for op in range(20, OPS) for _ in range(2)]
    runtimes, memory = dict(enumerate(rng.uniform(0.1, 2, OPS))), {}
    links = {"latency": rng.uniform(0, 0.3, (devices,) * 2), "bandwidth": 2}
    hardware = Hardware(**links, speeds=rng.uniform(0.5, 1, devices))
    if "overhead" in kind:
        hardware = dataclasses.replace(hardware, overhead=0.21)
    if "confined" in kind:
        for op in range(OPS):
            some = rng.choice(devices, rng.integers(1, 3), replace=False)
            runtimes[op] = {int(device): rng.uniform(0.1, 2) for device in some}
    if "memory" in kind:
        memory = dict(enumerate(rng.uniform(0, 1, OPS)))
        hardware = dataclasses.replace(hardware, memory=1.3 * sum(memory.values()) / devices)
    return Graph(runtimes, edges, memory=memory), expand(hardware, devices)


@jax.jit
def draw(policy, problem, temperature, keys):
    context = policy.bind(problem, temperature).context
    ops = jnp.arange(PADDED)
    op_rows, device_rows = (
        rows.take(Dense(), ops) for rows in (context.op_rows, context.device_rows)
    )
    ahead = device_rows.ahead
    tables = op_rows.urgency._asdict() | {
        "op_weights": op_rows.weights._asdict(),
        "device_weights": device_rows.weights._asdict(),
        "critical": ahead.critical_edge.neighbour,
        "critical_transfer": ahead.critical_edge.transfer,
        "join": ahead.join_edge.neighbour,
        "join_transfer": ahead.join_edge.transfer,
        "link_cost": context.description.link_cost,
    }
    tables |= {name: getattr(context, name) for name in ("scale", "progress_bias", "device_bias")}
    drawn = rollout.draw(policy, problem, temperature, keys)
    return tables, dataclasses.replace(drawn, seen=drawn.seen.log_forward)


def check_choice(probabilities, uniform, choice):
    """Rounding may tip a number that lies on the border between two choices."""
    assert (
        probabilities[:choice].sum() - 2e-3 <= uniform <= probabilities[: choice + 1].sum() + 2e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind", "devices"),
    [
        *((name, "confined, with memory and overhead", 3) for name in LAYOUTS),
        *((name, "transfers", 4) for name in ("sparse", "dense", "rows")),
        ("sparse", "transfers", 1),
        ("sparse", "overhead", 64),
        ("sparse", "memory", 6),
        ("sparse", "confined", 12),
    ],
)
def test_each_step_is_the_one_that_numpy_takes(name, kind, devices):
    for seed, temperature in enumerate([0.02, 0.1, 1]):
        graph, machine = random_problem(kind, devices, np.random.default_rng(seed))
        problem = padding.pad(graph, machine, ops=PADDED, layout=LAYOUTS[name])
        policy, keys = weights.load(), jax.random.split(jax.random.key(seed), SAMPLES)
        tables, drawn = jax.device_get(draw(policy, problem, np.float32(temperature), keys))
        for head in ("op_weights", "device_weights"):
            tables[head] = {key: row for key, row in tables[head].items() if row is not None}
        tables |= {"op_features": OpFeatures._fields, "device_features": DeviceFeatures._fields}
        edges = list(zip(*padding.arcs(graph).T, padding.sizes(graph), strict=True))
        start = functools.partial(Rollout, problem, edges, tables, policy.params)
        numbers = np.stack(rollout.uniforms(PADDED, keys), axis=-1)
        for sample, oracle in enumerate(start() for _ in keys):
            for step, (wildcard, for_op, for_device) in enumerate(numbers[sample, :OPS]):
                op, device = drawn.op[sample, step], drawn.device[sample, step]
                shown, of_slots, crowd = oracle.op_probabilities(wildcard)
                slot, of_devices = shown.index(op), oracle.device_probabilities(op)
                check_choice(of_slots, for_op, slot)
                check_choice(of_devices, for_device, device)
                chance = of_slots[slot] * of_devices[device] / crowd ** (slot == oracle.slots - 1)
                assert drawn.seen[sample, step] == pytest.approx(np.log(chance), abs=5e-3)
                assert drawn.start[sample, step] == pytest.approx(oracle.place(op, device), 1e-5)
