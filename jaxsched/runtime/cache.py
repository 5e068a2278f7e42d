"""Keeps traced and compiled code between processes, in a folder of bounded size."""

import contextlib
import os
import warnings
from pathlib import Path

import jax

from jaxsched.runtime import kernels, settings
from jaxsched.utils.errors import check_integer

_MOST_BYTES = 2**29


def enable_cache(*, max_bytes: int = _MOST_BYTES) -> None:
    """Shares the command's cache of compiled code, so that a later process starts in seconds.

    The folder is `jaxsched` under `XDG_CACHE_HOME` or `~/.cache`. It becomes JAX's compilation
    cache for the whole process, unless JAX has one already or has it switched off. On a CPU this
    also hides XLA's log, which raises a false alarm at each load (openxla/xla#44565).

    Args:
      max_bytes: Before each new entry, JAX removes the least recently used down to this size.
    """
    check_integer("max_bytes", max_bytes, 0)
    settings.start_devices()
    options = jax.config.values
    if jax.default_backend() == "cpu" and options["jax_logging_level"] == "NOTSET":
        jax.config.update("jax_logging_level", "CRITICAL")  # real failures still raise
    if options["jax_compilation_cache_dir"] or not options["jax_enable_compilation_cache"]:
        return
    if not max_bytes or (folder := _private_folder()) is None:
        return
    _remove_unstamped(folder)
    jax.config.update("jax_compilation_cache_max_size", max_bytes)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    kernels.keep_in(folder)


def _remove_unstamped(folder: Path) -> None:
    """JAX stamps an entry once it is whole. It replaces no other, and then cannot evict at all."""
    for entry in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # another process may be at it too
            stamp = kernels.stamp_of(entry)
            if not stamp.exists() or stamp.stat().st_mtime < entry.stat().st_mtime:
                entry.unlink()


def _private_folder() -> Path | None:
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxsched"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None  # with no home to write to, compile each time
    # Whoever can write to the cache can run code as this user.
    if os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        warnings.warn(
            f"others can write to {folder}, so compiled code is not kept there", stacklevel=3
        )
        return None
    return folder
