"""A problem as padded tensors: what its ops cost, what fits, and the times of a schedule."""
