"""The problem on the host: names, float64 and NumPy."""
