"""The compiled loops of the graph models."""
