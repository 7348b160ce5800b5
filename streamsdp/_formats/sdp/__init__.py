"""Formats of general SDPs."""
