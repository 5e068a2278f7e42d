"""The ways to hold a graph on a device. Every algorithm is written once, against `Layout`."""
