"""The augmented Lagrangian method, for every problem."""
