"""From records to a sorted store: ids, duplicates, and the memory and scratch space of an import."""

#: What becomes of an entry that is given twice. "error" merges equal repeats and refuses the others.
DUPLICATES = ("error", "first", "last", "sum", "mean", "min", "max")
