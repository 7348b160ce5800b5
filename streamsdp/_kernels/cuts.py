"""Local search on sign vectors."""

from streamsdp._jit import numeric_kernel
from streamsdp._kernels.simd import at, index_at
from streamsdp._types import Array


@numeric_kernel
def flip_signs(first_row: int, matrix: tuple[Array, Array, Array], signs: Array, sideways: bool) -> float:
    """For each row in turn, and each column x of the int8 array `signs`, flip x[row] if that lowers x'Cx.

    With `sideways`, flips that change nothing are made too: they lead off plateaus. Returns the decrease.
    """
    offsets, columns, values = matrix
    value_step, last, base = int(values.size > 1), signs.shape[0] - 1, at(offsets, 0)
    width, decrease = signs.shape[1], 0.0
    for local in range(offsets.size - 1):
        for trial in range(width):
            pull = 0.0
            for entry in range(at(offsets, local) - base, at(offsets, local + 1) - base):
                pull += at(values, entry * value_step) * at(signs, index_at(columns, entry, last) * width + trial)
            gain = pull * signs[first_row + local, trial]
            if gain > 0 or (sideways and gain == 0):
                signs[first_row + local, trial] *= -1
                decrease += 4 * gain
    return decrease
