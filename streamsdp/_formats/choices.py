"""The values that the readers' options take. The command line imports this, so it imports nothing."""

FORMATS = ("sdpa", "gset", "metis", "dimacs", "mtx", "edges", "ratings", "npz", "parquet")

#: What becomes of an entry that is given twice. "error" merges equal repeats and refuses the others.
DUPLICATES = ("error", "first", "last", "sum", "mean", "min", "max")
