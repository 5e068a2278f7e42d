"""How each learned method is trained: on the proxy, and by a network with no built-in rule."""

import dataclasses
from typing import NamedTuple

from experiments.harness.runs import Run
from experiments.paper.settings import Setting
from jaxsched import ModelConfig, TrainConfig
from jaxsched.samplers import ppo

NUM_DEVICES = 4
TEMPERATURE = 0.005  # to sample at
# The paper gives neither a size nor a number of steps. This size is large for a Topoformer.
PAPER_MODEL = ModelConfig("stepwise", layers=4, width=256, heads=10, head_size=64)
_PAPER_STEPS, _PAPER_TEMPERATURES = 20_000, (0.01, 1.0)
RELATIVE_MODEL = ModelConfig("stepwise", layers=1, width=32, head_size=4, features="relative")
# With the paper's inputs, it takes a head for each device to see which falls free first.
_EXACT_MODEL = ModelConfig("stepwise", layers=1, width=48, heads=NUM_DEVICES, head_size=4)
_SMOKE_MODEL = dataclasses.replace(RELATIVE_MODEL, width=4, head_size=1)

_WARM_STEPS, _WARM_STATES, _STEPS_AFTER_WARMING = 2000, 64, 100
_WARM_RATE, _RATE_AFTER_WARMING = 3e-3, 2e-4
_COLD_RATE = 1e-3
# The returns of the paper's PPO are tiny, so its entropy bonus must be too. From nothing it
# collapses with the second, and on larger graphs it falls back to uniform with the first.
_PUBLISHED_BONUS, _FINE_TUNING_BONUS = 1e-3, 1e-5
_COLD = 0.002, 0.02  # temperatures around the one that is sampled at


class Budget(NamedTuple):
    """A setting's training at the `cpu` preset, in steps of 16 trajectories."""

    steps: int
    ppo_steps: int  # of three epochs each
    learning_rate: float
    is_fine_tuning: bool  # of what the same method learned on the small random graphs
    temperatures: tuple[float, float] = _PAPER_TEMPERATURES
    cold_steps: int = 0  # more for the GFlowNet, around the temperature that it is sampled at


class PaperMethod(NamedTuple):
    """A way to train."""

    loss: str = "variance"
    as_published: bool = False
    temperatures: tuple[float, float] | None = None  # or else the budget's
    sampled_at: float = TEMPERATURE


# One reward has to be shared among all of a trajectory's steps, so learning from nothing is far
# quicker on small graphs. The larger ones start from there.
_BUDGETS = {
    "tiny": Budget(1500, 400, 3e-3, is_fine_tuning=False),
    "small": Budget(1200, 400, 3e-3, is_fine_tuning=False),
    "single": Budget(
        3500, 250, 2e-3, is_fine_tuning=True, temperatures=(0.003, 0.1), cold_steps=800
    ),
    "random": Budget(3000, 250, 1.5e-3, is_fine_tuning=True),
    "real": Budget(600, 200, 1.5e-3, is_fine_tuning=True),
}
EXACT_INPUTS = "gflownet, paper's inputs"
_PPO = PaperMethod("ppo", temperatures=(ppo.TEMPERATURE,) * 2, sampled_at=ppo.TEMPERATURE)
METHODS = {
    "gflownet": PaperMethod(),
    EXACT_INPUTS: PaperMethod(temperatures=_COLD),
    "trajectory balance": PaperMethod("trajectory_balance"),
    "ppo": _PPO,
    "ppo, paper's form": _PPO._replace(as_published=True),
    # Each regime of the temperature ablation is sampled at its lowest training temperature.
    "fixed at 0.01": PaperMethod(temperatures=(0.01, 0.01), sampled_at=0.01),
    "fixed at 0.03": PaperMethod(temperatures=(0.03, 0.03), sampled_at=0.03),
    "0.01 to 1": PaperMethod(sampled_at=0.01),
}


def paper_config(min_ops: int, max_ops: int) -> TrainConfig:
    """Returns the run of appendices C and E.1."""
    return TrainConfig(
        steps=_PAPER_STEPS,
        model=PAPER_MODEL,
        graphs_per_step=1,
        trajectories=100,
        min_temperature=_PAPER_TEMPERATURES[0],
        max_temperature=_PAPER_TEMPERATURES[1],
        mix="proxy",
        min_ops=min_ops,
        max_ops=max_ops,
        num_devices=NUM_DEVICES,
        as_published=True,
    )


def seeds(run: Run, setting: Setting, name: str) -> tuple[int, ...]:
    """Returns the seeds for a method. On a CPU, the dearer ones get only the first one or two."""
    is_trained = name in METHODS
    if run.preset != "cpu":
        return run.seeds
    if setting.name == "real":
        is_dear = name == "metropolis" or (is_trained and METHODS[name].loss == "ppo")
        return run.seeds[: 1 if is_dear else 2 if is_trained else None]
    is_dear = setting.name == "random" or (setting.name == "single" and is_trained)
    return run.seeds[:1] if is_dear else run.seeds


def is_fine_tuned(run: Run, setting: Setting, name: str) -> bool:
    """Whether a method starts from its weights for the small random graphs."""
    return run.preset != "paper" and name != EXACT_INPUTS and _BUDGETS[setting.name].is_fine_tuning


def stages(run: Run, setting: Setting, name: str, seed: int) -> list[TrainConfig]:
    """Returns a method's training runs. Each starts from the weights of the one before."""
    method, budget = METHODS[name], _BUDGETS[setting.name]
    config = dataclasses.replace(paper_config(*setting.ops), seed=seed, loss=method.loss)
    if method.as_published:
        bonus = _FINE_TUNING_BONUS if is_fine_tuned(run, setting, name) else _PUBLISHED_BONUS
        config = dataclasses.replace(config, entropy_bonus=bonus)
    if run.preset == "paper":
        temperatures = None if name == EXACT_INPUTS else method.temperatures
        config = dataclasses.replace(config, as_published=name != "ppo")
        return [_between(config, temperatures or _PAPER_TEMPERATURES)]
    config = dataclasses.replace(
        _between(config, method.temperatures or budget.temperatures),
        steps=run.choose(smoke=2, cpu=budget.ppo_steps if method.loss == "ppo" else budget.steps),
        model=run.choose(smoke=_SMOKE_MODEL, cpu=RELATIVE_MODEL),
        trajectories=run.choose(smoke=4, cpu=16),
        learning_rate=budget.learning_rate,
        as_published=method.as_published,
    )
    if name == EXACT_INPUTS:
        return _warm_started(run, config)
    if name == "gflownet" and budget.cold_steps:
        steps = run.choose(smoke=2, cpu=budget.cold_steps)
        cold = dataclasses.replace(_between(config, _COLD), steps=steps, learning_rate=_COLD_RATE)
        return [config, cold]
    return [config]


def _between(config: TrainConfig, temperatures: tuple[float, float]) -> TrainConfig:
    low, high = temperatures
    return dataclasses.replace(config, min_temperature=low, max_temperature=high)


def _warm_started(run: Run, config: TrainConfig) -> list[TrainConfig]:
    """The warm start is ours: the paper trains from nothing."""
    smoke_model = dataclasses.replace(_SMOKE_MODEL, features="paper")
    config = dataclasses.replace(config, model=run.choose(smoke=smoke_model, cpu=_EXACT_MODEL))
    warming = dataclasses.replace(
        config,
        loss="likelihood",
        steps=run.choose(smoke=2, cpu=_WARM_STEPS),
        trajectories=run.choose(smoke=4, cpu=_WARM_STATES),
        learning_rate=_WARM_RATE,
    )
    steps = run.choose(smoke=2, cpu=_STEPS_AFTER_WARMING)
    return [warming, dataclasses.replace(config, steps=steps, learning_rate=_RATE_AFTER_WARMING)]
