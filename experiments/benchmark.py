"""Throughput and scale against peers, on whatever JAX runs on. It needs an idle machine."""

import functools
import resource
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsched
from experiments.harness import runs, timing
from jaxsched import Hardware, ModelConfig, TrainConfig
from jaxsched.gflownet import environment
from jaxsched.gflownet.padded import padding
from jaxsched.gflownet.padded.tensors import Problem
from jaxsched.gflownet.policies import weights
from jaxsched.gflownet.policies.policy import Policy
from jaxsched.gflownet.training import trainer
from jaxsched.problem.hardware import expand
from jaxsched.problem.schedule import replay
from jaxsched.runtime import batching, kernels, trees
from jaxsched.search.analysis import grid
from jaxsched.solvers import gflownet, simulation
from jaxsched.solvers.interface import Job, Request
from jaxsched.utils import limits

_TEMPERATURE = 0.005
Timings = dict[str, dict[str, float]]


def main(run: runs.Run) -> None:
    """Runs the benchmark."""
    # On a GPU, JAX would multiply in TF32, and PyTorch does not.
    jax.config.update("jax_default_matmul_precision", "highest")
    if run.preset != "smoke":  # so that first calls show the cost of compiling
        jax.config.update("jax_enable_compilation_cache", False)
        kernels.keep_in(None)
    parts = [_sampling, _training, _simulator, _sweep, _searches, _process, _memory]
    results = {
        part.__name__[1:]: run.remember(f"benchmark{part.__name__}", part, run) for part in parts
    }
    rows = [
        {"part": part, "case": case, **numbers}
        for part, cases in results.items()
        for case, numbers in cases.items()
    ]
    run.publish("benchmark", results, rows)


def _model(run: runs.Run, policy: str) -> ModelConfig:
    return run.choose(smoke=ModelConfig(policy, layers=1, width=8), cpu=ModelConfig(policy))


def _job(run: runs.Run, num_ops: int, hardware: Hardware | None = None) -> Job:
    graph = timing.sparse_graph(run.choose(smoke=20, cpu=num_ops))
    return Job(graph, expand(hardware or Hardware(), 4), _TEMPERATURE)


def _rates(
    run: runs.Run, cases: dict[str, tuple[int, Callable[[], Any]]], rounds: int = 5
) -> Timings:
    """Races functions that each do a count of things, and compares their rates with the first's."""
    timings = timing.race(
        run.choose(smoke=1, cpu=rounds), {name: case[1] for name, case in cases.items()}
    )
    for name, (count, _) in cases.items():
        timings[name]["per second"] = count / timings[name]["median"]
        timings[name]["ratio"] = (
            timings[name]["per second"] / next(iter(timings.values()))["per second"]
        )
    return timings


@functools.cache
def _baseline(run: runs.Run) -> tuple[Policy, dict[str, Any], float]:
    """Returns a `stepwise` policy, its PyTorch twins, and the largest difference in logits."""
    from experiments.peers import torch_baseline

    job = _job(run, 50)
    rng, model = np.random.default_rng(0), _model(run, "stepwise")
    params = Policy.untrained(model, jax.random.key(0)).params
    # The heads start at zero, where any two networks would agree.
    policy = Policy(
        model, jax.tree.map(lambda p: np.float32(p + rng.normal(0, 0.05, p.shape)), params)
    )
    device = "cuda" if jax.default_backend() == "gpu" else "cpu"
    problem = padding.pad(job.graph, job.machine, ops=job.graph.num_ops)
    make = functools.partial(torch_baseline.TorchTwin, policy, problem, device)
    twins = {"pytorch": (twin := make(compiled=False, narrows=True))}
    if run.preset != "smoke":
        twins["pytorch, whole last layer"] = make(compiled=False, narrows=False)
        twins["torch.compile"] = make(compiled=True, narrows=True)
        twins["torch.compile, whole last layer"] = make(compiled=True, narrows=False)
    states, actions, _ = twin.sample(1, _TEMPERATURE)

    @jax.jit
    def logits(state: environment.State, action: Any) -> tuple[environment.State, Any]:
        network = policy.network()
        context = network.encode(problem, jnp.float32(_TEMPERATURE))
        outputs = network.logits(problem, context, state)  # type: ignore[attr-defined]
        return environment.step(problem, state, *jnp.divmod(action, 4)), outputs

    state, difference = environment.reset(problem), 0.0
    with jax.default_matmul_precision("highest"):
        for theirs, action in zip(states, actions[:, 0].tolist(), strict=False):
            state, ours = logits(state, action)
            valid = theirs.ready, theirs.removable
            for mine, other, ops in zip(
                ours, twin.logits(theirs, _TEMPERATURE), valid, strict=True
            ):
                errors = np.abs(mine - other.detach().cpu().numpy().reshape(mine.shape))
                difference = float(errors[ops[0].cpu().numpy()].max(initial=difference))
    if difference > 1e-3:
        raise RuntimeError(f"the baseline's logits differ from stepwise's by {difference}")
    return policy, twins, difference


def beside_torch(run: runs.Run, **others: tuple[int, Callable[[], Any]]) -> Timings:
    """Samples with the paper's network, in PyTorch's forms and in ours."""
    job, count = _job(run, 50), run.choose(smoke=4, cpu=200, paper=1024)
    stepwise, twins, difference = _baseline(run)

    def theirs(twin: Any) -> Any:
        return twin.sample(count, _TEMPERATURE)[2].cpu()

    def ours() -> Any:
        return gflownet.sampling(stepwise, job, job.nominal, Request(count, 0)).run()

    cases = {name: (count, functools.partial(theirs, twin)) for name, twin in twins.items()}
    timings = _rates(run, {**cases, "stepwise": (count, ours), **others})
    timings["pytorch"]["logit difference"] = difference
    return timings


def _sampling(run: runs.Run) -> Timings:
    job, count = _job(run, 50), run.choose(smoke=32, cpu=4096, paper=131_072)
    draw = gflownet.sampling(weights.load(), job, job.nominal, Request(count, 0))
    return beside_torch(run, cached=(count, draw.run))


def _training(run: runs.Run) -> Timings:
    job = _job(run, 50)
    _, twins, _ = _baseline(run)
    ops, batch = job.graph.num_ops, run.choose(smoke=4, cpu=100)

    def stepper(model: ModelConfig, steps: int) -> Callable[[], Any]:
        config = TrainConfig(
            model=model,
            graphs_per_step=1,
            trajectories=batch,
            mix="proxy",
            min_ops=ops,
            max_ops=ops,
            num_devices=4,
        )
        learner, mesh = trainer.start(config), job.all_devices
        # Not `trainer.run`, which works ahead, and so would in the others' turns.
        return lambda: [
            trainer.call(config, learner, trainer.batch_at(config, [job.graph], n), mesh).run()
            for n in range(steps)
        ]

    cases: dict[str, tuple[int, Callable[[], Any]]] = {
        **{
            name: (batch, functools.partial(twin.train_step, batch, _TEMPERATURE))
            for name, twin in twins.items()
        },
        "stepwise": (batch, stepper(_model(run, "stepwise"), 1)),
        "cached": (20 * batch, stepper(_model(run, "cached"), 20)),
    }
    return _rates(run, cases, rounds=7)


def _simulator(run: runs.Run) -> Timings:
    job, count = _job(run, 50, Hardware(latency=0.1, bandwidth=1)), run.choose(smoke=32, cpu=4096)
    plans = gflownet.sample(job, job.nominal, Request(count, 0)).plans
    orders, devices = padding.unpad(job.graph, plans)
    first = trees.rows(plans, slice(32))
    variants = trees.rows(job.nominal, np.zeros(count // 16, int))

    def in_jax() -> Any:
        problem, size = Problem(job.structure, job.problem.costs), min(count, 4 * job.lanes)
        batcher = functools.partial(simulation.batches, problem, plans, job.mesh)
        return np.concatenate(batching.run(batcher, size, job.mesh))[:count]

    def in_numpy() -> Any:  # also in pieces, which suits its cache too
        pieces = zip(
            *(np.array_split(part, -(-count // 1024)) for part in (orders, devices)), strict=True
        )
        return np.concatenate(
            [replay(job.graph, job.machine, *piece).finish.max(axis=1) for piece in pieces]
        )

    np.testing.assert_allclose(
        in_jax() * padding.units(job.graph, job.machine).time, in_numpy(), rtol=1e-4
    )
    cases = {
        "numpy": (count, in_numpy),
        "jax": (count, in_jax),
        "jax, plans x hardware": (
            2 * count,
            lambda: simulation.cross_makespans(job, first, variants),
        ),
    }
    return _rates(run, cases, rounds=15)


def _sweep(run: runs.Run) -> Timings:
    job, each = _job(run, 50), run.choose(smoke=2, cpu=256)
    policy = weights.load()

    def case(count: int) -> tuple[int, Callable[[], Any]]:
        temperatures = np.geomspace(1e-4, 1, count).tolist()
        return 16 * each, lambda: jaxsched.sweep(
            job.graph, temperatures, samples=16 * each // count
        )

    def draw_only(count: int) -> tuple[int, Callable[[], Any]]:
        temperatures = np.geomspace(1e-4, 1, count).tolist()
        work = grid.of_group(policy, [job], temperatures, Request(16 * each // count, 0))
        return 16 * each, lambda: batching.run(work.batches, work.lanes, job.all_devices)

    cases = {"draw 1 temperature": draw_only(1), "draw 16": draw_only(16)}
    return _rates(run, cases | {"with its table, 1": case(1), "with its table, 16": case(16)})


def _searches(run: runs.Run) -> Timings:
    """Whole calls of `schedule`. The adaptive search's target is a simulation."""
    graph, (samples, budget) = _job(run, 50).graph, run.choose(smoke=(32, 6), cpu=(1000, 100))
    calls: dict[str, dict[str, Any]] = {
        "auto": {},
        "gflownet": {"sampler": "gflownet"},
        "hedged": {"hedge": True},
        "adaptive": {
            "target": jaxsched.SimulatedTarget(graph, "bandwidth_limited"),
            "budget": budget,
        },
    }

    def case(options: dict[str, Any]) -> tuple[int, Callable[[], Any]]:
        return 1, lambda: jaxsched.schedule(graph, samples=samples, **options).best.makespan

    return _rates(run, {name: case(options) for name, options in calls.items()}, rounds=3)


def _process(run: runs.Run) -> Timings:
    """The first run of each finds the caches of JAX and numba empty."""
    with tempfile.TemporaryDirectory() as folder:
        jaxsched.save_graph(_job(run, 50).graph, Path(folder, "graph.json"))
        command = [
            "-m",
            "jaxsched",
            "schedule",
            f"{folder}/graph.json",
            f"--output={folder}/result.json",
        ]
        command += run.choose(smoke=["--sampler=list"], cpu=[])

        def caches(name: str) -> dict[str, str]:
            return dict.fromkeys(["XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], f"{folder}/{name}")

        cases: dict[str, tuple[int, Callable[[], Any]]] = {
            "import jax, flax": (1, lambda: timing.python(["-c", "import jax, flax"])),
            "import jax, flax.nnx": (1, lambda: timing.python(["-c", "import jax, flax.nnx"])),
            "jaxsched schedule": (1, lambda: timing.python(command, **caches("command"))),
        }
        if run.preset != "smoke":
            readme = (Path(__file__).parents[1] / "README.md").read_text("utf-8")
            example = ["-c", readme.split("```python")[1].split("```")[0]]
            cases["the README's example"] = 1, lambda: timing.python(example, **caches("example"))
        return _rates(run, cases)


def _memory(run: runs.Run) -> Timings:
    """Whole processes, with 8 devices and 100 samples. The memory is the host's."""
    rows = {}
    for num_ops in run.choose(smoke=[20], cpu=[5000, limits.MAX_OPS]):
        with tempfile.TemporaryDirectory() as folder:
            jaxsched.save_graph(timing.sparse_graph(num_ops), Path(folder, "graph.json"))
            command = [
                "-m",
                "jaxsched",
                "schedule",
                f"{folder}/graph.json",
                "--num_devices=8",
                "--samples=100",
            ]
            peak = timing.peak_memory(command + run.choose(smoke=["--sampler=list"], cpu=[]))
            rows[f"{num_ops} ops"] = {"peak GB": peak / 1e9}
    rows["this benchmark"] = {
        "peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    }
    if statistics := jax.local_devices()[0].memory_stats():
        rows["this benchmark, on the accelerator"] = {
            "peak GB": statistics["peak_bytes_in_use"] / 1e9
        }
    return rows


if __name__ == "__main__":
    runs.launch(main)
