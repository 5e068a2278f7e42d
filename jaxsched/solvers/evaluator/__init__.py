"""The cost rule on the host, in float64. The heuristics and all local search are built on it.

No module with compiled code imports JAX, so that the process which compiles it starts quickly.
"""
