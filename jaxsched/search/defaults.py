"""The defaults of a search, for its functions and its flags. Importing them does not load JAX."""

from jaxsched.search.surrogate.prior import HardwarePrior

SAMPLER = "auto"
SAMPLES = 1000  # the paper's
TOP_K = 100  # the paper's
BUDGET = 100  # enough to measure all of those
SEARCHES = ("adaptive", "top_k")
SEARCH = SEARCHES[0]
PRIOR = HardwarePrior()
