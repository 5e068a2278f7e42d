"""The command line: flags and output only. Each command imports JAX only once it runs."""
