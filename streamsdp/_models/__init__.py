"""Applications: data to problem, and solution to answer."""
