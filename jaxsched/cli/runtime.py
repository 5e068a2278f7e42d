"""Sets up JAX for a command: the compilation cache, and other hosts."""

import os
import warnings
from pathlib import Path

from absl import flags

from jaxsched.cli import cluster


def start(values: flags.FlagValues) -> bool:
    """Returns whether this process is the one that prints and writes."""
    import jax

    cluster.join(values)
    enable_compilation_cache()
    return jax.process_index() == 0


def enable_compilation_cache() -> None:
    """Keeps compiled code between runs, unless JAX already has a cache or has it switched off."""
    import jax

    from jaxsched.core import kernels

    # On many CPUs, XLA logs a false alarm of 2 kB for each load from a cache (openxla/xla#44565).
    # Real failures still raise.
    if jax.default_backend() == "cpu" and jax.config.values["jax_logging_level"] == "NOTSET":
        jax.config.update("jax_logging_level", "CRITICAL")
    if jax.config.jax_compilation_cache_dir or not jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxsched"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return  # with no home to write to, compile each time
    # Whoever can write to the cache can run code as this user.
    if os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        warnings.warn(
            f"others can write to {folder}, so compiled code is not kept there", stacklevel=2
        )
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    kernels.keep_in(folder)
