"""The sizes of the terms that CVXPY has added up to a cone program's data, read from the model's expressions."""

import inspect
import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from streamsdp._cvxpy.program import NEGLIGIBLE, NOISE, ROUNDING, largest, picker, row_of_entries
from streamsdp._types import Array

#: A number above this share of its neighbours, or of a rough bound on its terms, needs no closer look.
_SUSPECT = 1e-9
#: The roles of a constant: a term or a scale of rows; or a factor, which may be a matrix on the left or on the right,
#: or the weights of a total sum.
_ROLES = _PLAIN, _FACTOR, _LEFT, _RIGHT, _SUMMED = "plain", "factor", "left", "right", "summed"
#: A part of a factor may be transposed, so its side says nothing.
_INNER = {_LEFT: _FACTOR, _RIGHT: _FACTOR}


def _calling_model() -> Any:
    """The `Problem` that is being compiled, or None.

    CVXPY tells a solver neither the objective's expression nor which real constants were parts of a complex one.
    """
    from cvxpy import Problem

    frame = inspect.currentframe()
    while frame and not isinstance(frame.f_locals.get("self"), Problem):
        frame = frame.f_back
    return frame and frame.f_locals["self"]


def _value(constant: Any) -> Any:
    return constant.value if getattr(constant, "sparse_idx", None) is None else constant.value_sparse


def _numbers(value: Any) -> Array:
    return np.asarray(value.tocoo().data if sp.issparse(value) else value).ravel()


def _top(value: Any) -> float:
    sizes = np.abs(_numbers(value))
    return float(sizes.max(initial=0, where=np.isfinite(sizes)))


def _largest_coefficient(expression: Any) -> float:
    """Roughly the largest term of a coefficient in an affine expression, or in the affine top of any other."""
    from cvxpy.atoms.affine.affine_atom import AffAtom
    from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression

    if expression.is_constant():
        return 0.0
    if not isinstance(expression, AffAtom):
        return float(expression.is_affine())
    size = max(map(_largest_coefficient, expression.args))
    if size and isinstance(expression, MulExpression | DivExpression):
        factor = max((_top(_value(arg)) for arg in expression.args if arg.is_constant()), default=0.0)
        return size * factor if isinstance(expression, MulExpression) else size / factor
    return size


def _vanishing(matrix: sp.coo_array, is_flat: bool) -> dict[str, Array]:
    """For each role of a constant factor, the entries that are noise. Scaled rows or columns must not pass for it."""
    sizes, top = np.abs(matrix.data), _top(matrix)
    of_rows, of_columns = (largest(sizes, at, n) for at, n in zip(matrix.coords, matrix.shape, strict=True))
    if len(of_rows) == len(of_columns) and _top(matrix - matrix.T.conj()) < NOISE * top:
        # In a Hermitian matrix, a tiny row is zero if it is tied to large ones on both sides of the diagonal.
        zero, large = of_rows < NOISE * top, of_rows >= NOISE * top
        zero &= largest(sizes * large[matrix.col], matrix.row, len(zero)) > _SUSPECT * of_rows
        zero &= largest(sizes * large[matrix.row], matrix.col, len(zero)) > 0
        of_rows[zero] = of_columns[zero] = top
    rows, columns = of_rows[matrix.row], of_columns[matrix.col]
    limit = np.minimum(NOISE * np.maximum(rows, columns), _SUSPECT * np.minimum(rows, columns))
    # The large terms of a complex sum may all go to its real part, and leave nothing but noise in the other.
    neighbours = {_FACTOR: 0, _LEFT: rows, _RIGHT: rows if is_flat else columns, _SUMMED: top}
    return {
        role: sizes < np.minimum(np.maximum(limit, NOISE * beside * np.iscomplexobj(matrix.data)), NEGLIGIBLE)
        for role, beside in neighbours.items()
    }


def without_vanishing(matrix: sp.csr_array) -> sp.csr_array:
    """A real matrix without the entries that are noise beside their row and their column."""
    return matrix.multiply(
        sp.csr_array((~_vanishing(matrix.tocoo(), False)[_FACTOR], matrix.indices, matrix.indptr), matrix.shape)
    )


def _noise_in(model: Any) -> dict[tuple[float, str], Array]:
    """The magnitudes that are noise in each real array that CVXPY makes of the model's constants.

    CVXPY copies and rearranges the arrays, so the key is an array's largest magnitude, and its role. In any role, a
    real or imaginary part is noise if it vanishes beside the other.
    """
    found: dict[tuple[float, str], Array] = {}
    for leaf in [*model.constants(), *model.parameters()] if model else []:
        value = _value(leaf)
        numbers, vanishing = _numbers(value), {}
        sizes = np.abs(numbers)
        if sizes.min(initial=np.inf, where=sizes > 0) < NOISE * sizes.max(initial=0) < np.inf:
            matrix = sp.coo_array(value.reshape(-1, leaf.shape[-1]))
            numbers, sizes, vanishing = matrix.data, np.abs(matrix.data), _vanishing(matrix, leaf.ndim != 2)
        for part in (np.abs(numbers.real), np.abs(numbers.imag)) if np.iscomplexobj(numbers) else (sizes,):
            beside = part < ROUNDING * sizes
            for role in _ROLES if vanishing or beside.any() else ():
                if len(values := part[(beside | vanishing.get(role, False)) & (part > 0)]):
                    key = (_top(part), role)
                    found[key] = np.union1d(found.get(key, values), values)
    return found


def _role_of_weights(op: Any, outside: str) -> str:
    """Elementwise factors only scale rows, unless the operator or one outside it adds those rows up."""
    if op.type == "sum_entries":
        return _SUMMED if math.prod(op.shape) == 1 else _FACTOR
    if op.type in ("mul", "rmul"):  # A sparse matrix may be CVXPY's way to pick rows.
        return _PLAIN if op.data.type == "sparse_const" else _FACTOR
    return _PLAIN if op.type == "index" else outside


class _Magnitudes:
    """Copies CVXPY's trees of linear operators with no signs, so that nothing cancels."""

    def __init__(self, compiled: Any, model: Any) -> None:
        from cvxpy.atoms.affine.affine_atom import AffAtom
        from cvxpy.atoms.affine.binary_operators import DivExpression
        from cvxpy.lin_ops.lin_op import LinOp
        from cvxpy.lin_ops.lin_utils import create_const

        self._affine, self._quotient, self._operator, self._constant = AffAtom, DivExpression, LinOp, create_const
        self._parameters, self._noise = compiled.id_to_param, _noise_in(model)
        #: The expressions that CVXPY has folded into constant operators.
        self._folded: dict[Any, Any] = {}
        self._copies: dict[tuple[Any, str, str], tuple[Any, float]] = {}
        #: CVXPY's fastest backend lacks some operators.
        self.backend: str | None = None

    def of(self, expression: Any) -> tuple[Any, float]:
        """The copy of its tree, and roughly its largest term."""
        pending = [expression]
        while pending:
            if not (part := pending.pop()).is_constant() or part.parameters():
                pending += part.args
            elif part.args:
                self._folded[part.canonical_form[0]] = part
        return self._copy(expression.canonical_form[0], _PLAIN, _PLAIN)

    def _sizes(self, value: Any, role: str) -> Any:
        """Noise counts as the term whose rounding it could be."""
        sizes = abs(value) if sp.issparse(value) else np.array(np.abs(value), np.float64)
        if self._noise and (noise := self._noise.get((_top(sizes), role))) is not None:
            numbers: Any = sizes.data if sp.issparse(sizes) else sizes
            numbers[np.isin(numbers, noise)] *= 2 / ROUNDING
        return sizes

    def _unfolded(self, constant: Any, role: str) -> Any:
        if not isinstance(constant, self._affine):
            return self._sizes(constant.value, role)
        values = [self._unfolded(arg, _INNER.get(role, role)) for arg in constant.args]
        if isinstance(constant, self._quotient):
            values[1] = abs(constant.args[1].value)
        return abs(constant.numeric(values))

    def _copy(self, op: Any, role: str, weights: str) -> tuple[Any, float]:
        """The two roles are that of the tree's own constants, and that of its elementwise factors."""
        if (key := (op, role, weights)) in self._copies:
            return self._copies[key]
        if len(op.shape) > 2 or op.type in ("broadcast_to", "concatenate"):
            self.backend = "SCIPY"
        if op.type == "param" or op.type.endswith("_const"):
            value = self._parameters[op.data].value if op.type == "param" else op.data
            sizes = self._unfolded(self._folded[op], role) if op in self._folded else self._sizes(value, role)
            sparse = sp.issparse(sizes)
            copy, size = self._constant(sizes if sparse else np.reshape(sizes, op.shape), op.shape, sparse), _top(sizes)
        else:
            weights = _role_of_weights(op, weights)
            args = [self._copy(arg, _INNER.get(role, role), weights) for arg in op.args]
            data, size = op.data, max((size for _, size in args), default=1.0)
            if isinstance(data, self._operator):
                roles = {"mul": _LEFT, "rmul": _RIGHT, "mul_elem": weights, "div": _PLAIN}
                data, top = self._copy(data, roles.get(op.type, _FACTOR), _PLAIN)
                size *= 1 / top if op.type == "div" and top else top
            copy = self._operator("sum" if op.type == "neg" else op.type, op.shape, [arg for arg, _ in args], data)
        return self._copies.setdefault(key, (copy, size))


def _term_sizes(compiled: Any, model: Any, data: sp.csr_array) -> sp.csr_array:
    """For each number of the data [A b], the sum of the sizes of its terms; or 0 in constraints that show no noise."""
    from cvxpy.constraints import SOC
    from cvxpy.cvxcore.python.canonInterface import get_problem_matrix

    magnitudes, (height, width) = _Magnitudes(compiled, model), data.shape
    least = np.full(height, np.inf)
    np.fmin.at(least, row_of_entries(data), np.abs(data.data))
    trees, places, start = [], [], 0
    for constraint in compiled.constraints:
        copies = [magnitudes.of(arg) for arg in constraint.args]
        rows = start + np.arange(sum(arg.size for arg in constraint.args))
        start += len(rows)
        if least[rows].min(initial=np.inf) < _SUSPECT * max(size for _, size in copies):
            trees += [copy for copy, _ in copies]
            if isinstance(constraint, SOC):  # The expressions hold all heads first, and the data go cone by cone.
                cones = rows.reshape(constraint.args[0].size, -1)
                rows = np.append(cones[:, 0], cones[:, 1:])
            places.append(rows)
    if not trees:
        return sp.csr_array(data.shape)
    rows = np.concatenate(places)
    flat = get_problem_matrix(trees, width - 1, compiled.var_id_to_col, {-1: 1}, {-1: 0}, len(rows), magnitudes.backend)
    return picker(rows, height).T.tocsr() @ sp.csr_array(flat.reshape((len(rows), width), order="F"))


def origins(compiled: Any, data: sp.csr_array) -> tuple[sp.csr_array, float, Array]:
    """The arguments of `without_noise` for a program that CVXPY is compiling, whose data are [A b]."""
    model, heights = _calling_model(), [sum(arg.size for arg in rule.args) for rule in compiled.constraints]
    cost = _largest_coefficient(model.objective.expr) if model else 0.0
    return _term_sizes(compiled, model, data), cost, np.repeat(np.arange(len(heights)), heights)
