"""Readers and writers of graphs, hardware, results and measurement logs."""
