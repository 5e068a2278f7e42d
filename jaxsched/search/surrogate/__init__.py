"""A model of the target: hypotheses about the hardware, fitted to measurements."""
