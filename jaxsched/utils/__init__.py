"""Errors, limits and safe file writing, which every other folder uses."""
