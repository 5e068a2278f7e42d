"""Reads Graphviz DOT."""
