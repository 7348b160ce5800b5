"""The Schur complement of an interior-point step, from sparse constraints."""

from streamsdp._jit import numeric_kernel
from streamsdp._types import Array


@numeric_kernel
def schur_complement(
    matrix: tuple[Array, Array, Array],
    pattern: tuple[Array, Array, Array],
    blocks: tuple[Array, Array, Array],
    X: Array,
    W: Array,
    scratch: tuple[Array, Array],
    out: Array,
) -> None:
    """out[j, i] = <A_i, X A_j W> for i <= j, where X and W are flat block-diagonal matrices.

    matrix: the A_i as CSR rows (offsets, slots, values), with both triangles; a slot is a place in the pattern.
    pattern: the (block, row, column) of each place that any A_i uses, sorted.
    blocks: each block's size, its start in X and W, and its first slot.
    scratch: as long as the pattern, and as the largest block.
    """
    offsets, slots, values = matrix
    block_of, row_of, column_of = pattern
    sizes, starts, first_slots = blocks
    product, row_times_W = scratch
    for j in range(offsets.size - 1):
        for slot in range(product.size):
            product[slot] = 0.0
        entry = offsets[j]
        while entry < offsets[j + 1]:  # One row of A_j at a time.
            block, row = block_of[slots[entry]], row_of[slots[entry]]
            size, start = sizes[block], starts[block]
            for column in range(size):
                row_times_W[column] = 0.0
            while entry < offsets[j + 1] and block_of[slots[entry]] == block and row_of[slots[entry]] == row:
                source = W[start + column_of[slots[entry]] * size :]
                for column in range(size):
                    row_times_W[column] += values[entry] * source[column]
                entry += 1
            row_of_X = X[start + row * size :]
            for slot in range(first_slots[block], first_slots[block + 1]):
                product[slot] += row_of_X[row_of[slot]] * row_times_W[column_of[slot]]
        for i in range(j + 1):
            inner = 0.0
            for entry in range(offsets[i], offsets[i + 1]):
                inner += values[entry] * product[slots[entry]]
            out[j, i] = inner
