"""The defaults of a search, for its functions and its flags. Importing them does not load JAX."""

from jaxsched.search.surrogate.prior import HardwarePrior

SAMPLER = "auto"
SAMPLES = 1000  # the paper's
TOP_K = 100  # the paper's
BUDGET = 100  # enough to measure all of those
SWEEP_SAMPLES, SWEEP_BUDGET = 256, 8  # for each graph and temperature
SEARCHES = ("adaptive", "top_k")
SEARCH = SEARCHES[0]
PRIOR = HardwarePrior()
