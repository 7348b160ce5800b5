"""Eigensolvers and minimisers that work on callables and arrays only."""
