"""Runs a plan in the ranks of a process group."""
