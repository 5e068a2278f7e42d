"""List scheduling, HEFT, and a schedule that takes no risks."""
