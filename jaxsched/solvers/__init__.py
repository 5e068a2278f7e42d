"""Whatever takes a job and returns schedules: the policy's driver, heuristics and local search."""
