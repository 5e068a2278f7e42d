"""Random numbers for compiled code: Knuth's linear congruential generator, by its top bits.

A chain holds its own state, so its numbers do not depend on the thread that runs it.
"""

import numpy as np
from jaxtyping import UInt64

from jaxsched.runtime import host

Stream = UInt64[np.ndarray, "1"]

_MULTIPLIER, _INCREMENT = np.uint64(6364136223846793005), np.uint64(1442695040888963407)
_LOW_BITS = np.uint64(32)


def stream(*seeds: int) -> Stream:
    """Returns the state that these numbers decide."""
    return np.random.SeedSequence(seeds).generate_state(1, np.uint64)


@host.inlined
def uniform(state: Stream) -> float:
    """Returns a number from 0 to just under 1."""
    state[0] = state[0] * _MULTIPLIER + _INCREMENT
    return np.uint32(state[0] >> _LOW_BITS) * 2.0**-32  # type: ignore[return-value]


@host.inlined
def below(state: Stream, count: int) -> int:
    """Returns a whole number from 0 to `count - 1`."""
    return int(uniform(state) * count)
