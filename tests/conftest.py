import os

# On a busy machine, spinning BLAS threads make the dense reference computations a hundred times slower.
# Tests of the solver's own limit run in processes of their own, without this setting.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
