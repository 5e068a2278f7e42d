"""Train a policy on random graphs or on your own. Run it again to resume."""

import dataclasses
import json
from pathlib import Path

from absl import flags

import jaxsched
from jaxsched.cli import cluster, shared
from jaxsched.gflownet.datasets.families import FAMILIES
from jaxsched.gflownet.policies.config import ModelConfig
from jaxsched.gflownet.training.config import TrainConfig, describe
from jaxsched.problem.graph import Graph
from jaxsched.utils.errors import InputError
from jaxsched.utils.files import check_local

ARGUMENTS = ""
_TRAINING = {
    "steps": "The number of batches.",
    "seed": "Decides the initial weights and every batch.",
    "loss": "variance, trajectory_balance, ppo, or likelihood to warm up stepwise.",
    "graphs_per_step": "Problems in a batch.",
    "trajectories": "Trajectories for each of those problems.",
    "learning_rate": "Adam's peak rate.",
    "min_temperature": "Temperatures are log-uniform from here: 3e-5, or 0.01 with --as_published.",
    "max_temperature": "And up to here.",
    "entropy_bonus": "PPO's first entropy coefficient.",
    "mix": "varied draws hardware and costs at random, broad adds networks and constrained "
    "problems, and proxy is the paper's setting. By default proxy with --graphs or "
    "--as_published, and else varied.",
    "min_ops": "The smallest graph or sub-graph. By default sizes vary from 8 to 256.",
    "max_ops": "The largest. Graphs of yours that fit are whole, and others are cut.",
    "num_devices": "By default it varies from 2 to 64; for stepwise it is 4.",
    "as_published": "Leave out what we added to the paper's training, and use its form of PPO.",
    "backward_likelihood": "Fit the backward policy by likelihood, and not through the loss.",
    "corrections": "Also train on a sample of each problem after so many rounds of corrections.",
    "local_search": "Also train on what local search finds, with so many moves for each op.",
}
_MODEL = {
    "policy": "cached, or the paper's stepwise.",
    "layers": "Topoformer layers.",
    "width": "The size of an op's embedding.",
    "heads": "Attention heads for each of the seven masks.",
    "head_size": "The size of each head.",
    "features": "What stepwise reads: the paper's inputs, or relative times.",
    "max_sharpness": "Past this log reward per mean runtime, sampling only gets greedier.",
}


def define_flags(values: flags.FlagValues) -> None:
    """Defines this command's flags, with the library's defaults."""
    flags.DEFINE_string("output_dir", None, "The run's folder. Required.", values)
    flags.DEFINE_string("graphs", None, "A graph file, or a folder of them, to train on.", values)
    flags.DEFINE_list(
        "families",
        ",".join(TrainConfig.families),
        f"Or random graphs: all, or some of {', '.join(FAMILIES)}.",
        values,
    )
    flags.DEFINE_string(
        "checkpoint", None, "Start from these weights; `default` and `paper` are shipped.", values
    )
    flags.DEFINE_integer("checkpoint_every", 200, "Steps between checkpoints.", flag_values=values)
    flags.DEFINE_string(
        "validation", None, "Held-out graphs, by which the best weights are kept.", values
    )
    flags.DEFINE_integer(
        "validate_every",
        100,
        "Steps between validations, or else scores on fixed problems.",
        flag_values=values,
    )
    flags.DEFINE_bool("tensorboard", False, "Also write the metrics for TensorBoard.", values)
    flags.DEFINE_float(
        "log_z_learning_rate", None, "For trajectory_balance, if not the same.", flag_values=values
    )
    for config, meanings in ((TrainConfig, _TRAINING), (ModelConfig, _MODEL)):
        for name, meaning in meanings.items():
            default = getattr(config, name)
            kind = {"min_temperature": float, "mix": str}.get(name, type(default))
            define = {
                str: flags.DEFINE_string,
                bool: flags.DEFINE_bool,
                float: flags.DEFINE_float,
            }.get(kind, flags.DEFINE_integer)
            define(name, default, meaning, flag_values=values)  # type: ignore[operator]
    shared.define_hardware(values)
    shared.define_reading(values)
    cluster.define_flags(values)


def run(values: flags.FlagValues) -> None:
    """Runs the command."""
    if not values.output_dir:
        raise InputError("--output_dir is required")
    check_local(values.output_dir)  # before the other hosts are waited for
    if values.checkpoint and (clash := [name for name in _MODEL if values[name].present]):
        raise InputError(f"--{clash[0]} cannot change the network of --checkpoint")
    if values["validate_every"].present and values.validation is None:
        raise InputError("--validate_every needs --validation")
    families = tuple(FAMILIES if values.families == ["all"] else values.families)
    model = ModelConfig(**shared.pick(values, *_MODEL))
    hardware = shared.read_hardware(values) if shared.describes_hardware(values) else None
    settings = shared.pick(values, *_TRAINING, "log_z_learning_rate")
    config = TrainConfig(model=model, families=families, hardware=hardware, **settings)
    if model.policy == "stepwise" and config.num_devices:
        config = dataclasses.replace(
            config, model=dataclasses.replace(model, num_devices=config.num_devices)
        )
    given = {name: _read(values, values[name].value) for name in ("graphs", "validation")}
    is_writer = cluster.start(values)
    if is_writer:
        print(_setting(values.output_dir, config, given["graphs"]))
    options = shared.pick(values, "checkpoint", "checkpoint_every", "validate_every", "tensorboard")
    path = jaxsched.train(values.output_dir, config, **given, **options)  # type: ignore[arg-type]
    if is_writer:
        if values.validation:
            print(_outcome(path.with_name("metrics.jsonl")))
        print(f"wrote {shared.printable(path)}")


def _setting(folder: str, config: TrainConfig, graphs: list[Graph] | None) -> str:
    from jaxsched.gflownet.training import batches, checkpoints  # they import JAX

    return describe(
        checkpoints.resumed_config(folder, config, graphs), batches.fixed_devices(config, graphs)
    )


def _read(values: flags.FlagValues, source: str | None) -> list[Graph] | None:
    readings = {} if source is None else shared.read_graphs(values, [source])
    for name, reading in readings.items():
        print(shared.what_was_read(name, reading))
    return [reading.graph for reading in readings.values()] or None


def _outcome(log: Path) -> str:
    from jaxsched.gflownet.training.validation import CRITERION  # it imports JAX

    lines = [line for line in map(json.loads, log.read_bytes().splitlines()) if CRITERION in line]
    first, best = lines[0], max(lines, key=lambda line: line[CRITERION])
    if best is first:
        return f"validation: nothing beat the starting weights' speedup of {first[CRITERION]:.4g}"
    rise = f"from {first[CRITERION]:.4g} to {best[CRITERION]:.4g}"
    return f"validation: the speedup rose {rise}, at step {best['step']}"
