"""The simpler problem inside the given one, and the way back from its solution."""
