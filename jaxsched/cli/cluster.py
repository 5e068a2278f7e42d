"""Starts JAX for a command, and joins the other hosts of a pod or a cluster."""

import ipaddress
import os
import signal
import socket

from absl import flags

import jaxsched
from jaxsched.utils.errors import InputError, check_integer


def define_flags(values: flags.FlagValues) -> None:
    """Defines the flags of `join`."""
    flags.DEFINE_bool(
        "distributed", False, "Join the other hosts of a TPU pod or a Slurm job.", values
    )
    flags.DEFINE_string(
        "coordinator", None, "Or join them by hand: HOST:PORT of process 0.", values
    )
    flags.DEFINE_integer("num_processes", None, "With --coordinator: how many.", flag_values=values)
    flags.DEFINE_integer("process_id", None, "With --coordinator: this one.", flag_values=values)


def start(values: flags.FlagValues) -> bool:
    """Returns whether this process is the one that prints and writes."""
    import jax

    join(values)
    jaxsched.enable_cache()
    return jax.process_index() == 0


def join(values: flags.FlagValues) -> None:
    """Starts `jax.distributed`, if the flags ask for it."""
    if not (values.coordinator or values.distributed):
        return
    on_sigterm = signal.getsignal(signal.SIGTERM)
    _join_by_hand(values) if values.coordinator else _join_detected()
    # JAX has put in a handler of its own, which only notes the signal.
    signal.signal(signal.SIGTERM, on_sigterm or signal.SIG_DFL)
    _avoid_the_cache_on_cpus()


def _avoid_the_cache_on_cpus() -> None:
    """Under JAX 0.12, processes on CPUs hang in their first step if the cache holds it."""
    import jax

    if jax.__version_info__ >= (0, 11) and jax.default_backend() == "cpu":
        jax.config.update("jax_enable_compilation_cache", False)


def _join_by_hand(values: flags.FlagValues) -> None:
    import jax

    count = check_integer("num_processes", values.num_processes, 1)
    number = check_integer("process_id", values.process_id, 0, count - 1)
    host, _, port = values.coordinator.rpartition(":")
    if not host or not port.isdigit():
        raise InputError(f"--coordinator must be HOST:PORT, not {values.coordinator!r}")
    jax.distributed.initialize(
        values.coordinator,
        count,
        number,
        coordinator_bind_address=_bind_address(host, port) if number == 0 else None,
        cluster_detection_method="deactivate",
    )


def _join_detected() -> None:
    import jax

    try:
        jax.distributed.initialize(local_device_ids=_slurm_gpus())
    except ValueError as error:
        raise InputError(f"--distributed found no cluster ({error}); give --coordinator") from None


def _bind_address(host: str, port: str) -> str:
    """Returns the address given, so as not to listen on every interface."""
    try:
        found = [str(entry[4][0]) for entry in socket.getaddrinfo(host.strip("[]"), None)]
    except (OSError, UnicodeError) as error:
        raise InputError(f"--coordinator: cannot find the host {host!r}: {error}") from None
    is_meant_locally = host.lower() == "localhost" or host.strip("[]") in found
    if is_meant_locally or not any(ipaddress.ip_address(one).is_loopback for one in found):
        return f"{host}:{port}"
    # Debian and Ubuntu give a machine's own name 127.0.1.1, which no other host can reach.
    raise InputError(
        f"--coordinator: {host} is a loopback address on this host, which no other can reach; give "
        "the IP address of the interface to listen on"
    )


def _slurm_gpus() -> list[int] | None:
    """Returns all of this host's GPUs if Slurm gave it one process. JAX would take only one."""
    environment = os.environ
    processes, hosts = environment.get("SLURM_NTASKS"), environment.get("SLURM_STEP_NUM_NODES")
    if not processes or processes != hosts or environment.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    visible = environment.get("CUDA_VISIBLE_DEVICES") or environment.get("ROCR_VISIBLE_DEVICES")
    count = str(len(visible.split(","))) if visible else environment.get("SLURM_GPUS_ON_NODE", "")
    return list(range(int(count))) if count.isdigit() else None
