"""Draws schedules of a large graph through a band of its ops, at a cost linear in its size."""
