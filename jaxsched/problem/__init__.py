"""The problem and its answer on the host: names, float64 and NumPy."""
