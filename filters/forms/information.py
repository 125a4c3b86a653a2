"""Solving with information that may be singular, for `srif`, `bayes` and Friedland's second stage.

The information concerns states lo..n-1, and is kept about the current estimate: R dx = z. Once every state
is determined, z is zero between observations. Until then it holds what could not yet be applied, so a long
singular stretch loses nothing.

A *revealed* system is a triangle in w.T of w.now.rank rows. Its column c stands for state w.pivots[c],
multiplied by w.scale of that state. Two right-hand sides follow its last column.
"""

from __future__ import annotations

import math

from navfilter.filters.kernels.factors import add_scaled, clear, dot, gram_schmidt, reflect
from navfilter.filters.kernels.records import BLIND
from navfilter.filters.kernels.work import Work
from navfilter.filters.native import Matrix, Vector, kernel

# A direction is determined once its share of the scaled root passes this. Nearer to rounding, the
# estimate would be so large that the later corrections could not cancel it.
DETERMINED = 1e-10
# A long series of biases passes through every degree of dependence, so Friedland's stage waits longer.
BIAS_DETERMINED = 1e-8


@kernel
def root_from_factors(U: Matrix, d: Vector, lo: int, n: int, R: Matrix) -> None:
    """R = diag(d)^-1/2 U^-1 over states lo..n-1. An infinite d gives a row of zeros."""
    for i in range(lo, n):
        for j in range(lo, n):
            total = 1.0 / math.sqrt(d[i]) if i == j else 0.0
            for c in range(i, j):
                total -= R[i, c] * U[j, c]
            R[i, j] = total


@kernel
def exchange_columns(w: Work, a: int, b: int, size: int) -> None:
    for i in range(size):
        w.T[i, a], w.T[i, b] = w.T[i, b], w.T[i, a]
    w.pivots[a], w.pivots[b] = w.pivots[b], w.pivots[a]


@kernel
def reveal(w: Work, R: Matrix, lo: int, first: Vector, second: Vector, most: int, pivoting: bool) -> None:
    """Reveal the root R, with two right-hand sides. Its rank is known to be `most` at most."""
    T, size, limit = w.T, w.n - lo, BIAS_DETERMINED if lo > 0 else DETERMINED
    for c in range(size):
        w.pivots[c], w.scale[lo + c] = lo + c, 1.0
        T[c, size], T[c, size + 1] = first[lo + c], second[lo + c]
        for i in range(size):
            T[c, i] = R[lo + c, lo + i]
    w.now.rank = most
    if not pivoting:
        return
    for j in range(most):
        clear(w.b, size)
        for i in range(j, size):
            for c in range(j, size):
                w.b[c] += T[i, c] * T[i, c]
        if j == 0:  # scale the columns to length 1, so that units do not decide the rank
            for c in range(size):
                if w.b[c] > 0.0:
                    w.scale[lo + c], w.b[c] = math.sqrt(w.b[c]), 1.0
                    for i in range(size):
                        T[i, c] /= w.scale[lo + c]
        longest = j
        for c in range(j, size):
            if w.b[c] > w.b[longest]:
                longest = c
        if w.b[longest] < limit * limit:
            w.now.rank = j
            return
        exchange_columns(w, j, longest, size)
        reflect(T, j, size, size + 2, w.b)


@kernel
def forward(w: Work, vector: Vector, result: Vector) -> None:
    """Solve T' result = vector, for a vector indexed by state."""
    rank = w.now.rank
    for c in range(rank):
        result[c] = vector[w.pivots[c]] / w.scale[w.pivots[c]]
    for c in range(rank):
        result[c] /= w.T[c, c]
        for later in range(c + 1, rank):
            result[later] -= result[c] * w.T[c, later]


@kernel
def backward(w: Work, column: int, lo: int, result: Vector) -> None:
    """Solve T result = that column of T, leaving zero in the states without a pivot. Uses w.b."""
    for i in range(lo, w.n):
        result[i] = 0.0
    for c in range(w.now.rank - 1, -1, -1):
        total = w.T[c, column]
        for later in range(c + 1, w.now.rank):
            total -= w.T[c, later] * w.b[later]
        w.b[c] = total / w.T[c, c]
        result[w.pivots[c]] = w.b[c] / w.scale[w.pivots[c]]


@kernel
def basic_step(w: Work, lo: int) -> None:
    """w.step for the second right-hand side, chosen so that the states without a pivot end at zero.

    The pivots change as observations come. Steps that merely left those states alone would pile up in the
    undetermined directions, until their rounding swamped the estimate.
    """
    size, correction = w.n - lo, w.corrections[w.now.k]
    for c in range(w.now.rank, size):
        state = w.pivots[c]
        for i in range(w.now.rank):
            w.T[i, size + 1] += w.T[i, c] * w.scale[state] * (w.x[state] + correction[state])
    backward(w, size + 1, lo, w.step)
    for c in range(w.now.rank, size):
        w.step[w.pivots[c]] = -(w.x[w.pivots[c]] + correction[w.pivots[c]])


@kernel
def spread(w: Work, h: Vector) -> float:
    """h P h' for the revealed system."""
    forward(w, h, w.b)
    return dot(w.b, w.b, w.now.rank)


@kernel
def covariance_rows(w: Work, W: Matrix) -> None:
    """The first w.now.rank rows of W, with W' W = P, or a generalised inverse of singular information."""
    rank = w.now.rank
    for c in range(rank):
        clear(W[c], w.n)
    for row in range(rank):  # a row of T^-1 is one state's share of every column
        clear(w.b, rank)
        w.b[row] = 1.0
        state = w.pivots[row]
        for c in range(row, rank):
            share = w.b[c] / w.T[c, c]
            W[c, state] = share / w.scale[state]
            for later in range(c + 1, rank):
                w.b[later] -= share * w.T[c, later]


@kernel
def mark_undetermined(w: Work, lo: int, P: Matrix) -> None:
    """Give an infinite variance to every state that takes part in an undetermined direction."""
    for column in range(w.now.rank, w.n - lo):
        w.now.marks |= BLIND
        P[w.pivots[column], w.pivots[column]] = math.inf
        backward(w, column, lo, w.a)
        for c in range(w.now.rank):
            if abs(w.b[c]) > 1e-8:
                P[w.pivots[c], w.pivots[c]] = math.inf


@kernel
def factor_rows(w: Work) -> None:
    """w.U and w.d from the n rows of w.W."""
    for c in range(w.n):
        w.weights[c] = 1.0
    gram_schmidt(w.W, w.weights, w.n, w.U, w.d, w.n)


@kernel
def absorb_root(w: Work, lo: int, h: Vector, r: float) -> None:
    """Fold a scalar observation into the root in w.S and w.s by Householder reflections (Bierman V.2).

    The right-hand side is carried for an innovation of 1, and so solves to the gain. Destroys h.
    """
    n, R, z, unit = w.n, w.S, w.s, w.weights
    before = w.head.rank - lo
    blind = w.head.rank < n
    rest = 1.0 / math.sqrt(r)
    for j in range(lo, n):
        h[j] *= rest
    rest_z = 0.0
    for j in range(lo, n):
        unit[j] = 0.0
        if h[j] != 0.0:  # the reflection of two rows is [[c, s], [s, -c]]
            length = math.hypot(R[j, j], h[j])
            c, s = R[j, j] / length, h[j] / length
            for i in range(j, n):
                R[j, i], h[i] = c * R[j, i] + s * h[i], s * R[j, i] - c * h[i]
            z[j], rest_z = c * z[j] + s * rest_z, s * z[j] - c * rest_z
            unit[j], rest = s * rest, -c * rest
        z[j] += unit[j] * w.now.innovation
    reveal(w, R, lo, unit, z, min(before + 1, n - lo), blind)
    backward(w, n - lo, lo, w.gain)
    w.now.alpha = 1.0 / (rest * rest)
    if blind:
        basic_step(w, lo)
        w.head.rank += w.now.rank > before
        # Near the limit of rank a prediction is unreliable, but what the reflections leave over is exact.
        w.now.innovation += rest_z / rest if rest != 0.0 else 0.0
    for j in range(lo, n):
        if w.head.rank == n:
            z[j] = 0.0
        else:
            for i in range(j, n):
                z[j] -= R[j, i] * w.step[i]


@kernel
def through_inverse(w: Work, row: Vector, result: Vector) -> None:
    """result = row F^-1 over the moving states, with F^-1 in w.A, and the row itself over the biases."""
    clear(result, w.moving)
    for i in range(w.moving):
        add_scaled(result, row[i], w.A[i], w.moving)
    for i in range(w.moving, w.n):
        result[i] = row[i]
