"""Compiles for accelerators that are not there, and reads what the compilers made."""
