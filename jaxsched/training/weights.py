"""The weights file: a NumPy `.npz` of plain arrays with a JSON header. Nothing is pickled."""

import dataclasses
import functools
import io
import json
from pathlib import Path

import jax
import numpy as np

from jaxsched.models.config import ModelConfig
from jaxsched.models.interface import Params
from jaxsched.models.policy import Policy
from jaxsched.problem.errors import InputError, located
from jaxsched.problem.files import PathLike, write_atomically

FORMAT_VERSION = 2  # version 1 had no `features`, and meant the paper's
FILE_NAME = "policy.npz"
SHIPPED = Path(__file__).parents[1] / "assets" / FILE_NAME
NAMED = {"default": SHIPPED, "paper": SHIPPED.with_name("paper.npz")}


def save(policy: Policy, path: PathLike) -> None:
    """Writes `policy` to a weights file."""
    header = {"format_version": FORMAT_VERSION, "model": dataclasses.asdict(policy.config)}
    arrays = {
        _name(key): np.asarray(leaf) for key, leaf in jax.tree.leaves_with_path(policy.params)
    }
    buffer = io.BytesIO()
    np.savez(buffer, header=json.dumps(header), **arrays)  # type: ignore[arg-type]
    write_atomically(path, buffer.getvalue())


def load(checkpoint: PathLike | None = None) -> Policy:
    """Reads a weights file, the one in a training run's folder, or shipped weights by name."""
    path = _locate(checkpoint)
    if path.is_dir():
        path /= FILE_NAME
    with located(path):
        try:
            return _parse(path.read_bytes(), trusted=path in NAMED.values())
        except OSError as error:
            raise InputError(f"cannot read the checkpoint: {error.strerror}") from None


def _locate(checkpoint: PathLike | None) -> Path:
    if checkpoint is None:
        return SHIPPED
    # A caller's own weights of that name come first.
    is_own = Path(checkpoint).is_file() or Path(checkpoint, FILE_NAME).is_file()
    return Path(checkpoint) if is_own else NAMED.get(checkpoint, Path(checkpoint))  # type: ignore[arg-type]


@functools.lru_cache(maxsize=8)
def _parse(content: bytes, trusted: bool) -> Policy:
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            arrays = dict(archive)
        arrays.pop("allow_pickle", None)  # version 1 passed it, and NumPy before 2.2 stored it
        header = json.loads(str(arrays.pop("header")))
        version = header["format_version"]
        config = ModelConfig(**header["model"]) if version in (1, FORMAT_VERSION) else None
    except Exception as error:  # zipfile, zlib and NumPy each have their own
        raise InputError(
            f"the checkpoint is damaged or is no jaxsched weights file ({type(error).__name__})"
        ) from None
    if config is None:
        raise InputError(
            f"the checkpoint has format version {version}; upgrade jaxsched to read it"
        )

    if (
        not trusted
    ):  # the check imports Flax and builds the network; a test covers the shipped files
        _check_arrays(config, arrays)
    params: Params = {}
    for name, array in arrays.items():
        *parents, leaf = (int(part) if part.isdigit() else part for part in name.split("/"))
        functools.reduce(lambda node, key: node.setdefault(key, {}), parents, params)[leaf] = array
    return Policy(config, params)


def _check_arrays(config: ModelConfig, arrays: dict[str, np.ndarray]) -> None:
    from jaxsched.models.modules import param_shapes

    expected = {
        _name(key): (leaf.shape, leaf.dtype)
        for key, leaf in jax.tree.leaves_with_path(param_shapes(config))
    }
    for name in sorted({*expected, *arrays}):
        array = arrays.get(name, np.empty(0))
        if (array.shape, array.dtype) != expected.get(name) or not np.isfinite(array).all():
            raise InputError(f"the checkpoint is damaged: {name} is missing or malformed")


def _name(key: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(key, simple=True, separator="/")
