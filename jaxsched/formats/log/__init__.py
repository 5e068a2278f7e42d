"""The measurement log, and its lock."""
