"""Losses, the trainer and its checkpoints."""
