"""The weights file: a NumPy `.npz` of plain arrays with a JSON header. Nothing is pickled."""

import dataclasses
import functools
import io
import json
from pathlib import Path

import jax
import numpy as np

from jaxsched.gflownet.policies.config import MAX_TRAINING_OPS, SHARPEST_TRAINED, ModelConfig
from jaxsched.gflownet.policies.interface import Params
from jaxsched.gflownet.policies.policy import WHOLE_OPS, Policy
from jaxsched.utils.errors import InputError, located
from jaxsched.utils.files import PathLike, write_atomically

# Version 1 had no `features`, and meant the paper's. Versions 3, 5 and 6 appended inputs to
# `cached`, version 4 states `max_sharpness`, and version 5 `whole_ops`.
FORMAT_VERSION, _WIDENED_IN, BANDED_SINCE = 6, 6, 5
FILE_NAME = "policy.npz"
SHIPPED = Path(__file__).parents[2] / "assets" / FILE_NAME
NAMED = {"default": SHIPPED, "paper": SHIPPED.with_name("paper.npz")}


def save(policy: Policy, path: PathLike) -> None:
    """Writes `policy` to a weights file."""
    model = dataclasses.asdict(policy.config)
    header = {"format_version": FORMAT_VERSION, "model": model, "whole_ops": policy.whole_ops}
    arrays = {
        name_of(key): np.asarray(leaf) for key, leaf in jax.tree.leaves_with_path(policy.params)
    }
    buffer = io.BytesIO()
    np.savez(buffer, header=json.dumps(header), **arrays)  # type: ignore[arg-type]
    write_atomically(path, buffer.getvalue())


def check_finite(policy: Policy) -> None:
    """Refuses the weights of a run that has diverged."""
    for key, leaf in jax.tree.leaves_with_path(policy.params):
        if not np.isfinite(leaf).all():
            raise InputError(f"the policy's logits would be NaN: {name_of(key)} is not finite")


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
        model = {"max_sharpness": SHARPEST_TRAINED, **header.get("model", {})}
        # An older file does not say how large its training graphs were, so it gets the most.
        usual = WHOLE_OPS if version >= BANDED_SINCE else MAX_TRAINING_OPS
        whole_ops = int(np.clip(header.get("whole_ops", usual), WHOLE_OPS, MAX_TRAINING_OPS))
        config = ModelConfig(**model) if version in range(1, FORMAT_VERSION + 1) else None
    except Exception as error:  # zipfile, zlib and NumPy each have their own
        raise InputError(
            f"the checkpoint is damaged or is no jaxsched weights file ({type(error).__name__})"
        ) from None
    if config is None:
        raise InputError(
            f"the checkpoint has format version {version}; upgrade jaxsched to read it"
        )

    if not trusted:  # this imports Flax; a test covers shipped files
        arrays = _checked(config, arrays, version)
    params: Params = {}
    for name, array in arrays.items():
        *parents, leaf = (int(part) if part.isdigit() else part for part in name.split("/"))
        functools.reduce(lambda node, key: node.setdefault(key, {}), parents, params)[leaf] = array
    return Policy(config, params, whole_ops)


def widened(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Gives an older version's array zeros for the features that were appended since."""
    missing = np.subtract(shape, array.shape) if array.ndim == len(shape) else []
    return np.pad(array, [(0, max(count, 0)) for count in missing]) if any(missing) else array


def _checked(
    config: ModelConfig, arrays: dict[str, np.ndarray], version: int
) -> dict[str, np.ndarray]:
    from jaxsched.gflownet.policies.modules import param_shapes

    expected = {
        name_of(key): (leaf.shape, leaf.dtype)
        for key, leaf in jax.tree.leaves_with_path(param_shapes(config))
    }
    if version < _WIDENED_IN and config.policy == "cached":
        arrays = {k: widened(v, expected[k][0]) if k in expected else v for k, v in arrays.items()}
    for name in sorted({*expected, *arrays}):
        array = arrays.get(name, np.empty(0))
        if (array.shape, array.dtype) != expected.get(name) or not np.isfinite(array).all():
            raise InputError(f"the checkpoint is damaged: {name} is missing or malformed")
    return arrays


def name_of(key: jax.tree_util.KeyPath) -> str:
    """Returns the name under which a leaf is stored."""
    return jax.tree_util.keystr(key, simple=True, separator="/")
