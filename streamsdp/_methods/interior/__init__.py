"""A dense interior-point method, for small problems."""
