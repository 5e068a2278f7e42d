import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time

import chex
import jax
import pytest
from absl.flags import FlagValues

from jaxsched import InputError
from jaxsched.cli import cluster
from jaxsched.gflownet.policies import weights


def launch(folder, steps=12):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    flags = f"--output_dir={folder} --steps={steps} --checkpoint_every={steps // 3} --max_ops=10"
    flags += " --graphs_per_step=1 --trajectories=5 --num_devices=2 --layers=1 --width=8"
    flags += " --policy=stepwise --head_size=1"  # the quicker one to compile
    flags += f" --coordinator={address} --num_processes=2"
    command = [sys.executable, "-m", "jaxsched", "train", *flags.split()]
    return [subprocess.Popen([*command, f"--process_id={i}"]) for i in range(2)]


def statuses(processes):
    try:
        return [process.wait(600) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_two_processes_train_checkpoint_and_resume(tmp_path):
    def train(folder):
        assert statuses(launch(folder)) == [0, 0]
        return weights.load(folder).params, (folder / "metrics.jsonl").read_text()

    unbroken = train(tmp_path)
    assert [json.loads(line)["step"] for line in unbroken[1].splitlines()] == list(range(1, 13))
    # Leave what a kill just before the last checkpoint would.
    shutil.rmtree(tmp_path / "checkpoints/12")
    (tmp_path / "policy.npz").unlink()
    earlier = (tmp_path / "checkpoints/8").stat().st_mtime_ns
    resumed = train(tmp_path)
    chex.assert_trees_all_equal(resumed[0], unbroken[0])
    assert resumed[1] == unbroken[1]
    assert (tmp_path / "checkpoints/8").stat().st_mtime_ns == earlier


@pytest.mark.slow
def test_sigterm_to_one_process_makes_all_checkpoint_and_stop(tmp_path):
    processes, log = launch(tmp_path, steps=30_000), tmp_path / "metrics.jsonl"
    while processes[0].poll() is None and not (log.exists() and log.read_text()):
        time.sleep(0.1)
    processes[1].send_signal(signal.SIGTERM)
    assert statuses(processes) == [130, 130]
    (saved,) = (int(path.name) for path in (tmp_path / "checkpoints").iterdir())
    assert saved == len(log.read_text().splitlines()) < 10_000
    assert weights.load(tmp_path).config.width == 8


@pytest.fixture
def join(monkeypatch):
    """Returns what `jax.distributed.initialize` would be given. Nothing is contacted."""
    calls, handler = [], signal.getsignal(signal.SIGTERM)

    def initialize(*_, **options):
        calls.append(options)
        signal.signal(signal.SIGTERM, signal.SIG_IGN)

    def join(*words):
        values = FlagValues()
        cluster.define_flags(values)
        values(["", *words])
        cluster.join(values)
        assert signal.getsignal(signal.SIGTERM) == handler
        return calls.pop()

    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    return join


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({"CUDA_VISIBLE_DEVICES": "4,5,6"}, [0, 1, 2]),
        ({"SLURM_GPUS_ON_NODE": "2"}, [0, 1]),
        ({"SLURM_GPUS_ON_NODE": "2", "SLURM_NTASKS": "4"}, None),  # a process for each GPU
        ({"SLURM_GPUS_ON_NODE": "2", "JAX_LOCAL_DEVICE_IDS": "1"}, None),
        ({}, None),
    ],
)
def test_slurms_one_process_on_a_host_gets_all_its_gpus(join, monkeypatch, environment, expected):
    monkeypatch.setattr(
        os, "environ", {"SLURM_NTASKS": "2", "SLURM_STEP_NUM_NODES": "2", **environment}
    )
    assert join("--distributed")["local_device_ids"] == expected


def test_the_coordinator_listens_where_other_hosts_can_reach_it(join, monkeypatch):
    known = {"debian": "127.0.1.1", "node": "192.0.2.7", "localhost": "127.0.0.1", "::1": "::1"}

    def resolve(host, _):
        if host not in known:
            raise socket.gaierror("unknown")
        return [(0, 0, 0, "", (known[host], 0))]

    def bound(host):
        flags = f"--coordinator={host}:7", "--num_processes=2", "--process_id=0"
        return join(*flags)["coordinator_bind_address"]

    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    for host in ("node", "localhost", "[::1]"):
        assert bound(host) == f"{host}:7"
    with pytest.raises(InputError, match="debian is a loopback address"):
        bound("debian")
    with pytest.raises(InputError, match="cannot find the host 'typo'"):
        bound("typo")
