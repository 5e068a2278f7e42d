"""Keeps traced and compiled code between processes, in a folder of bounded size."""

import contextlib
import importlib
import math
import os
import time
import warnings
import zlib
from pathlib import Path

import jax

from jaxsched.runtime import kernels, settings
from jaxsched.utils.errors import JaxschedWarning, check_integer

_MOST_BYTES = 2**29
_ENTRIES = ("*-cache", "*.trace")  # JAX's, and those of `kernels`
_ZSTANDARD = b"\x28\xb5\x2f\xfd"  # JAX uses it where it is installed, and else zlib


def enable_cache(*, max_bytes: int = _MOST_BYTES) -> None:
    """Shares the command's cache of compiled code, so that a later process starts in seconds.

    The folder is `jaxsched` under `XDG_CACHE_HOME` or `~/.cache`, and keeps only jaxsched's own
    programs. If JAX has a compilation cache already, or has it switched off, that stands.

    Args:
      max_bytes: The least recently used entries are now removed, down to this size.
    """
    check_integer("max_bytes", max_bytes, 0)
    settings.start_devices()
    options = jax.config.values
    settings.hide_false_alarms()
    if options["jax_compilation_cache_dir"] or not options["jax_enable_compilation_cache"]:
        return
    if (folder := _private_folder()) is None:
        return
    with contextlib.suppress(OSError):  # another process may be tidying too
        tidy(folder, max_bytes)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", math.inf)
    settings.keep_programs()
    kernels.keep_in(folder)


def tidy(folder: Path, max_bytes: int) -> None:
    """Removes the entries that were cut short, which JAX would never replace, and the oldest.

    JAX's own limit reads a stamp for every entry at each write, under a lock, and so slows every
    compilation once there are thousands.
    """
    stamp, now, total = folder / "checked", time.time() - 1, 0
    checked = stamp.stat().st_mtime if stamp.exists() else 0
    entries = {path: path.stat() for pattern in _ENTRIES for path in folder.glob(pattern)}
    for path in sorted(entries, key=lambda p: -max(entries[p].st_atime, entries[p].st_mtime)):
        total += entries[path].st_size
        is_new = path.suffix != ".trace" and entries[path].st_ctime >= checked
        if total > max_bytes or (is_new and not _is_whole(path.read_bytes())):
            path.unlink(missing_ok=True)
    stamp.touch()
    os.utime(stamp, (now, now))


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
            f"others can write to {folder}, so compiled code is not kept there",
            JaxschedWarning,
            stacklevel=3,
        )
        return None
    return folder


def _is_whole(content: bytes) -> bool:
    names = ("compression.zstd", "zstandard") if content.startswith(_ZSTANDARD) else ()
    decompress = zlib.decompress
    for name in names:
        with contextlib.suppress(ImportError):
            decompress = importlib.import_module(name).decompress
    try:
        return bool(decompress(content))
    except Exception:  # each library has its own
        return False
