"""The paper's dual methods."""
