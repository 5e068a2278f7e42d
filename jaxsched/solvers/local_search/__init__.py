"""Simulated annealing on the host's cores."""
