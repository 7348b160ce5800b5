"""The solver for CVXPY, and the conic forms that it chooses among."""
