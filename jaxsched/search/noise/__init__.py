"""Decides among schedules when the clock is noisy."""
