"""Compiling every kernel ahead of the jobs that need it."""

#: The rank up to which the sweeps are compiled by default. They have a kernel for each width.
MAX_RANK = 128
