"""What launchers share: flags, reference graphs, targets and timing."""
