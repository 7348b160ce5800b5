"""Tables of edges or ratings."""
