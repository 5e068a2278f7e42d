"""The samplers by name."""

from typing import NamedTuple

from jaxsched.samplers import auto, brkga, gflownet, ppo
from jaxsched.samplers.cpsat import solver as cpsat
from jaxsched.samplers.heuristics import heft, list_scheduling
from jaxsched.samplers.interface import Sampler


class Method(NamedTuple):
    """A sampler, and how hedging and adaptive search may use it."""

    sample: Sampler
    steerable: bool = True  # cheap enough to run on many guesses at the hardware
    refines: bool = False  # its schedules may come from local search


METHODS = {
    "auto": Method(auto.sample, refines=True),
    "gflownet": Method(gflownet.sample),
    "list": Method(list_scheduling.sample),
    "random_list": Method(list_scheduling.sample_noisy),
    "heft": Method(heft.sample),
    "brkga": Method(brkga.sample, steerable=False),
    "ppo": Method(ppo.sample, steerable=False),
    "cpsat": Method(cpsat.sample, steerable=False),
}
