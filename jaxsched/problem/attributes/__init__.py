"""Guesses which of a user's attributes hold runtimes, sizes and memory, and in what unit."""
