"""The solver for CVXPY: a cone program is simplified in steps that can be undone, and then written as an SDP."""
