"""Launchers for pipeline-parallel training."""
