"""Compiles, caches, batches and shards kernels. It knows nothing of scheduling."""
