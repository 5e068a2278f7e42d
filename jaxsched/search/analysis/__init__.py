"""Judges schedules: sweeps, scores, diversity and baselines."""
