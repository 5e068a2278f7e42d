"""Each method's best 100 of 1,000 schedules, judged by the proxy alone."""

import dataclasses
import re
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

import jaxsched
from experiments.harness.runs import Run
from experiments.paper import presets
from experiments.paper.presets import NUM_DEVICES, TEMPERATURE
from experiments.paper.settings import Setting
from experiments.peers import metropolis
from jaxsched import Graph, Hardware, Result, Schedule, functional
from jaxsched.problem import bounds
from jaxsched.problem.hardware import expand

_TOP = 100


def trained(run: Run, setting: Setting, method: str, seed: int) -> Path:
    """Returns a method's weights, after training or resuming as needed."""
    weights: Any = None
    if earlier := presets.starts_from(run, setting, method):
        weights = trained(run, earlier, method, seed)
    graphs = presets.training_graphs(run, setting, method)
    name = re.sub(r"[^\w.]+", "_", f"{setting.name} {method} {seed}")
    for stage, config in enumerate(presets.stages(run, setting, method, seed)):
        folder = run.folder / "training" / f"{name}_stage_{stage}"
        if run.steps is not None:
            config, folder = (
                dataclasses.replace(config, steps=run.steps),
                Path(f"{folder}_{run.steps}_steps"),
            )
        weights = jaxsched.train(folder, config, graphs=graphs, checkpoint=weights)
    return Path(weights)


def find(run: Run, setting: Setting, method: str, seed: int) -> list[Result]:
    """Returns the candidates for each test graph."""
    if method not in presets.METHODS:
        return [untrained(run, graph, method, seed) for graph in setting.test]
    weights, temperature = trained(run, setting, method, seed), presets.METHODS[method].sampled_at
    options = {"sampler": "gflownet", "checkpoint": weights, "temperature": temperature}
    return [_schedule(run, graph, seed, **options) for graph in setting.test]


def untrained(run: Run, graph: Graph, method: str, seed: int) -> Result:
    """Returns the candidates of a method that needs no training here."""
    if method == "uniform":
        return _best(graph, uniform(graph, _samples(run), seed))
    if method == "metropolis":
        effort = run.choose(smoke=20, cpu=6000, paper=60_000)
        options: dict[str, Any] = {"samples": _samples(run), "effort": effort, "seed": seed}
        found = metropolis.sample(graph, NUM_DEVICES, TEMPERATURE, **options)
        return _best(graph, found)
    if method in ("default", "paper"):
        options = {"checkpoint": method, "temperature": TEMPERATURE}
        return _schedule(run, graph, seed, sampler="gflownet", **options)
    if method == "hedged":
        return _schedule(run, graph, seed, hedge=True)
    if method == "random_list":
        # Its first sample is the plain list schedule, a gift that no other method gets.
        plain = _schedule(run, graph, seed, sampler="list").best.devices
        noisy = _schedule(run, graph, seed, sampler=method, top_k=_TOP + 1).candidates
        return _best(graph, [one for one in noisy if one.devices != plain])
    return _schedule(run, graph, seed, sampler=method)


def uniform(graph: Graph, samples: int, seed: int) -> list[Schedule]:
    """Returns the samples of a policy that takes every valid action equally often."""
    drawn = _uniform(functional.pad(graph, NUM_DEVICES), seed, samples=samples)
    return functional.to_schedules(graph, drawn, NUM_DEVICES)


def _samples(run: Run) -> int:
    return run.choose(smoke=32, cpu=1000)


def _schedule(run: Run, graph: Graph, seed: int, **options: Any) -> Result:
    return jaxsched.schedule(graph, NUM_DEVICES, samples=_samples(run), seed=seed, **options)


@jax.jit(static_argnames="samples")
def _uniform(problem: functional.Problem, seed: int, samples: int) -> functional.Trajectory:
    logits = jnp.zeros(problem.shape), jnp.zeros(problem.shape[0])
    return functional.rollout(problem, lambda _: logits, jax.random.key(seed), samples)


def _best(graph: Graph, schedules: list[Schedule]) -> Result:
    distinct = {str(one.devices): one for one in schedules}.values()
    return Result(
        graph=graph,
        hardware=Hardware(),
        candidates=sorted(distinct, key=lambda one: one.makespan)[:_TOP],
        lower_bound=bounds.lower_bound(graph, expand(Hardware(), NUM_DEVICES)),
    )
