"""The model of the devices and the links between them."""

import dataclasses
import json
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxsched.problem.attributes import units
from jaxsched.utils import limits
from jaxsched.utils.errors import InputError, brief, check_integer, check_number, plain

_INDEX = re.compile(r"[0-9]{1,9}")
# These are stored only if they differ.
_UNSET = {"kinds": None, "memory": None, "overhead": 0.0, "lifetimes": False}


@dataclasses.dataclass(frozen=True)
class Hardware:
    """What ops and transfers cost. The default is the paper's proxy: transfers are free.

    An edge between two devices costs `latency + size / bandwidth`, and an op takes
    `runtime / speeds[device]`, plus `overhead` for each of its inputs from another device.

    Attributes:
      latency: A number, or a matrix indexed [sender][receiver] whose diagonal is ignored.
      bandwidth: The same, in size per unit of time.
      speeds: One number per device, or None for all 1.
      kinds: One name per device, such as "gpu", by which ops may give their runtimes.
      memory: The limit on each device, as one number or one per device, or None for no limit.
        Text such as "80 GB" becomes bytes.
      overhead: What each hand-off adds to the op that receives it. Unlike latency, it keeps the
        device busy. `speeds` does not divide it.
      lifetimes: Whether a device's memory also counts the ops' outputs, for as long as they live.
        By default it does if the ops state an `output_size`. True also takes sizes from the edges.
    """

    latency: ArrayLike = 0.0
    bandwidth: ArrayLike = math.inf
    speeds: ArrayLike | None = None
    kinds: Sequence[str] | None = None
    memory: ArrayLike | None = None
    overhead: float = 0.0
    lifetimes: bool | None = None

    def __post_init__(self) -> None:
        latency, bandwidth = _links("latency", self.latency), _links("bandwidth", self.bandwidth)
        if not np.all(np.isfinite(_between(latency)) & (_between(latency) >= 0)):
            raise InputError(f"latency must be finite and at least 0, not {brief(self.latency)}")
        if not np.all(_between(bandwidth) > 0):
            raise InputError(f"bandwidth must be above 0, not {brief(self.bandwidth)}")
        # Stored as floats and tuples, so that instances compare, hash and stay unchanged.
        object.__setattr__(self, "latency", _frozen(latency.tolist()))
        object.__setattr__(self, "bandwidth", _frozen(bandwidth.tolist()))
        object.__setattr__(self, "overhead", check_number("overhead", self.overhead))
        if not isinstance(plain(self.lifetimes), bool | None):
            raise InputError(f"lifetimes must be true or false, not {brief(self.lifetimes)}")
        object.__setattr__(self, "lifetimes", plain(self.lifetimes))
        if self.speeds is not None:
            speeds = _array("speeds", self.speeds)
            if speeds.ndim != 1 or not speeds.size or not np.all((speeds > 0) & (speeds < np.inf)):
                raise InputError(
                    f"speeds must be one finite number above 0 per device, not {brief(self.speeds)}"
                )
            object.__setattr__(self, "speeds", _frozen(speeds.tolist()))
        if self.kinds is not None:
            object.__setattr__(self, "kinds", _kinds(self.kinds))
        if self.memory is not None:
            memory = _array("memory", units.to_bytes(self.memory))
            if memory.ndim > 1 or not memory.size or not np.all(memory >= 0):
                raise InputError(
                    f"memory must be a number of at least 0, or one per device, "
                    f"not {brief(self.memory)}"
                )
            limit = _frozen(memory.tolist())
            object.__setattr__(self, "memory", None if limit == math.inf else limit)


class Machine(NamedTuple):
    """`Hardware` spelled out for a number of devices, with free transfers within a device."""

    latency: Float[np.ndarray, "devices devices"]
    bandwidth: Float[np.ndarray, "devices devices"]
    speeds: Float[np.ndarray, "devices"]
    kinds: tuple[str, ...]  # empty if they have none
    memory: Float[np.ndarray, "devices"]
    overhead: float
    lifetimes: bool  # `constraints.machine_for` settles the default, which depends on the graph

    def transfer(
        self, size: Float[np.ndarray, "..."], sender: Any = ..., receiver: Any = slice(None)
    ) -> Float[np.ndarray, "..."]:
        """Returns how long data is under way on the indexed links, by default on each link."""
        return self.latency[sender, receiver] + size / self.bandwidth[sender, receiver]


def expand(hardware: Hardware, num_devices: int | None, default: int = 4) -> Machine:
    """Returns the full matrices for `num_devices`, or as many as described, or else `default`."""
    if not isinstance(hardware, Hardware):
        raise InputError(f"hardware must be a jaxsched.Hardware, not {brief(hardware)}")
    if num_devices is None:
        num_devices = max(device_counts(hardware).values(), default=default)
    num_devices = check_integer("num_devices", num_devices, 1, limits.MAX_DEVICES)
    for name, count in device_counts(hardware).items():
        if count != num_devices:
            raise InputError(f"{name} describes {count} devices, but num_devices is {num_devices}")
    same = np.eye(num_devices, dtype=bool)
    return Machine(
        latency=np.where(same, 0.0, hardware.latency),
        bandwidth=np.where(same, np.inf, hardware.bandwidth),
        speeds=np.ones(num_devices) if hardware.speeds is None else np.array(hardware.speeds),
        kinds=tuple(hardware.kinds or ()),
        memory=np.full(num_devices, np.inf if hardware.memory is None else hardware.memory),
        overhead=hardware.overhead,
        lifetimes=bool(hardware.lifetimes),
    )


def as_hardware(machine: Machine) -> Hardware:
    """Inverts `expand`."""
    memory = machine.memory if np.isfinite(machine.memory).any() else None
    changes: dict[str, Any] = {"kinds": machine.kinds or None, "memory": memory}
    return Hardware(**machine._asdict() | changes)


def names_index(key: str) -> bool:
    """Whether a key of an op's runtimes is a device's index, and not a kind."""
    return bool(_INDEX.fullmatch(key))


def device_counts(hardware: Hardware) -> dict[str, int]:
    """Returns the number of devices that each matrix or list among the fields implies."""
    return {name: len(value) for name, value in vars(hardware).items() if isinstance(value, tuple)}


def to_json(hardware: Hardware, with_lifetimes: bool = True) -> dict[str, Any]:
    """Returns the fields as strict JSON, which has no infinity: what is unlimited is null."""
    fields = vars(hardware) | ({} if with_lifetimes else {"lifetimes": False})
    fields = {k: v for k, v in fields.items() if k not in _UNSET or v != _UNSET[k]}
    return json.loads(json.dumps(fields), parse_constant=lambda _: None)


def from_json(fields: Any) -> Hardware:
    """Inverts `to_json`. Absent fields keep their defaults."""
    if not isinstance(fields, dict) or not set(fields) <= set(vars(Hardware())):
        raise InputError(f"hardware must be an object with some of {', '.join(vars(Hardware()))}")

    def unlimited(value: Any) -> Any:
        if isinstance(value, list):
            return [unlimited(item) for item in value]
        return math.inf if value is None else value

    return Hardware(**fields | {k: unlimited(fields.get(k)) for k in ("bandwidth", "memory")})


def _kinds(given: Any) -> tuple[str, ...]:
    kinds = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []
    if not kinds or not all(isinstance(kind, str) and kind.strip() for kind in kinds):
        raise InputError(f"kinds must be one name per device, not {brief(given)}")
    if any(names_index(kind.strip()) for kind in kinds):
        raise InputError(f"kinds must not be numbers, which name devices by index: {brief(given)}")
    return tuple(str(kind).strip() for kind in kinds)


def _array(name: str, value: ArrayLike) -> Float[np.ndarray, "..."]:
    try:
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must hold numbers, not {brief(value)}") from None


def _links(name: str, value: ArrayLike) -> Float[np.ndarray, "..."]:
    array = _array(name, value)
    if array.ndim and (array.ndim != 2 or array.shape[0] != array.shape[1]):
        raise InputError(f"{name} must be a number or a square matrix, not of shape {array.shape}")
    return array


def _between(links: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    return links[~np.eye(len(links), dtype=bool)] if links.ndim else links


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


PROXY = Hardware()
