"""A problem from a list of matrices, in one call."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from streamsdp._errors import InputError
from streamsdp._formats.chunked import Chunked
from streamsdp._general.blocks import BlockStructure
from streamsdp._general.builder import Builder
from streamsdp._general.vectors import sliceable
from streamsdp._ingest.arguments import as_array, number_array
from streamsdp._ingest.importer import Memory
from streamsdp._problem import Problem
from streamsdp._store.places import StorageOptions
from streamsdp._store.spool import Records
from streamsdp._types import Array, PathLike


@dataclass(frozen=True, eq=False)
class LowRank:
    """The matrix `sparse + vectors @ diag(weights) @ vectors.T`, which `sdp` takes without ever forming it.

    For example, `LowRank(numpy.ones(n))` is the matrix of ones. With complex vectors, the transpose is the
    conjugate one.

    Args:
        vectors: One vector of shape (n,), or k of them as an array of shape (n, k). It may be on disk, as in
            `Builder.add_low_rank`.
        weights: A real number of either sign, for all vectors or for each.
        sparse: A symmetric or Hermitian matrix of shape (n, n) to add, SciPy sparse or dense.
    """

    vectors: ArrayLike
    _: KW_ONLY
    weights: ArrayLike = 1.0
    sparse: Any = None


def _is_complex(matrix: Any) -> bool:
    if isinstance(matrix, LowRank):
        matrix = matrix.vectors, matrix.sparse
    return any(map(_is_complex, matrix)) if isinstance(matrix, list | tuple) else np.iscomplexobj(matrix)


def _symmetric_entries(name: str, matrix: Any, size: int) -> Records:
    """The terms (rows, columns, values) of trace(matrix X). A negative size also admits a diagonal as a vector."""
    sparse, order = scipy.sparse.issparse(matrix), abs(size)
    matrix = matrix if sparse else as_array(name, matrix)
    # Products such as B D B' are symmetric only up to the rounding of their type.
    rounding = 1e-5 if matrix.dtype in (np.float32, np.complex64) else 1e-9
    if (size < 0 and matrix.shape == (order,)) or (order == 1 and matrix.shape in ((), (1,))):
        rows = columns = np.arange(order)
        values = number_array(name, matrix.toarray() if sparse else matrix, True).reshape(order)
    elif matrix.shape != (order, order):
        raise InputError(
            f"{name}: has shape {matrix.shape}, where ({order}, {order}) is needed. Correct it; "
            "to give a matrix block by block, pass the sizes as blocks=."
        )
    elif sparse:
        matrix = matrix.tocoo()
        rows, columns, values = (
            matrix.row.astype(np.int64),
            matrix.col.astype(np.int64),
            number_array(name, matrix.data, True),
        )
        rows, columns, values = rows[values != 0], columns[values != 0], values[values != 0]
    else:
        matrix = number_array(name, matrix, True)
        rows, columns = np.nonzero(matrix)
        values = matrix[rows, columns]
    pairs, group = np.unique(np.minimum(rows, columns) * order + np.maximum(rows, columns), return_inverse=True)
    skew = np.hypot(np.bincount(group, np.sign(rows - columns) * values.real), np.bincount(group, values.imag))
    if skew.max(initial=0) > rounding * np.abs(values).max(initial=0):
        i, j = divmod(int(pairs[skew.argmax()]), order)
        kind, conj = ("Hermitian", ".conj()") if np.iscomplexobj(values) else ("symmetric", "")
        raise InputError(
            f"{name}: is not {kind}: the entries ({i}, {j}) and ({j}, {i}){conj} differ by {skew.max():.3g}. "
            f"Give both triangles, or pass (M + M{conj}.T) / 2."
        )
    return rows, columns, values.conj()


def _order_of(name: str, matrix: Any) -> int:
    if isinstance(matrix, LowRank):
        name = f"{name}.vectors"
        shape = Chunked(name, sliceable(name, matrix.vectors), lambda size, task: None).shape[:1] * 2
    elif isinstance(matrix, list | tuple) and any(len(getattr(item, "shape", ())) == 2 for item in matrix):
        raise InputError(f"{name}: is a list of matrices. Pass the sizes of these blocks as blocks=.")
    else:
        shape = matrix.shape if scipy.sparse.issparse(matrix) else as_array(name, matrix).shape
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise InputError(f"{name}: has shape {shape}. Give a square matrix with at least one row.")
    return int(shape[0])


def _parts(name: str, matrix: Any, structure: BlockStructure) -> list[tuple[str, Any, int | None]]:
    """(name, matrix, block) of the whole matrix, or of each item of a list by blocks."""
    n, count = structure.n, len(structure.sizes)
    if not isinstance(matrix, list | tuple):
        return [(name, matrix, None)]
    flat_rows = (
        isinstance(row, list | tuple | np.ndarray) and np.ndim(row[:1]) == 1 and len(row) == n for row in matrix
    )
    if len(matrix) == n and all(flat_rows):
        return [(name, matrix, None)]
    if len(matrix) != count:
        raise InputError(
            f"{name}: is a list of {len(matrix)} items. Give a {n} x {n} matrix, or one item for each of "
            f"the {count} blocks, with None for zeros."
        )
    return [(f"{name}[{block}]", part, block) for block, part in enumerate(matrix)]


def _add_matrix(builder: Builder, structure: BlockStructure, label: str, matrix: Any, owner: int | None) -> None:
    for name, part, block in _parts(label, matrix, structure):
        if isinstance(part, LowRank):
            try:
                builder.add_low_rank(part.vectors, weights=part.weights, constraint=owner, block=block)
            except InputError as error:
                raise InputError(f"{name}.{error}") from None
            name, part = f"{name}.sparse", part.sparse
        if part is None:
            continue
        size = structure.n if block is None and len(structure.sizes) > 1 else int(structure.sizes[block or 0])
        rows, columns, values = _symmetric_entries(name, part, size)
        homes: Array | None = None if block is None else np.full(len(rows), block)
        rows, columns = structure.place(rows, columns, homes, name)
        if owner is None:
            builder.add_cost(rows, columns, values)
        else:
            builder.add_entries(owner, rows, columns, values)


def sdp(
    C: Any,
    A: Iterable[Any],
    b: ArrayLike,
    *,
    sense: str | ArrayLike = "=",
    penalty: ArrayLike | None = None,
    blocks: Sequence[int] | None = None,
    maximise: bool = False,
    offset: float = 0.0,
    store: PathLike | None = None,
    overwrite: bool = False,
    memory: Memory = None,
    scratch: PathLike | None = None,
    compress: bool | None = None,
    storage_options: StorageOptions = None,
    progress: bool = False,
) -> Problem:
    """Make a problem from its matrices. For very many constraints, `Builder` is faster.

        minimise <C, X> + offset + penalties   subject to   <A[k], X> (=, <=, >=) b[k],   X positive semidefinite

    Each matrix is symmetric and of shape (n, n): a dense array, a SciPy sparse matrix, a `LowRank`, or None for zero.
    With `blocks` it may also be a list of those, one for each block, in which a diagonal block may be a vector. If any
    matrix has a complex type, all must be Hermitian. X is then Hermitian too, and `<C, X>` is `trace(C @ X)`. The
    arguments `store`, `overwrite`, `memory`, `scratch`, `compress`, `storage_options` and `progress` are those of
    `read`.

    Args:
        C: The cost matrix.
        A: The m matrices of the constraints. The list may be empty.
        b: The right-hand sides, of shape (m,).
        sense: "=", "<=" or ">=", for all constraints or for each.
        penalty: A weight w > 0, for all constraints or for each. A constraint with a weight is not enforced, but
            costs w / 2 times its squared violation. Infinity enforces it, and None enforces them all.
        blocks: The orders of the blocks of X. A negative size marks a diagonal block. By default X is one block.
        maximise: Whether to maximise `<C, X> + offset - penalties` instead.
        offset: A constant in the objective.

    Raises:
        InputError: If a matrix has a wrong shape, is not symmetric or Hermitian, holds NaN or infinity, or has an
            entry outside the blocks.
    """
    if not isinstance(A, Iterable) or scipy.sparse.issparse(A) or getattr(A, "ndim", 1) in (0, 2):
        raise InputError("A: is not a list of matrices. Give one matrix for each constraint, as in [A0, A1].")
    named = [("C", C), *((f"A[{index}]", matrix) for index, matrix in enumerate(A))]
    if blocks is None:
        blocks = [_order_of(*next((item for item in named if item[1] is not None), named[0]))]
    structure = BlockStructure(blocks)
    places: dict[str, Any] = {"store": store, "overwrite": overwrite, "memory": memory, "scratch": scratch}
    places |= {"compress": compress, "storage_options": storage_options, "progress": progress}
    hermitian = any(_is_complex(matrix) for _, matrix in named)
    with Builder(blocks, maximise=maximise, offset=offset, hermitian=hermitian, **places) as builder:
        if (count := as_array("b", b).size) != len(named) - 1:
            raise InputError(f"b: has {count} numbers, but A has {len(named) - 1} matrices. Give one for each.")
        owners = [None, *builder.add_constraints(b, sense=sense, penalty=penalty).tolist()]
        for (name, matrix), owner in zip(named, owners, strict=True):
            _add_matrix(builder, structure, name, matrix, owner)
        return builder.finish()
