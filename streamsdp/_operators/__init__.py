"""Products with C, A and A': the oracles, and the same on blocks of several widths and by sparse factors."""
