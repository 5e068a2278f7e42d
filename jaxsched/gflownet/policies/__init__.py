"""What a policy is, its weights, and those besides the paper's: the default, and a caller's own."""
