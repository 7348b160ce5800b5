"""A typed view of a problem's data, in parts that are read piece by piece."""
