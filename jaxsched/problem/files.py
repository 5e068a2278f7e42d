"""Writes files whole or not at all."""

import os
import re
import secrets
import tempfile
from pathlib import Path

from jaxsched.problem.errors import InputError

PathLike = str | os.PathLike[str]

# `Path` folds the two slashes into one, so the stores' own schemes count with one too.
_URL = re.compile(r"[a-z][a-z0-9+.-]+://|(gs|s3|az|hdfs):/", re.IGNORECASE)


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
    if destination.is_dir():
        raise InputError(f"{path}: cannot write: it is a folder")
    if destination.exists() and not os.access(destination, os.W_OK):
        raise InputError(f"{path}: cannot write: it is read-only")
    if not _is_stream(path):
        try:
            tempfile.TemporaryFile(dir=destination.parent).close()
        except OSError as error:
            raise InputError(f"{path}: cannot write: {error.strerror}") from None


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Replaces `path` in one step: a reader sees the old file or the new one."""
    check_local(path)
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    destination = Path(os.path.realpath(path))
    draft = destination.with_name(f".jaxsched-{secrets.token_hex(8)}")
    try:
        if _is_stream(path):
            Path(path).write_bytes(data)
            return
        try:
            with draft.open("xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if destination.exists():
                draft.chmod(destination.stat().st_mode)
            draft.replace(destination)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror}") from None


def _is_stream(path: PathLike) -> bool:
    """Whether `path` is a pipe or a device, which must be written to and never replaced."""
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)
