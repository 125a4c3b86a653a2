"""The products of large dense matrices, in blocks that stay in registers.

Every entry is summed in the order of a plain loop, so the result does not depend on the block or the processor.
"""

from __future__ import annotations

from navfilter.filters.native import Matrix, inline, kernel
from navfilter.filters.native.wide import LANES, wide_load, wide_store, wide_zero

ROWS = 4  # of a block, which has LANES columns


@inline
def _block(A: Matrix, B: Matrix, count: int, i: int, j: int, C: Matrix) -> None:
    p = q = r = s = wide_zero()
    for c in range(count):
        row = wide_load(B[c], j)
        p = p + A[c, i] * row
        q = q + A[c, i + 1] * row
        r = r + A[c, i + 2] * row
        s = s + A[c, i + 3] * row
    wide_store(C[i], j, p)
    wide_store(C[i + 1], j, q)
    wide_store(C[i + 2], j, r)
    wide_store(C[i + 3], j, s)


@kernel
def transposed_product(A: Matrix, B: Matrix, count: int, n: int, lower: bool, C: Matrix) -> None:
    """C = A' B, over `count` rows and n >= LANES columns. With `lower`, C above its diagonal is left undefined.

    The last block of a row or a column overlaps the one before it, and writes the same numbers again.
    """
    for left in range(0, n, LANES):
        for top in range(left if lower else 0, n, ROWS):
            _block(A, B, count, min(top, n - ROWS), min(left, n - LANES), C)
