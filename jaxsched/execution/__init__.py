"""Runs a JAX function under a schedule, and finds the schedule that runs it fastest."""
