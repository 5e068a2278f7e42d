"""What counting live tensors gains, and how true the count is."""
