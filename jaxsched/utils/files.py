"""Writes files whole or not at all."""

import functools
import os
import re
import secrets
import sys
import tempfile
from pathlib import Path

from jaxsched.utils import limits
from jaxsched.utils.errors import InputError, located

PathLike = str | os.PathLike[str]

# `Path` folds the two slashes into one, so the stores' own schemes count with one too.
_URL = re.compile(r"[a-z][a-z0-9+.-]+://|(gs|s3|az|hdfs):/", re.IGNORECASE)
_DESCRIPTOR = re.compile(r"/dev/(?:fd/(\d+)|(stdout)|stderr)|/proc/self/fd/(\d+)")
_MOST_LINKS = 40


def check_local(path: PathLike) -> None:
    """Refuses a URL, which would be taken for a local folder with an odd name."""
    if _URL.match(os.fspath(path)):
        raise InputError(
            f"{path}: cannot write to a URL; mount the bucket, as with gcsfuse, and give that path"
        )


def check_writable(path: PathLike) -> None:
    """Refuses a path that could not be written, so that no work is spent first."""
    check_local(path)
    destination = Path(os.path.realpath(path))
    if _descriptor(path) is not None and os.path.exists(path):
        return
    if destination.is_dir():
        raise InputError(f"{path}: cannot write: it is a folder")
    if destination.exists() and not os.access(destination, os.W_OK):
        raise InputError(f"{path}: cannot write: it is read-only")
    if not is_stream(path):
        try:
            tempfile.TemporaryFile(dir=destination.parent).close()
        except OSError as error:
            raise InputError(f"{path}: cannot write: {error.strerror}") from None


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Replaces `path` in one step: a reader sees the old file or the new one."""
    check_local(path)
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    if is_stream(path):
        append(path, data)
        return
    with located(path):
        limits.check_stored_size(len(data))
    destination = Path(os.path.realpath(path))
    draft = destination.with_name(f".jaxsched-{secrets.token_hex(8)}")
    try:
        try:
            # The draft must at no time be open to more readers than the file that it replaces.
            mode = destination.stat().st_mode if destination.exists() else 0o666
            with open(draft, "xb", opener=functools.partial(os.open, mode=mode)) as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if destination.exists():
                draft.chmod(mode)  # of which the umask may have taken some
            draft.replace(destination)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror}") from None


def append(path: PathLike, content: str | bytes, *, sync: bool = True) -> None:
    """Adds to the end of a file or a stream. With `sync`, a file has it on disk on return."""
    descriptor = _descriptor(path)
    try:
        if descriptor is not None:
            sys.stdout.flush()
        # Opened anew, a descriptor's file would have a position of its own.
        with open(path, "ab") if descriptor is None else open(os.dup(descriptor), "wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            if sync and not is_stream(path):
                os.fsync(file.fileno())
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror}") from None


def is_stream(path: PathLike) -> bool:
    """Whether `path` is a pipe, a device or an open descriptor, which must never be replaced."""
    is_special = os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)
    return is_special or _descriptor(path) is not None


def _descriptor(path: PathLike) -> int | None:
    """Returns the descriptor that `path` names, or that it is a link to."""
    name = os.path.abspath(path)
    for _ in range(_MOST_LINKS):
        if match := _DESCRIPTOR.fullmatch(name):
            return int(match[1] or match[3] or (1 if match[2] else 2))
        if not os.path.islink(name):
            break
        name = os.path.abspath(os.path.join(os.path.dirname(name), os.readlink(name)))
    return None
