"""Newton's method on blocks of orthonormal rows, preconditioned by a sparse factor."""
