"""Primal recovery from a dual vector, and its a-posteriori bounds."""

RECOVERIES = ("minfeas", "minobj")
