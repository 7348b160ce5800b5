"""Our reader of MATLAB files beside SciPy's, on the files of real MATLAB releases that come with SciPy."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sparse

from streamsdp._formats.sdp.matlab import read_variables
from streamsdp._formats.sdp.matlab.values import Cells, MatlabMatrix
from streamsdp._formats.source import Source

SAMPLES = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
pytestmark = pytest.mark.skipif(not SAMPLES.exists(), reason="this SciPy was installed without its sample files")


def whole(matrix):
    flat = np.zeros(matrix.size, complex)
    for positions, values in matrix.elements():
        flat[positions] = values
    return flat.reshape(matrix.shape, order="F")


def compare(ours, theirs):
    """The number of matrices that were compared."""
    if isinstance(ours, dict):
        return sum(compare(value(), theirs[name][0, 0]) for name, value in ours.items())
    if isinstance(ours, Cells):
        return sum(itertools.starmap(compare, zip(ours.values(), theirs.ravel(order="F"), strict=True)))
    if isinstance(ours, str):
        assert ours == theirs.item()
        return 0
    theirs = theirs.toarray() if sparse.issparse(theirs) else theirs
    assert isinstance(ours, MatlabMatrix) == (theirs.dtype.kind in "biufc")
    if ours is not None:
        assert ours.is_complex == (theirs.dtype.kind == "c")
        assert np.array_equal(whole(ours), theirs)
    return ours is not None


def test_level_5_files_of_both_byte_orders():
    count = 0
    for path in [*SAMPLES.glob("test*_[567].*.mat"), SAMPLES / "logical_sparse.mat"]:
        if "hdf5" not in path.name:
            source, theirs = Source(path), scipy.io.loadmat(path)
            count += sum(compare(value(), theirs[name]) for name, value in read_variables(source).items())
            source.close()
    assert count > 40


def test_a_file_of_version_7_3():
    source = Source(SAMPLES / "testhdf5_7.4_GLNX86.mat")
    np.testing.assert_allclose(whole(read_variables(source)["testdouble"]()), [np.arange(9) * np.pi / 4])
    source.close()
