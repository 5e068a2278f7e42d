"""Everything that decides a training run."""

import dataclasses
from collections.abc import Sequence

from jaxsched.gflownet.datasets.families import FAMILIES, PAPER_FAMILIES
from jaxsched.gflownet.policies.config import MAX_TRAINING_OPS, ModelConfig
from jaxsched.problem.graph import Graph
from jaxsched.problem.hardware import Hardware, expand
from jaxsched.utils import limits
from jaxsched.utils.errors import (
    InputError,
    brief,
    check_choice,
    check_integer,
    check_number,
    plain,
)

GFLOWNET_LOSSES = ("variance", "trajectory_balance")
LOSSES = (*GFLOWNET_LOSSES, "ppo", "likelihood")
MIXES = ("varied", "proxy", "broad")
_MOST_MOVES_PER_OP = 10**6  # a second of local search


@dataclasses.dataclass(frozen=True, kw_only=True)
class TrainConfig:
    """A training run. The same configuration and graphs give the same weights.

    Attributes:
      steps: The number of batches.
      seed: Decides the initial weights and every batch.
      model: The network, unless training starts from a checkpoint.
      loss: `variance` (equation 8), `trajectory_balance`, `ppo`, or for `stepwise` the `likelihood`
        of one random step from each of the shipped policy's trajectories, as a warm start.
      graphs_per_step: Problems in a batch, each with its own hardware and temperature.
      trajectories: Trajectories for each of those problems.
      learning_rate: Adam's peak rate.
      log_z_learning_rate: Under `trajectory_balance`, that of log Z's network, if not the same.
      min_temperature: Temperatures are log-uniform from here, by default 3e-5 or `as_published`
        the paper's 0.01...
      max_temperature: ...to here. PPO divides its reward by the temperature.
      entropy_bonus: PPO's first entropy coefficient, which falls to 0.
      families: The random graphs to train on when no graphs are given.
      mix: `varied` draws hardware, and redraws random graphs' costs; `proxy` does neither. `broad`
        is `varied` plus networks, their training steps, job shops, pipelines and mixed machines.
        The default is `proxy` on given graphs or `as_published`, and else `varied`.
      min_ops: With `max_ops`, the sizes of random graphs and of sub-graphs of larger given ones.
      max_ops: See `min_ops`. By default, sizes vary from 8 to 256. Given graphs that fit are whole.
      num_devices: The number of devices. By default it varies from 2 to 64.
      hardware: The one machine to train for, in place of drawn ones. Graphs that name kinds of
        device need it, and memory limits come only from it.
      as_published: Do without what we added to the paper's training: the warm-up and the cosine
        decay, gradient clipping, balancing the loss across temperatures, and log-uniform sizes.
        PPO then maximises the reward `R` itself, with advantages that are not standardised.
      backward_likelihood: Fit the backward policy to the forward one's trajectories by their
        likelihood, and not through the loss.
      corrections: Also train on a sample of each problem after so many rounds of corrections.
      local_search: Also train on what local search finds, with so many moves for each op.
    """

    steps: int = 2000
    seed: int = 0
    model: ModelConfig = dataclasses.field(default_factory=ModelConfig)
    loss: str = "variance"
    graphs_per_step: int = 4
    trajectories: int = 32
    learning_rate: float = 1e-3
    min_temperature: float | None = None
    max_temperature: float = 1.0
    entropy_bonus: float = 0.01
    families: tuple[str, ...] = PAPER_FAMILIES
    mix: str | None = None
    min_ops: int | None = None
    max_ops: int | None = None
    num_devices: int | None = None
    as_published: bool = False
    hardware: Hardware | None = None
    log_z_learning_rate: float | None = None
    backward_likelihood: bool = False
    corrections: int = 0
    local_search: int = 0

    def __post_init__(self) -> None:
        vars(self).update({name: plain(value) for name, value in vars(self).items()})
        check_integer("steps", self.steps, 1)
        check_integer("seed", self.seed, 0, limits.MAX_SEED)
        check_integer("graphs_per_step", self.graphs_per_step, 1, 1024)
        check_integer("trajectories", self.trajectories, 2, 65_536)
        check_choice("loss", self.loss, LOSSES)
        for name in ("as_published", "backward_likelihood"):
            if not isinstance(value := getattr(self, name), bool):
                raise InputError(f"{name} must be True or False, not {brief(value)}")
        check_integer("corrections", self.corrections, 0, limits.MAX_CORRECTIONS)
        check_integer("local_search", self.local_search, 0, _MOST_MOVES_PER_OP)
        for name in ("backward_likelihood", "corrections", "local_search"):
            if getattr(self, name) and self.loss not in GFLOWNET_LOSSES:
                raise InputError(f"{name} needs loss={' or '.join(GFLOWNET_LOSSES)}")
        if self.mix is not None:
            check_choice("mix", self.mix, MIXES)
        check_number("entropy_bonus", self.entropy_bonus)
        for name in ("learning_rate", "max_temperature"):
            check_number(name, getattr(self, name), positive=True)
        check_number("min_temperature", self.coldest, positive=True)
        if self.log_z_learning_rate is not None:
            check_number("log_z_learning_rate", self.log_z_learning_rate, positive=True)
            if self.loss != "trajectory_balance":
                raise InputError("log_z_learning_rate needs loss=trajectory_balance")
        if self.coldest > self.max_temperature:
            raise InputError("min_temperature must not exceed max_temperature")
        for family in self.families or [None]:  # type: ignore[list-item]
            check_choice("each of families", family, FAMILIES)
        if self.min_ops is not None:
            check_integer("min_ops", self.min_ops, 1, MAX_TRAINING_OPS)
        if self.max_ops is not None:
            check_integer("max_ops", self.max_ops, self.min_ops or 1, MAX_TRAINING_OPS)
        if self.num_devices is not None:
            check_integer("num_devices", self.num_devices, 1, limits.MAX_DEVICES)
        if self.hardware is not None:
            expand(self.hardware, self.num_devices)
            if self.hardware.lifetimes:
                raise InputError("the policy does not see lifetimes, so train it without them")

    @property
    def coldest(self) -> float:
        """`min_temperature`, or its default."""
        if self.min_temperature is None:
            return min(0.01 if self.as_published else 3e-5, self.max_temperature)
        return self.min_temperature


def settled(config: TrainConfig, has_graphs: bool) -> TrainConfig:
    """Returns `config` with those defaults filled in that depend on the rest."""
    mix = config.mix or ("proxy" if has_graphs or config.as_published else "varied")
    if (mix, config.coldest) == (config.mix, config.min_temperature):
        return config
    return dataclasses.replace(config, mix=mix, min_temperature=config.coldest)


def check_obeyed(config: TrainConfig, graphs: Sequence[Graph] | None) -> None:
    """Refuses a setting that would change nothing."""
    if config.entropy_bonus != TrainConfig.entropy_bonus and config.loss != "ppo":
        raise InputError("entropy_bonus needs loss=ppo")
    if config.mix == "broad" and (graphs or config.hardware):
        raise InputError("mix=broad makes its own graphs and hardware, so give neither")
    if not graphs:
        return
    if tuple(config.families) != TrainConfig.families:
        raise InputError("families are for random graphs, so give them or graphs, not both")
    if config.mix == "varied" and config.hardware:
        raise InputError(
            "mix=varied draws hardware for the graphs, so give it or hardware, not both"
        )
    if (config.min_ops or 0) > (largest := max(graph.num_ops for graph in graphs)):
        raise InputError(f"min_ops is {config.min_ops}, but the largest graph has {largest} ops")


def describe(config: TrainConfig, devices: int | None) -> str:
    """Says on which hardware and at which temperatures a `settled` run trains."""
    machine = "the proxy, with free transfers" if config.mix == "proxy" else "drawn at random"
    span = f"temperatures {config.coldest:g} to {config.max_temperature:g}"
    machine = "as given" if config.hardware else machine
    return f"hardware: {machine}; {devices or '2 to 64'} devices; {span}"
