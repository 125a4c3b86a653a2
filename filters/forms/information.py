"""Solving with information that may be singular, for `srif`, `bayes` and Friedland's second stage.

The information concerns states lo..n-1, and is kept about the current estimate: R dx = z. Once every state
is determined, z is zero between observations. Until then it holds what could not yet be applied, so a long
singular stretch loses nothing.

A `Triangle` is that system with its rank found. T has `rank` rows. Its column c stands for state pivots[c],
multiplied by the scale of that state. Two right-hand sides follow its last column.
"""

from __future__ import annotations

import math

from navfilter.filters.factors import reflect
from navfilter.filters.forms.base import Gaussian, Scalar, Triangle
from navfilter.filters.native import Matrix, Vector, kernel, local
from navfilter.filters.records import UNDETERMINED
from navfilter.filters.rows import clear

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
def exchange_columns(system: Triangle, a: int, b: int, size: int) -> None:
    """Exchange two columns of T, and their pivots."""
    for i in range(size):
        system.T[i, a], system.T[i, b] = system.T[i, b], system.T[i, a]
    system.pivots[a], system.pivots[b] = system.pivots[b], system.pivots[a]


@kernel
def find_rank(
    state: Gaussian, lo: int, first: Vector, second: Vector, most: int, pivoting: bool, system: Triangle
) -> None:
    """QR with column pivoting of the root in state.S, with two right-hand sides. Its rank is `most` at most."""
    T, size, limit = system.T, state.n - lo, BIAS_DETERMINED if lo > 0 else DETERMINED
    for c in range(size):
        system.pivots[c], system.scale[lo + c] = lo + c, 1.0
        T[c, size], T[c, size + 1] = first[lo + c], second[lo + c]
        for i in range(size):
            T[c, i] = state.S[lo + c, lo + i]
    system.rank, squares = most, local()
    for j in range(most if pivoting else 0):
        clear(squares, size)
        for i in range(j, size):
            for c in range(j, size):
                squares[c] += T[i, c] * T[i, c]
        if j == 0:  # scale the columns to length 1, so that units do not decide the rank
            for c in range(size):
                if squares[c] > 0.0:
                    system.scale[lo + c], squares[c] = math.sqrt(squares[c]), 1.0
                    for i in range(size):
                        T[i, c] /= system.scale[lo + c]
        longest = j
        for c in range(j, size):
            if squares[c] > squares[longest]:
                longest = c
        # A direction that was determined stays so, however much more has since been learnt of the others.
        known = lo == 0 and j < state.standing.rank and squares[longest] > 0.0
        if squares[longest] < limit * limit and not known:
            system.rank = j
            return
        exchange_columns(system, j, longest, size)
        reflect(T, j, size, size + 2)


@kernel
def forward(system: Triangle, vector: Vector, result: Vector) -> None:
    """Solve T' result = vector, for a vector indexed by state."""
    for c in range(system.rank):
        result[c] = vector[system.pivots[c]] / system.scale[system.pivots[c]]
    for c in range(system.rank):
        result[c] /= system.T[c, c]
        for later in range(c + 1, system.rank):
            result[later] -= result[c] * system.T[c, later]


@kernel
def backward(system: Triangle, column: int, lo: int, result: Vector) -> None:
    """Solve T result = that column of T, leaving zero in the states without a pivot."""
    T, solution = system.T, system.solution
    for i in range(lo, len(system.scale)):
        result[i] = 0.0
    for c in range(system.rank - 1, -1, -1):
        total = T[c, column]
        for later in range(c + 1, system.rank):
            total -= T[c, later] * solution[later]
        solution[c] = total / T[c, c]
        result[system.pivots[c]] = solution[c] / system.scale[system.pivots[c]]


@kernel
def basic_change(system: Triangle, state: Gaussian, lo: int, scalar: Scalar) -> None:
    """scalar.change for the second right-hand side, chosen so that the states without a pivot end at zero.

    The pivots change as observations come. Changes that merely left those states alone would pile up in the
    undetermined directions, until their rounding swamped the estimate.
    """
    size, T, x, correction = state.n - lo, system.T, state.x, scalar.correction
    for c in range(system.rank, size):
        free = system.pivots[c]
        for i in range(system.rank):
            T[i, size + 1] += T[i, c] * system.scale[free] * (x[free] + correction[free])
    backward(system, size + 1, lo, scalar.change)
    for c in range(system.rank, size):
        free = system.pivots[c]
        scalar.change[free] = -(x[free] + correction[free])


@kernel
def covariance_rows(system: Triangle, W: Matrix) -> None:
    """The first `rank` rows of W, with W' W = P, or a generalised inverse of singular information."""
    rank, T, unit = system.rank, system.T, local()
    for c in range(rank):
        clear(W[c], len(system.scale))
    for row in range(rank):  # a row of T^-1 is one state's share of every column
        clear(unit, rank)
        unit[row] = 1.0
        state = system.pivots[row]
        for c in range(row, rank):
            share = unit[c] / T[c, c]
            W[c, state] = share / system.scale[state]
            for later in range(c + 1, rank):
                unit[later] -= share * T[c, later]


@kernel
def mark_undetermined(system: Triangle, lo: int, P: Matrix) -> int:
    """Give an infinite variance to every state that takes part in an undetermined direction. Returns the marks."""
    size, pivots = len(system.scale) - lo, system.pivots
    for column in range(system.rank, size):
        P[pivots[column], pivots[column]] = math.inf
        backward(system, column, lo, local())
        for c in range(system.rank):
            if abs(system.solution[c]) > 1e-8:
                P[pivots[c], pivots[c]] = math.inf
    return UNDETERMINED if system.rank < size else 0


@kernel
def _first_seen(R: Matrix, h: Vector, n: int) -> bool:
    """Whether h observes a state that the root says nothing of. The rank then grows, with no need of a test."""
    found = False
    for j in range(n):
        new = h[j] != 0.0
        for i in range(j + 1):
            new &= R[i, j] == 0.0
        found |= new
    return found


@kernel
def absorb_root(state: Gaussian, lo: int, h: Vector, r: float, scalar: Scalar, system: Triangle) -> None:
    """Fold the row h with variance r into the root by Householder reflections (Bierman V.2).

    The right-hand side is carried for an innovation of 1, and so solves to the gain. Destroys h.
    """
    n, R, z, unit, standing = state.n, state.S, state.s, local(), state.standing
    before, singular = standing.rank - lo, standing.rank < n
    if singular and lo == 0 and _first_seen(R, h, n):
        standing.rank += 1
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
        z[j] += unit[j] * scalar.innovation
    find_rank(state, lo, unit, z, min(before + 1, n - lo), singular, system)
    backward(system, n - lo, lo, scalar.gain)
    scalar.alpha = 1.0 / (rest * rest)
    if singular:
        basic_change(system, state, lo, scalar)
        standing.rank = max(standing.rank, lo + system.rank)
        # Near the limit of rank a prediction is unreliable, but what the reflections leave over is exact.
        scalar.innovation += rest_z / rest if rest != 0.0 else 0.0
    for j in range(lo, n):
        if standing.rank == n:
            z[j] = 0.0
        else:
            for i in range(j, n):
                z[j] -= R[j, i] * scalar.change[i]
