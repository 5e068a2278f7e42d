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
        self.release = weakref.finalize(self, os.close, descriptor)
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                self.release()
                raise


_HELD: weakref.WeakValueDictionary[str, Lock] = weakref.WeakValueDictionary()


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
    lock = None if path is None else acquire(path)
    try:
        yield
    finally:
        if lock:
            lock.release()
