"""Searches for the cuts, the placement and the order of a pipeline."""
