"""Passes over constraints, which lie one after another as entries (row, column, value).

Every pass has the same three stages, run on batches small enough to stay in cache: gather the values
A(U V'), turn them into a weight for each constraint, and scatter (A'weights) U. No m-vector is formed.

For row k, with a = <A_k, X>, softness s and penalty sigma_k = sigma / |A_k|^2, the augmented Lagrangian adds

    max over u of the allowed sign of   u (b - a) - s u^2 / 2 - (u - y)^2 / (2 sigma_k),

and the maximiser u is the next multiplier. Equalities, inequalities and penalties share this one formula.
"""

from typing import Any

from streamsdp._jit import numeric_kernel, subroutine
from streamsdp._jit.intrinsics import at, index_at, load, prefetch, store, total, zeros
from streamsdp._types import Array

BATCH = 256
# Entries between a prefetch and its use; and the elements of a block up to which it stays in cache anyway.
_AHEAD, _CACHED = 96, 1 << 16

# What a pass does. R is the factor, D a direction, G the (n, width) array that is added to.
MEASURE = 0  # y = A((R D' + D R') / 2)
ADJOINT = 1  # G += sigma (A'y) R
EVALUATE = 2  # The sums.
UPDATE = 3  # The sums, and y = u.
GRADIENT = 4  # The sums, and G -= 2 (A'u) R.
LINE = 5  # Sums 0 to 3: the coefficients of t .. t^4 along R + t D, with the active rows frozen.
CURVATURE = 6  # With D = R * R: G += the diagonal of the Gauss-Newton matrix, from off-diagonal entries.

#: How many sums a pass has. `Sums` in _operators/oracle.py names those of EVALUATE, UPDATE and GRADIENT.
SUMS = 6

# The rows of the work array: A(R R'), A(R D' + D R'), A(D D'), |A_k|^2, the weights of R and of D, and sides.
RR, RD, DD, NORM, WEIGHT_R, WEIGHT_D, _RHS, _SENSE, _SOFTNESS = range(9)
WORK_ROWS = 9

#: For each mode, the rows of the work array that it gathers or scatters.
STAGES = {
    MEASURE: (RD,),
    ADJOINT: (WEIGHT_R,),
    EVALUATE: (RR, NORM),
    UPDATE: (RR, NORM),
    GRADIENT: (RR, NORM, WEIGHT_R),
    LINE: (RR, RD, DD, NORM),
    CURVATURE: (RR, NORM, WEIGHT_R, WEIGHT_D),
}
_NEEDS = tuple(sum(1 << row for row in STAGES[mode]) for mode in sorted(STAGES))


def _make_panel(lanes: int) -> Any:
    @subroutine
    def panel(batch: Any, U: Array, V: Array, products: Array, column: int, scatter: bool) -> int:
        rows, columns, reach, runs = batch
        width, last = U.shape[1], U.shape[0] - 1
        held, pending = column, zeros(U, lanes)
        for entry in range(products.size):
            if entry < reach:
                i = index_at(rows, entry + _AHEAD, last) * width + column
                j = index_at(columns, entry + _AHEAD, last) * width + column
                prefetch(U, i, lanes)
                prefetch(V, j, lanes)
                if scatter:
                    prefetch(U, j, lanes)
                    prefetch(V, i, lanes)
            i = index_at(rows, entry, last) * width + column
            j = index_at(columns, entry, last) * width + column
            if not scatter:
                products[entry] += total(load(U, i, lanes) * load(V, j, lanes))
                continue
            weight = at(products, entry)
            if not runs:
                store(V, i, load(V, i, lanes) + weight * load(U, j, lanes))
            else:  # The row's sum is kept in a register.
                if i != held:
                    store(V, held, load(V, held, lanes) + pending)
                    held, pending = i, zeros(U, lanes)
                pending = pending + weight * load(U, j, lanes)
            store(V, j, load(V, j, lanes) + weight * load(U, i, lanes))
        if scatter:
            store(V, held, load(V, held, lanes) + pending)
        return column + lanes

    return panel


_panel32, _panel16, _panel8, _panel4, _panel1 = (_make_panel(lanes) for lanes in (32, 16, 8, 4, 1))


@subroutine
def _panels(batch: Any, U: Array, V: Array, products: Array, scatter: bool) -> None:
    """Gather: products += <U_i, V_j>. Scatter: V_i += products U_j and V_j += products U_i.

    batch: (rows, columns, reach, runs). The first `reach` entries prefetch for a later one, which may lie in the
    next batch. `runs` tells that the row seldom changes, so that a branch on it is well predicted.
    """
    column = U.shape[1] * 0  # Not a literal, which would compile each panel twice.
    while column < U.shape[1]:
        left = U.shape[1] - column
        if left >= 32:
            column = _panel32(batch, U, V, products, column, scatter)
        elif left >= 16:
            column = _panel16(batch, U, V, products, column, scatter)
        elif left >= 8:
            column = _panel8(batch, U, V, products, column, scatter)
        elif left >= 4:
            column = _panel4(batch, U, V, products, column, scatter)
        else:
            column = _panel1(batch, U, V, products, column, scatter)


@subroutine
def _weigh(starts: Array, values: Array, products: Array, out: Array) -> None:
    """out[k] = the sum of value * product over the entries of constraint k."""
    if starts.size == 0:
        for k in range(out.size):
            out[k] = values[k] * products[k]
        return
    for k in range(out.size):
        value = 0.0
        for entry in range(starts[k], starts[k + 1]):
            value += at(values, entry) * at(products, entry)
        out[k] = value


@subroutine
def _spread(starts: Array, values: Array, weights: Array, products: Array) -> None:
    """products[entry] = weights[k] * value / 2: half the coefficient goes to each triangle."""
    if starts.size == 0:
        for k in range(weights.size):
            products[k] = 0.5 * weights[k] * values[k]
        return
    for k in range(weights.size):
        for entry in range(starts[k], starts[k + 1]):
            products[entry] = 0.5 * weights[k] * at(values, entry)


@subroutine
def _expand(source: Array, first: int, out: Array) -> None:
    """Copy from an array that has length 1 where it is constant."""
    if source.size == 1:
        constant = source[0]
        for k in range(out.size):
            out[k] = constant
    else:
        for k in range(out.size):
            out[k] = at(source, first + k)


@subroutine
def _has_runs(rows: Array) -> bool:
    changes = 0
    for entry in range(1, rows.size):
        changes += at(rows, entry) != at(rows, entry - 1)
    return 8 * changes < rows.size


@subroutine
def _fetch_next_batch(array: Array, start: int) -> None:
    if start + BATCH <= array.size:
        prefetch(array, start, BATCH)


@subroutine
def _step(y: float, slack: float, penalty: float, sense: float, softness: float) -> tuple[float, float]:
    """u - y, and the second derivative of the augmented term in a."""
    curvature = penalty / (1 + penalty * softness)
    step = curvature * (slack - softness * y)
    inactive = sense * (y + step) < 0
    return (-y if inactive else step), (0.0 if inactive else curvature)


@subroutine
def _weights(mode: int, sides: Any, first: int, y: Array, sigma: float, work: Array, sums: Array) -> None:
    """The middle stage, for the constraints from `first` on whose multipliers are `y`."""
    count = y.size
    a, a1, a2, norms = work[RR], work[RD], work[DD], work[NORM]
    weight_r, weight_d = work[WEIGHT_R], work[WEIGHT_D]
    b, sense, softness = work[_RHS][:count], work[_SENSE][:count], work[_SOFTNESS][:count]
    _expand(sides[0], first, b)
    plain = mode <= GRADIENT and sides[1].size == sides[2].size == 1 and sides[1][0] == sides[2][0] == 0
    if not plain:
        _expand(sides[1], first, sense)
        _expand(sides[2], first, softness)
    s0 = s1 = s2 = s3 = s4 = s5 = 0.0
    if plain:  # The next branch for hard equalities alone, with one division in place of four.
        for k in range(count):
            slack = b[k] - a[k]
            scaled = slack / (norms[k] if norms[k] > 0 else 1.0)
            s2 += slack * slack
            s3 += slack * scaled
            s5 += y[k] * slack
            weight_r[k] = -2 * (y[k] + sigma * scaled)
        s0, s1, s5 = s5 + 0.5 * sigma * s3, sigma * s3, s5 + sigma * s3
    elif mode <= GRADIENT:
        for k in range(count):
            norm, slack, s = norms[k] if norms[k] > 0 else 1.0, b[k] - a[k], softness[k]
            step, _ = _step(y[k], slack, sigma / norm, sense[k], s)
            u, moved = y[k] + step, step * step * norm / sigma
            squared = 0.0 if sense[k] * slack < 0 else slack * slack
            s0 += u * (slack - 0.5 * s * u) - 0.5 * moved
            s1 += moved
            s2 += 0.0 if s > 0 else squared
            s3 += 0.0 if s > 0 else squared / norm
            s4 += 0.5 * squared / s if s > 0 else 0.0
            s5 += u * (slack - s * u)
            weight_r[k] = -2 * u
    else:
        for k in range(count):
            step, c = _step(y[k], b[k] - a[k], sigma / (norms[k] if norms[k] > 0 else 1.0), sense[k], softness[k])
            u = y[k] + step
            s0 -= u * a1[k]
            s1 += 0.5 * c * a1[k] * a1[k] - u * a2[k]
            s2 += c * a1[k] * a2[k]
            s3 += 0.5 * c * a2[k] * a2[k]
            weight_r[k] = 2 * c
            weight_d[k] = -2 * u
    if mode == UPDATE:
        for k in range(count):
            y[k] = -0.5 * weight_r[k]
    for position, value in enumerate((s0, s1, s2, s3, s4, s5)):
        sums[position] += value


@numeric_kernel
def row_weights(mode: int, sides: Any, y: Array, sigma: float, work: Array, sums: Array) -> None:
    """The middle stage alone, for problems that gather and scatter by other means."""
    _weights(mode, sides, y.size * 0, y, sigma, work, sums)


@numeric_kernel
def constraint_pass(
    mode: int,
    entries: tuple[Array, Array, Array, Array],
    sides: tuple[Array, Array, Array],
    y: Array,
    sigma: float,
    blocks: tuple[Array, Array, Array, Array],
    special: tuple[Array, int, Array],
    scratch: tuple[Array, Array, Array, Array],
    sums: Array,
) -> None:
    """One pass over the len(y) constraints of a piece.

    entries: (offsets, rows, columns, values); offsets is empty where each constraint has one entry.
    sides: (rhs, sense, softness). These and `values` have length 1 where they are constant.
    blocks: (R, D, G, H). For CURVATURE, H (n, 2) gains each row's rank-one curvature and -diag(A'u).
    special: (indices, index of y[0], table) of constraints with parts that the caller handles. Their rows
        RR to NORM of the table are added to the entries' own, and their weights are returned in it.
    scratch: (work, starts, values, products), the last two as long as the piece.
    """
    offsets, all_rows, all_columns, all_values = entries
    R, D, G, H = blocks
    indices, origin, table = special
    work, all_starts, value_buffer, product_buffer = scratch
    gather, scatter = mode < 0, mode >= 0  # Not literals, which would compile the panels twice.
    next_special, above = 0, indices.size
    while next_special < above:
        middle = (next_special + above) // 2
        next_special, above = (middle + 1, above) if indices[middle] < origin else (next_special, middle)
    for first in range(0, y.size, BATCH):
        count = min(BATCH, y.size - first)
        start, stop, starts = first, first + count, all_starts[:0]
        if offsets.size:
            # Clamped, so that offsets changed on disk after they were verified stay harmless.
            start = min(max(offsets[first] - offsets[0], 0), all_rows.size)
            starts = all_starts[: count + 1]
            for k in range(count + 1):
                starts[k] = min(max(offsets[first + k] - offsets[0], start), all_rows.size) - start
                if k:
                    starts[k] = max(starts[k], starts[k - 1])
            stop = start + starts[count]
        rows, columns = all_rows[start:stop], all_columns[start:stop]
        batch = (rows, columns, all_rows.size - start - _AHEAD if R.size > _CACHED else 0, _has_runs(rows))
        values, products = value_buffer[: rows.size], product_buffer[: rows.size]
        multipliers = y[first : first + count]
        _expand(all_values, start, values)
        # Each stage reads its array in a short burst, which the CPU's own prefetcher is too slow to follow.
        _fetch_next_batch(all_rows, stop)
        _fetch_next_batch(all_columns, stop)
        end_special = next_special
        while end_special < indices.size and indices[end_special] - origin < first + count:
            end_special += 1

        for quantity in range(NORM + 1):
            if not _NEEDS[mode] >> quantity & 1:
                continue
            if quantity == NORM:
                for entry in range(rows.size):
                    products[entry] = values[entry] * (1.0 if rows[entry] == columns[entry] else 0.5)
            else:
                for entry in range(rows.size):
                    products[entry] = 0.0
                _panels(batch, D if quantity == DD else R, R if quantity == RR else D, products, gather)
            if quantity == RD:
                _panels(batch, D, R, products, gather)
            _weigh(starts, values, products, work[quantity][:count])
            for s in range(next_special, end_special):
                work[quantity, indices[s] - origin - first] += table[quantity, s]

        _fetch_next_batch(y, first + count)
        _fetch_next_batch(sides[0], first + count)
        if mode == MEASURE:
            for k in range(count):
                multipliers[k] = 0.5 * work[RD, k]
        elif mode == ADJOINT:
            for k in range(count):
                work[WEIGHT_R, k] = sigma * multipliers[k]
        else:
            _weights(mode, sides, first, multipliers, sigma, work, sums)
        for s in range(next_special, end_special):
            table[WEIGHT_R, s] = work[WEIGHT_R, indices[s] - origin - first]
            table[WEIGHT_D, s] = work[WEIGHT_D, indices[s] - origin - first]
        next_special = end_special

        for weights in range(WEIGHT_R, WEIGHT_D + 1):
            if not _NEEDS[mode] >> weights & 1:
                continue
            _spread(starts, values, work[weights][:count], products)
            if mode != CURVATURE:
                _panels(batch, R if weights == WEIGHT_R else D, G, products, scatter)
                continue
            for entry in range(rows.size):
                on_diagonal = rows[entry] == columns[entry]
                if weights == WEIGHT_R:
                    products[entry] *= values[entry] * (4.0 if on_diagonal else 1.0)
                if on_diagonal:
                    H[index_at(rows, entry, H.shape[0] - 1), weights - WEIGHT_R] += products[entry]
                    products[entry] = 0.0
            if weights == WEIGHT_R:
                _panels(batch, D, G, products, scatter)
