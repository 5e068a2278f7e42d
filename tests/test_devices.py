import json
import os
import re
import shutil
import socket
import subprocess
import sys

import chex
import jax
import numpy as np
import pytest

from jaxsched import ModelConfig, TrainConfig
from jaxsched.core import sharding
from jaxsched.models.policy import Policy
from jaxsched.samplers import gflownet
from jaxsched.training import batches, update, weights
from tests import sharded_run


def test_eight_devices_match_one_on_batches_that_do_not_divide(tmp_path):
    command = [sys.executable, sharded_run.__file__, tmp_path / "eight.npz"]
    subprocess.run(command, env={**os.environ, "JAX_NUM_CPU_DEVICES": "8"}, check=True)
    one, eight = sharded_run.compute(), np.load(tmp_path / "eight.npz")
    assert (one["devices"], eight["devices"]) == (1, 8)
    assert one["samples"] == eight["samples"]
    assert np.abs(one["gradients"]).max() > 1e-3
    for name in ("loss", "speedup", "gradient_norm", "gradients"):
        np.testing.assert_allclose(eight[name], one[name], rtol=1e-3, atol=1e-5)


def test_two_processes_train_checkpoint_and_resume(tmp_path):
    def launch(folder):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        flags = "--steps=12 --checkpoint_every=4 --graphs_per_step=1 --trajectories=5 --max_ops=10"
        flags += f" --num_devices=2 --layers=1 --width=8 --coordinator={address} --num_processes=2"
        command = [
            sys.executable,
            "-m",
            "jaxsched",
            "train",
            f"--output_dir={folder}",
            *flags.split(),
        ]
        processes = [subprocess.Popen([*command, f"--process_id={i}"]) for i in range(2)]
        try:
            assert [process.wait(600) for process in processes] == [0, 0]
        finally:
            for process in processes:
                process.kill()
        return weights.load(folder).params, (folder / "metrics.jsonl").read_text()

    unbroken = launch(tmp_path)
    assert [json.loads(line)["step"] for line in unbroken[1].splitlines()] == list(range(1, 13))
    # Leave what a kill just before the last checkpoint would.
    shutil.rmtree(tmp_path / "checkpoints/12")
    (tmp_path / "policy.npz").unlink()
    earlier = (tmp_path / "checkpoints/8").stat().st_mtime_ns
    resumed = launch(tmp_path)
    chex.assert_trees_all_equal(resumed[0], unbroken[0])
    assert resumed[1] == unbroken[1]
    assert (tmp_path / "checkpoints/8").stat().st_mtime_ns == earlier


@pytest.mark.parametrize("kind", ["cached", "stepwise"])
def test_sampling_and_training_lower_for_accelerators(kind):
    config = TrainConfig(model=ModelConfig(kind, layers=1), max_ops=20, num_devices=4)
    problems, temperatures = batches.make_batch(config, None, 0)
    learner, mesh = (
        jax.eval_shape(
            lambda: update.start(
                recipe(config), Policy.untrained(config.model, jax.random.key(0)), None
            )
        ),
        sharding.default_mesh(),
    )
    policy, rows = Policy(config.model, learner.params["policy"]), np.arange(4, dtype=np.int32)
    rates = update.Rates(np.float32(1e-3), np.float32(0))

    def export(step, *arguments, **static):
        return jax.export.export(step, platforms=["tpu", "cuda"])(*arguments, **static)

    for exported in (
        export(
            gflownet.draw.jitted,
            policy,
            problems,
            temperatures,
            np.uint32(0),
            rows,
            rows,
            block=32,
            mesh=mesh,
        ),
        export(
            update.update,
            recipe(config),
            mesh,
            learner,
            problems,
            temperatures,
            np.uint32([0, 0]),
            rates,
        ),
    ):
        module = re.sub(r"#loc.*", "", exported.mlir_module())
        assert exported.platforms == ("tpu", "cuda")
        assert "stablehlo.while" in module
        assert not re.findall(
            r"[<x]f64>|callback|infeed|outfeed|stablehlo\.(?:send|recv)|_host", module
        )


def recipe(config):
    return update.Recipe(config.model, config.loss, config.trajectories)
