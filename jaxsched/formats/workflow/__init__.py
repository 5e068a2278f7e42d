"""Reads scientific workflows: WfFormat and Pegasus DAX."""
