"""How each learned method is trained: on the proxy, and by a network with no built-in rule."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

from experiments.harness.runs import Run
from experiments.paper import settings
from experiments.paper.settings import Setting
from jaxsched import Graph, ModelConfig, TrainConfig
from jaxsched.solvers import ppo as ppo_sampler

NUM_DEVICES = 4
TEMPERATURE = 0.005  # to sample at
# The paper gives neither a size nor a number of steps. This size is large for a Topoformer.
PAPER_MODEL = ModelConfig("stepwise", layers=4, width=256, heads=10, head_size=64)
_PAPER_STEPS, _PAPER_TEMPERATURES = 20_000, (0.01, 1.0)
RELATIVE_MODEL = ModelConfig("stepwise", layers=1, width=32, head_size=4, features="relative")
_DEEP_MODEL = dataclasses.replace(RELATIVE_MODEL, layers=3, width=48, head_size=8)
# With the paper's inputs, it takes a head for each device to see which falls free first.
_EXACT_MODEL = ModelConfig("stepwise", layers=1, width=48, heads=NUM_DEVICES, head_size=4)
_SMOKE_MODEL = dataclasses.replace(RELATIVE_MODEL, width=4, head_size=1)

_WARM_STEPS, _WARM_STATES, _STEPS_AFTER_WARMING = 2000, 64, 100
_WARM_RATE, _RATE_AFTER_WARMING = 3e-3, 2e-4
_LOG_Z_RATE = 1e-2  # the best of four from 3e-4 to 3e-2, on the training samples of another seed
_PUBLISHED_STEPS = 2400  # twice the usual, since Adam's default rate is lower
# The returns of the paper's PPO are tiny, so its entropy bonus must be too. From nothing it
# collapses with the second, and on larger graphs it falls back to uniform with the first.
_PUBLISHED_BONUS, _FINE_TUNING_BONUS = 1e-3, 1e-5
_COLD = 0.002, 0.02  # temperatures around the one that is sampled at


class Budget(NamedTuple):
    """One stage of training at the `cpu` preset, in steps of 16 trajectories."""

    steps: int
    learning_rate: float
    start: Callable[[Run], Setting] | None = None  # where the same method learned its first weights
    temperatures: tuple[float, float] = _PAPER_TEMPERATURES


class PaperMethod(NamedTuple):
    """A way to train."""

    loss: str = "variance"
    as_published: bool = False
    temperatures: tuple[float, float] | None = None  # or else the budget's
    sampled_at: float = TEMPERATURE


# One reward has to be shared among all of a trajectory's steps, so learning from nothing is far
# quicker on small graphs. The larger ones start from there.
_BUDGETS = {
    "tiny": Budget(1500, 3e-3),
    "small": Budget(1200, 3e-3),
    "single": Budget(1200, 2e-3, settings.small_random_graphs, _COLD),
    "random": Budget(1500, 1.5e-3, settings.small_random_graphs),
    "real": Budget(600, 1.5e-3, settings.small_random_graphs),
}
_DEEP_BUDGETS = {
    "small": Budget(10_000, 2e-3, None, (0.003, 1.0)),
    "random": Budget(5000, 1e-3, settings.small_random_graphs, (0.003, 1.0)),
    "single": Budget(1200, 7e-4, settings.random_graphs, _COLD),
    "real": Budget(2000, 7e-4, settings.random_graphs, (0.002, 0.1)),
}
_PPO_STEPS = {"tiny": 400, "small": 400, "single": 250, "random": 250, "real": 200}  # of 3 epochs
DEEP = "gflownet, deep"
EXACT_INPUTS = "gflownet, paper's inputs"
_PPO = PaperMethod(
    "ppo", temperatures=(ppo_sampler.TEMPERATURE,) * 2, sampled_at=ppo_sampler.TEMPERATURE
)
_PUBLISHED = PaperMethod(as_published=True)
METHODS = {
    "gflownet": PaperMethod(),
    DEEP: PaperMethod(),
    EXACT_INPUTS: PaperMethod(temperatures=_COLD),
    "trajectory balance": PaperMethod("trajectory_balance"),
    "ppo": _PPO,
    "ppo, paper's form": _PPO._replace(as_published=True),
    # Each regime of the temperature ablation is sampled at its lowest training temperature.
    "fixed at 0.01": _PUBLISHED._replace(temperatures=(0.01, 0.01), sampled_at=0.01),
    "fixed at 0.03": _PUBLISHED._replace(temperatures=(0.03, 0.03), sampled_at=0.03),
    "0.01 to 1": _PUBLISHED._replace(sampled_at=0.01),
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
    """Returns the seeds for a method. On a CPU, the dearest get only the first."""
    is_dear = name in (DEEP, EXACT_INPUTS) or (name == "metropolis" and len(setting.test) > 1)
    return run.seeds[:1] if is_dear and run.preset == "cpu" else run.seeds


def starts_from(run: Run, setting: Setting, name: str) -> Setting | None:
    """Returns the setting whose weights a method goes on from, if any."""
    start = _budget(setting, name).start
    return start(run) if start and run.preset != "paper" and name != EXACT_INPUTS else None


def training_graphs(run: Run, setting: Setting, name: str) -> Sequence[Graph]:
    """The deep network must serve both sizes, so it keeps seeing small graphs beside table 2's."""
    earlier = starts_from(run, setting, name)
    is_mixed = name == DEEP and setting.name == "random"
    return [*earlier.training, *setting.training] if earlier and is_mixed else setting.training


def stages(run: Run, setting: Setting, name: str, seed: int) -> list[TrainConfig]:
    """Returns a method's training runs. Each starts from the weights of the one before."""
    method, budget = METHODS[name], _budget(setting, name)
    config = dataclasses.replace(paper_config(*setting.ops), seed=seed, loss=method.loss)
    if method.loss == "ppo" and method.as_published:
        bonus = _FINE_TUNING_BONUS if starts_from(run, setting, name) else _PUBLISHED_BONUS
        config = dataclasses.replace(config, entropy_bonus=bonus)
    if method.loss == "trajectory_balance":
        config = dataclasses.replace(config, log_z_learning_rate=_LOG_Z_RATE)
    if run.preset == "paper":
        temperatures = None if name == EXACT_INPUTS else method.temperatures
        config = dataclasses.replace(config, as_published=name != "ppo")
        return [_between(config, temperatures or _PAPER_TEMPERATURES)]
    config = dataclasses.replace(
        _between(config, method.temperatures or budget.temperatures),
        steps=run.choose(smoke=2, cpu=budget.steps),
        model=run.choose(smoke=_SMOKE_MODEL, cpu=_DEEP_MODEL if name == DEEP else RELATIVE_MODEL),
        trajectories=run.choose(smoke=4, cpu=16),
        learning_rate=budget.learning_rate,
        as_published=method.as_published,
    )
    return _warm_started(run, config) if name == EXACT_INPUTS else [config]


def _budget(setting: Setting, name: str) -> Budget:
    method, budget = METHODS[name], (_DEEP_BUDGETS if name == DEEP else _BUDGETS)[setting.name]
    if method.loss == "ppo":
        return budget._replace(steps=_PPO_STEPS[setting.name])
    if method.as_published:
        return Budget(_PUBLISHED_STEPS, TrainConfig.learning_rate)
    return budget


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
