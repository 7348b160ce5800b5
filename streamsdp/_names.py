"""Names that users choose from. Imports nothing, so that --help is instant."""

SUBGRADIENT_METHODS = ("accelegrad", "adagrad", "adangd")
METHODS = ("auto", "lagrangian", "sweep", "interior", *SUBGRADIENT_METHODS)
RECOVERIES = ("minfeas", "minobj")
