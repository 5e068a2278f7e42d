"""What an op costs when nobody has timed it, and the tracer for JAX functions."""
