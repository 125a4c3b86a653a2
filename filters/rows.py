"""Arithmetic on vectors and on the rows of matrices, for compiled code. Each sum is made in a fixed order."""

from __future__ import annotations

from navfilter.filters.native import Matrix, Vector, inline, kernel
from navfilter.filters.native.wide import (
    Wide,
    is_quad,
    quad_load,
    wide_of,
    wide_store,
)

LONG = 8  # the length of row from which `combine` pays


@inline
def copy_vector(source: Vector, target: Vector, n: int) -> None:
    """target = source, for the first n entries."""
    if is_quad(n):
        wide_store(target, 0, quad_load(source, 0))
        return
    for i in range(n):
        target[i] = source[i]


@inline
def copy_matrix(source: Matrix, target: Matrix, n: int) -> None:
    """target = source, for the leading n by n entries."""
    for i in range(n):
        copy_vector(source[i], target[i], n)


@inline
def clear(target: Vector, n: int) -> None:
    """target = 0, for the first n entries."""
    for i in range(n):
        target[i] = 0.0


@inline
def dot(a: Vector, b: Vector, n: int) -> float:
    """a' b, over the first n entries."""
    total = -0.0  # which, unlike 0.0, the compiler may drop from the first sum
    for i in range(n):
        total += a[i] * b[i]
    return total


@inline
def scale(source: Vector, factor: float, target: Vector, n: int) -> None:
    """target = factor source, for the first n entries."""
    if is_quad(n):
        wide_store(target, 0, quad_load(source, 0) * factor)
        return
    for i in range(n):
        target[i] = source[i] * factor


@inline
def add_scaled(target: Vector, factor: float, source: Vector, n: int) -> None:
    """target += factor source, for the first n entries."""
    if is_quad(n):
        wide_store(target, 0, quad_load(target, 0) + factor * quad_load(source, 0))
        return
    for i in range(n):
        target[i] += factor * source[i]


@kernel
def combine(target: Vector, factors: Vector, rows: Matrix, start: int, stop: int, n: int) -> None:
    """`add_scaled` for each of rows start..stop-1 in turn. Four to a pass spares long rows most stores."""
    rest = stop - (stop - start) % 4
    for c in range(start, rest, 4):
        p, q, r, s = factors[c], factors[c + 1], factors[c + 2], factors[c + 3]
        if p != 0.0 or q != 0.0 or r != 0.0 or s != 0.0:
            for i in range(n):
                target[i] = (
                    target[i] + p * rows[c, i] + q * rows[c + 1, i] + r * rows[c + 2, i] + s * rows[c + 3, i]
                )
    for c in range(rest, stop):
        add_scaled(target, factors[c], rows[c], n)


@inline
def quad_column(A: Matrix, j: int) -> Wide:
    """Column j of a matrix of four rows."""
    return wide_of((A[0, j], A[1, j], A[2, j], A[3, j]))


@inline
def transpose(source: Matrix, target: Matrix, n: int) -> None:
    """target = source', for the leading n by n entries."""
    for i in range(n):
        for j in range(n):
            target[j, i] = source[i, j]


@kernel
def swap_rows(W: Matrix, i: int, j: int, width: int) -> None:
    """Exchange rows i and j."""
    for c in range(width):
        W[i, c], W[j, c] = W[j, c], W[i, c]
