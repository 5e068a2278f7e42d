"""Checks what a caller says of each op's runtime, which may differ by device."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsched.problem.attributes.values import Runtime
from jaxsched.problem.hardware import names_index
from jaxsched.utils import limits
from jaxsched.utils.errors import InputError, brief, check_number


class ByDevice(NamedTuple):
    """The runtimes that were given as mappings."""

    keys: tuple[str, ...]  # the indices and kinds that any op names, sorted
    times: Float[np.ndarray, "ops keys"]  # infinite where an op has no such entry

    @property
    def is_mapped(self) -> Bool[np.ndarray, "ops"]:
        """Which ops have a mapping."""
        return np.isfinite(self.times).any(axis=1)

    def of(self, op: int) -> dict[str, float]:
        """Returns one op's mapping, which is empty if it has a plain runtime."""
        entries = zip(self.keys, self.times[op].tolist(), strict=True)
        return {key: time for key, time in entries if time < math.inf}


def read_runtimes(
    ops: Sequence[tuple[Any, Runtime]],
) -> tuple[Float[np.ndarray, "ops"], ByDevice | None]:
    """Returns each op's least runtime, and the mappings if there are any."""
    least, mappings = np.zeros(len(ops)), {}
    for index, (op, runtime) in enumerate(ops):
        if isinstance(runtime, Mapping):
            mappings[index] = _read_mapping(op, runtime)
            least[index] = min(mappings[index].values())
        else:
            least[index] = check_number(f"the runtime of op {brief(op)}", runtime)
    if not mappings:
        return least, None
    keys = sorted({key for mapping in mappings.values() for key in mapping})
    if len(keys) > limits.MAX_DEVICE_NAMES:
        raise InputError(
            f"the runtimes name {len(keys):,} devices and kinds; "
            f"the limit is {limits.MAX_DEVICE_NAMES}"
        )
    times, column = np.full((len(ops), len(keys)), np.inf), {key: i for i, key in enumerate(keys)}
    for index, mapping in mappings.items():
        times[index, [column[key] for key in mapping]] = list(mapping.values())
    times.flags.writeable = False
    return least, ByDevice(tuple(keys), times)


def _read_mapping(op: Any, runtime: Mapping[Any, float]) -> dict[str, float]:
    if not runtime:
        raise InputError(f"op {brief(op)} can run on no device: its runtime names none")
    times: dict[str, float] = {}
    for device, time in runtime.items():
        is_index = isinstance(device, numbers.Integral) and not isinstance(device, bool)
        key = str(device).strip()
        if not (names_index(key) if is_index else isinstance(device, str) and key):
            raise InputError(
                f"the runtime of op {brief(op)} must name devices by index or kind, "
                f"not {brief(device)}"
            )
        key = str(int(key)) if names_index(key) else key
        if key.casefold() in map(str.casefold, times):
            raise InputError(f"the runtime of op {brief(op)} names {brief(key)} twice")
        times[key] = check_number(f"the runtime of op {brief(op)} on {brief(key)}", time)
    return times
