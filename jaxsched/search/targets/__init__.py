"""Things that measure a schedule: each is a function from `Schedule` to a makespan."""
