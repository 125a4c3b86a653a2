"""Operations on triangular factors, shared by the forms and the smoothers.

A factor is stored with its columns as rows, so that inner loops run along memory: U[j] is column j of U, and
P = sum over j of d[j] U[j]' U[j].
"""

from __future__ import annotations

import math

from navfilter.filters.native import Matrix, Square, StateVector, Struct, Vector, inline, kernel, local
from navfilter.filters.rows import (
    LONG,
    add_scaled,
    clear,
    combine,
    copy_matrix,
    copy_vector,
    swap_rows,
)


class Factors(Struct):
    """P = U diag(d) U', with U unit upper triangular. An infinite d is a state with no prior."""

    U: Square
    d: StateVector


@inline
def orthogonalise(W: Matrix, weights: Vector, count: int, j: int, floor: float, u: Vector) -> float:
    """One step of weighted Gram-Schmidt on P = sum of weights[c] W[c]' W[c] (Bierman VI.4).

    Takes component j out of components 0..j-1 of the `count` rows of W. Writes u[0..j], which is column
    j of U, and returns d[j]. A variance of `floor` or less counts as zero.
    """
    column = local()
    clear(column, j + 1)
    if j >= LONG:
        factors = local()
        for c in range(count):
            factors[c] = weights[c] * W[c, j]
        combine(column, factors, W, 0, count, j + 1)
    else:
        for c in range(count):
            if W[c, j] != 0.0:
                add_scaled(column, weights[c] * W[c, j], W[c], j + 1)
    d = column[j]
    inverse = 0.0 if d <= floor else 1.0 / d
    for i in range(j):
        column[i] *= inverse
    for c in range(count):
        if W[c, j] != 0.0:
            add_scaled(W[c], -W[c, j], column, j)
    copy_vector(column, u, j)
    u[j] = 1.0
    return 0.0 if d <= floor else float(d)


@kernel
def gram_schmidt(W: Matrix, weights: Vector, count: int, U: Matrix, d: Vector, n: int) -> None:
    """The U-D factors of sum of weights[c] W[c]' W[c]. Destroys W."""
    for j in range(n - 1, -1, -1):
        d[j] = orthogonalise(W, weights, count, j, 1e-300, U[j])
        for i in range(j + 1, n):
            U[j, i] = 0.0


@kernel
def factor_rows(W: Matrix, n: int, factors: Factors) -> None:
    """The U-D factors of W' W, over n rows. Destroys W."""
    weights = local()
    for c in range(n):
        weights[c] = 1.0
    gram_schmidt(W, weights, n, factors.U, factors.d, n)


@kernel
def rank_one(U: Matrix, d: Vector, n: int, c: float, a: Vector) -> None:
    """Agee and Turner's update of the factors for P + c a' a, c >= 0 (Bierman III.5). Destroys a."""
    for j in range(n - 1, -1, -1):
        s = a[j]
        grown = d[j] + c * s * s
        if s == 0.0 or grown <= 1e-300:
            continue
        kept, b = d[j] / grown, c * s / grown
        for i in range(j):
            before = a[i]
            a[i] -= s * U[j, i]
            # The same number two ways: the first is the accurate one where the update swamps d[j].
            U[j, i] = kept * U[j, i] + b * before if kept < 0.25 else U[j, i] + b * a[i]
        d[j] = grown
        c *= kept


@inline
def expand(U: Matrix, d: Vector, n: int, P: Matrix) -> None:
    """P = U diag(d) U', exactly symmetric."""
    row, factors = local(), local()
    for i in range(n):
        clear(row, i + 1)
        if i >= LONG:
            for j in range(i, n):
                factors[j] = d[j] * U[j, i]
            combine(row, factors, U, i, n, i + 1)
        else:
            for j in range(i, n):
                add_scaled(row, d[j] * U[j, i], U[j], i + 1)
        for k in range(i + 1):
            P[i, k] = P[k, i] = row[k]


@kernel
def gram(W: Matrix, count: int, n: int, P: Matrix) -> None:
    """P = W' W over `count` rows, exactly symmetric."""
    for i in range(n):
        clear(P[i], i + 1)
        for c in range(count):
            if W[c, i] != 0.0:
                add_scaled(P[i], W[c, i], W[c], i + 1)
        for k in range(i):
            P[k, i] = P[i, k]


@kernel
def decompose(P: Matrix, n: int, U: Matrix, d: Vector) -> None:
    """The U-D factors of P (Bierman III.3). A pivot lost in rounding, or negative, becomes zero."""
    copy_matrix(P, U, n)
    for j in range(n - 1, -1, -1):
        d[j] = U[j, j] if U[j, j] > 4e-16 * abs(P[j, j]) else 0.0
        for i in range(j - 1, -1, -1):
            u = U[j, i] / d[j] if d[j] > 0.0 else 0.0
            add_scaled(U[i], -u, U[j], i + 1)
            U[j, i] = u
        U[j, j] = 1.0
        for i in range(j + 1, n):
            U[j, i] = 0.0


@kernel
def reflect(W: Matrix, j: int, count: int, width: int) -> None:
    """The Householder reflection of rows j..count-1 that clears column j below row j (Bierman IV.2).

    The largest entry is swapped up first, which keeps the digits of small rows beside large ones.
    """
    largest, below, work = j, 0.0, local()
    for i in range(j + 1, count):
        if abs(W[i, j]) > abs(W[largest, j]):
            largest = i
    swap_rows(W, j, largest, width)
    for i in range(j + 1, count):
        below += W[i, j] * W[i, j]
    if below == 0.0 or W[j, j] * W[j, j] < 1e-300:  # what is left has underflowed, or is about to
        for i in range(j + 1, count):
            W[i, j] = 0.0
        return
    pivot = -math.copysign(math.sqrt(W[j, j] * W[j, j] + below), W[j, j])
    W[j, j] -= pivot
    beta = 1.0 / (pivot * W[j, j])
    for c in range(j + 1, width):
        work[c] = 0.0
    for i in range(j, count):
        if W[i, j] != 0.0:
            for c in range(j + 1, width):
                work[c] += W[i, j] * W[i, c]
    for i in range(j, count):
        if W[i, j] != 0.0:
            factor = beta * W[i, j]
            for c in range(j + 1, width):
                W[i, c] += factor * work[c]
        W[i, j] = 0.0
    W[j, j] = pivot


@kernel
def triangularise(W: Matrix, count: int, columns: int, width: int) -> None:
    """Make the first `columns` of W upper triangular by reflections, carrying the rest along."""
    for j in range(columns):
        reflect(W, j, count, width)


@kernel
def invert(F: Matrix, n: int, inverse: Matrix, work: Matrix) -> bool:
    """Gauss-Jordan elimination with row pivoting. False if F is singular."""
    for i in range(n):
        for j in range(n):
            work[i, j] = F[i, j]
            work[i, n + j] = 1.0 if i == j else 0.0
    for j in range(n):
        largest = j
        for i in range(j + 1, n):
            if abs(work[i, j]) > abs(work[largest, j]):
                largest = i
        swap_rows(work, j, largest, 2 * n)
        if work[j, j] == 0.0:
            return False
        for i in range(n):
            if i != j and work[i, j] != 0.0:
                add_scaled(work[i], -work[i, j] / work[j, j], work[j], 2 * n)
    for i in range(n):
        for j in range(n):
            inverse[i, j] = work[i, n + j] / work[i, i]
    return True
