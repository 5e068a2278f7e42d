"""How far the real hardware may be from the model."""

import dataclasses

from jaxsched.utils.errors import InputError, check_number


@dataclasses.dataclass(frozen=True, kw_only=True)
class HardwarePrior:
    """What hedging covers, and where an adaptive search starts.

    Each effect is present in some draws and absent from others, and 0 rules it out. Extra costs
    are log-uniform from a twentieth of their limit up to it.

    Attributes:
      latency: The largest extra latency, in mean runtimes.
      transfer: The largest extra time to send an edge of mean size, in mean runtimes.
      runtime_error: The standard deviation of the logarithm of each op's runtime.
      speed_error: The same for each device's speed.
      link_error: The same for the cost of each link.
      overhead: The largest extra overhead of a hand-off, in mean runtimes.
    """

    latency: float = 3.0
    transfer: float = 6.0
    runtime_error: float = 0.3
    speed_error: float = 0.3
    link_error: float = 0.7
    overhead: float = 1.0

    def __post_init__(self) -> None:
        for name, given in vars(self).items():
            vars(self)[name] = value = check_number(f"the prior's {name}", given)
            if value > 3 and name.endswith("error"):
                raise InputError(f"the prior's {name} is a logarithm and at most 3, not {value}")
