"""What training does for the policy alone."""
