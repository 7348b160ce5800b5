"""Formats of graphs, QUBOs and pose graphs."""
