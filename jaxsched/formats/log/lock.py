"""Lets one process at a time hand out schedules from a log. Any may read it or append to it."""

import contextlib
import os
import sys
import weakref
from collections.abc import Iterator

from jaxsched.utils.errors import InputError
from jaxsched.utils.files import PathLike, is_stream


class Lock:
    """Held until it is released or dropped, or the process ends in any way."""

    def __init__(self, path: PathLike) -> None:
        # A lock over NFS needs a file that is open for writing.
        descriptor = os.open(path, os.O_WRONLY | os.O_APPEND)
        self.release = weakref.finalize(self, _close, descriptor, os.getpid())
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                self.release()
                raise


_HELD: weakref.WeakValueDictionary[str, Lock] = weakref.WeakValueDictionary()
_MEASURING: dict[str, object] = {}  # by path. Threads share the lock, so this keeps them apart.


def _close(descriptor: int, owner: int) -> None:
    """A forked child shares the lock, so only its owner may unlock it, and must."""
    if sys.platform != "win32" and os.getpid() == owner:
        import fcntl

        with contextlib.suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_UN)
    os.close(descriptor)


def _let_go_after_fork() -> None:
    """Or a worker that outlives a killed parent would keep its lock."""
    _MEASURING.clear()
    for lock in list(_HELD.values()):
        lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_let_go_after_fork)


def acquire(path: PathLike) -> Lock | None:
    """Returns this process's lock on the log, unless it is of a kind that cannot be locked."""
    if is_stream(path):
        return None
    lock = _HELD.get(os.path.realpath(path))
    try:
        if lock is None or not lock.release.alive:
            lock = _HELD[os.path.realpath(path)] = Lock(path)
    except BlockingIOError:
        raise InputError(
            f"{path}: another process is measuring with this log; wait for it, or use another log"
        ) from None
    except OSError:  # some network file systems have no locks
        return None
    return lock


@contextlib.contextmanager
def held(path: PathLike | None) -> Iterator[None]:
    """Holds the lock throughout, and releases it even if a traceback keeps a search alive."""
    if path is None or is_stream(path):
        yield
        return
    name, token, lock = os.path.realpath(path), object(), None
    if _MEASURING.setdefault(name, token) is not token:
        raise InputError(f"{path}: another search is measuring with this log; use another log")
    try:
        lock = acquire(path)
        yield
    finally:
        _MEASURING.pop(name, None)
        if lock:
            lock.release()
