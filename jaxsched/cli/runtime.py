"""Sets up JAX for a command: the compilation cache, and other hosts."""

from absl import flags

import jaxsched
from jaxsched.cli import cluster


def start(values: flags.FlagValues) -> bool:
    """Returns whether this process is the one that prints and writes."""
    import jax

    cluster.join(values)
    jaxsched.enable_cache()
    return jax.process_index() == 0
