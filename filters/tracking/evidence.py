"""What readings say about a position, as a quadratic cost, and the algebra that the movement test does on it.

Readings y = h'x + noise give E = sum of (h, y)(h, y)' / variance = [[N, b], [b', c]]. The cost of a position x
is x'N x - 2 b'x + c. Such matrices add up, and need no inverse where the readings leave a direction open.
With a axes, E is the leading (a + 1) by (a + 1) part of its array.
"""

from __future__ import annotations

from navfilter.filters.native import Matrix, Vector, kernel
from navfilter.filters.rows import dot

OPEN = 1e-9  # a pivot under this share of its first value belongs to a direction that was not observed


@kernel
def assign(target: Matrix, keep: float, factor: float, source: Matrix, size: int) -> None:
    """target = keep target + factor source."""
    for i in range(size):
        for j in range(size):
            target[i, j] = (keep * target[i, j] if keep != 0.0 else 0.0) + factor * source[i, j]


@kernel
def erase(target: Matrix, size: int) -> None:
    """target = 0."""
    for i in range(size):
        for j in range(size):
            target[i, j] = 0.0


@kernel
def cost(E: Matrix, x: Vector, axes: int) -> float:
    """x'N x - 2 b'x + c."""
    total = E[axes, axes]
    for i in range(axes):
        total -= 2.0 * E[i, axes] * x[i]
        for j in range(axes):
            total += x[i] * E[i, j] * x[j]
    return float(total)


@kernel
def move_origin(E: Matrix, d: Vector, axes: int) -> None:
    """Count positions from d: c becomes the cost of d, and b becomes b - N d."""
    E[axes, axes] = cost(E, d, axes)
    for i in range(axes):
        E[i, axes] = E[axes, i] = E[i, axes] - dot(E[i], d, axes)


@kernel
def _reduce(M: Matrix, k: int, pivot: float, size: int) -> None:
    """One step of Gauss-Jordan elimination, on all but row and column k."""
    for i in range(size):
        if i != k:
            ratio = M[i, k] / pivot
            for j in range(size):
                if j != k:
                    M[i, j] -= ratio * M[k, j]


@kernel
def loosen(E: Matrix, variances: Vector, axes: int) -> None:
    """Allow for a random step with these variances v, by axis: E -= e e' / (E[k, k] + 1 / v), for column e."""
    for k in range(axes):
        if variances[k] > 0.0:
            pivot = E[k, k] + 1.0 / variances[k]
            _reduce(E, k, pivot, axes + 1)
            for i in range(axes + 1):
                E[i, k] = E[k, i] = E[i, k] / (variances[k] * pivot)


@kernel
def diagonal(M: Matrix, scales: Vector, axes: int) -> None:
    """Keep the diagonal of N, by which `solve_for` tells a small pivot from rounding error."""
    for k in range(axes):
        scales[k] = M[k, k]


@kernel
def solve_for(M: Matrix, first: int, count: int, size: int, scales: Vector) -> int:
    """Take `count` unknowns out of M, from `first` on, at their best values. Returns how many were determined.

    The other rows and columns are then the evidence about the other unknowns, and the last entry is the least
    cost. Once every unknown is out, the last column holds their values. `scales` is from `diagonal`.
    """
    rank = 0
    for k in range(first, first + count):
        pivot = M[k, k]
        determined = pivot > OPEN * scales[k - first] and pivot > 0.0
        if determined:
            _reduce(M, k, pivot, size)
            rank += 1
        for j in range(size):
            M[k, j] = M[k, j] / pivot if determined else 0.0
            M[j, k] = 0.0
    return rank


@kernel
def add_shifted(M: Matrix, E: Matrix, f: float, axes: int) -> None:
    """Add evidence about x + f d to M, whose unknowns are the position x and then a displacement d."""
    last = 2 * axes
    for i in range(axes):
        for j in range(axes):
            M[i, j] += E[i, j]
            M[i, axes + j] += f * E[i, j]
            M[axes + i, j] += f * E[i, j]
            M[axes + i, axes + j] += f * f * E[i, j]
        M[i, last] = M[last, i] = M[i, last] + E[i, axes]
        M[axes + i, last] = M[last, axes + i] = M[axes + i, last] + f * E[i, axes]
    M[last, last] += E[axes, axes]


@kernel
def extract(M: Matrix, first: int, E: Matrix, axes: int) -> None:
    """E = the evidence in such an M about x (`first` is 0) or about d (`first` is `axes`)."""
    for i in range(axes + 1):
        for j in range(axes + 1):
            E[i, j] = M[first + i if i < axes else 2 * axes, first + j if j < axes else 2 * axes]
