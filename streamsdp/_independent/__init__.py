"""A second checker in plain NumPy and SciPy, which shares no arithmetic with the solver. See docs/verify.md.

Read it in this order: `store` (the data), `primal` (X), `slack` (Z), `definite` (is Z semidefinite?), `claims`.
"""
