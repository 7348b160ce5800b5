import pytest
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the limit below reaches it)
from threadpoolctl import threadpool_limits


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    """On a busy machine, spinning BLAS threads make the dense reference computations a hundred times slower."""
    with threadpool_limits(1, "blas"):
        yield
