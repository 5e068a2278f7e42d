"""Reads CSV tables of tasks and of runtimes."""
