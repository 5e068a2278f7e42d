"""Long training runs: their problems, objectives, checkpoints and validation."""
