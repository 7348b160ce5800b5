"""Numba kernels: bare arrays in, bare arrays out, no I/O."""
