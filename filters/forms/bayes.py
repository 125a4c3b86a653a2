"""The Bayes filter: the normal matrix N = P^-1 in S, with its right-hand side in s (Krakiwsky 4.1).

Forming N squares the condition number. An epoch is marked when N has become singular in rounding.
"""

from __future__ import annotations

import math

from navfilter.filters.factors import (
    Factors,
    add_scaled,
    clear,
    copy_vector,
    dot,
    factor_rows,
    gram,
    invert,
    swap_rows,
    triangularise,
)
from navfilter.filters.forms import information
from navfilter.filters.forms.base import Gaussian, Scalar, Scratch, Triangle
from navfilter.filters.motion.step import Step
from navfilter.filters.native import StateRows, Vector, kernel, local, routine
from navfilter.filters.records import INACCURATE, ROOTED, SINGULAR

ROUNDING = 1e-14  # a pivot of the scaled N below this is noise
FOUR_DIGITS = 1e-12  # and below this it has fewer than four digits


@routine
def load(state: Gaussian, factors: Factors, scratch: Scratch) -> None:
    """N = U^-T diag(d)^-1 U^-1."""
    information.root_from_factors(factors.U, factors.d, 0, state.n, scratch.A)
    gram(scratch.A, state.n, state.n, state.S)
    clear(state.s, state.n)


@kernel
def _cholesky(state: Gaussian, most: int, system: Triangle) -> int:
    """Cholesky's factorisation with pivoting, of N scaled to a unit diagonal. Returns the marks."""
    n, N, T, scale = state.n, state.S, system.T, system.scale
    for i in range(n):
        system.pivots[i], scale[i] = i, math.sqrt(N[i, i]) if N[i, i] > 0.0 else 1.0
    for i in range(n):
        for j in range(n):
            T[i, j] = N[i, j] / (scale[i] * scale[j])
    system.rank = marks = 0
    for j in range(most):
        largest = j
        for c in range(j, n):
            if T[c, c] > T[largest, largest]:
                largest = c
        if T[largest, largest] < FOUR_DIGITS and state.standing.rank == n:
            marks = INACCURATE
        if T[largest, largest] < ROUNDING:
            break
        swap_rows(T, j, largest, n)
        information.exchange_columns(system, j, largest, n)
        root = math.sqrt(T[j, j])
        for c in range(n):
            T[j, c] = T[j, c] / root if c >= j else 0.0
        for i in range(j + 1, n):
            add_scaled(T[i], -T[j, i], T[j], n)
        system.rank = j + 1
    return marks


@kernel
def _invert(state: Gaussian, scratch: Scratch) -> int:
    """n rows of scratch.W with W' W = P. Returns the marks."""
    marks = _cholesky(state, state.standing.rank, scratch.triangle)
    for c in range(state.n):
        clear(scratch.W[c], state.n)
    information.covariance_rows(scratch.triangle, scratch.W)
    return marks


@routine
def factor(state: Gaussian, factors: Factors, scratch: Scratch) -> int:
    """The U-D factors of N^-1."""
    marks = _invert(state, scratch)
    factor_rows(scratch.W, state.n, factors)
    return marks


@routine
def trace(state: Gaussian, factors: Factors, scratch: Scratch) -> int:
    """The smoother is given Cholesky's root, which serves whether or not N is singular."""
    n, W, system, z = state.n, scratch.W, scratch.triangle, local()
    marks = _cholesky(state, state.standing.rank, system)
    information.forward(system, state.s, z)
    for i in range(n):
        clear(W[i], n + 1)
    for i in range(system.rank):
        W[i, n] = z[i]
        for c in range(i, n):
            W[i, system.pivots[c]] = system.T[i, c] * system.scale[system.pivots[c]]
    triangularise(W, n, n, n + 1)
    for i in range(n):
        copy_vector(W[i], factors.U[i], n)
        factors.d[i] = W[i, n]
    return marks | ROOTED


@routine
def covariance(state: Gaussian, P: StateRows, scratch: Scratch) -> int:
    """P = N^-1."""
    marks = _invert(state, scratch)
    gram(scratch.W, scratch.triangle.rank, state.n, P)
    return marks | information.mark_undetermined(scratch.triangle, 0, P)


@routine
def absorb(state: Gaussian, scalar: Scalar, scratch: Scratch) -> int:
    """N <- N + h' h / r, and K = N^-1 h' / r."""
    n, N, h, r, standing = state.n, state.S, scalar.h, scalar.r, state.standing
    system, row, z = scratch.triangle, local(), local()
    marks = _cholesky(state, standing.rank, system)
    before = system.rank
    information.forward(system, h, row)
    scalar.alpha = r + dot(row, row, before)
    for i in range(n):
        for j in range(n):
            N[i, j] += h[i] * h[j] / r
        state.s[i] += h[i] * scalar.innovation / r
    marks |= _cholesky(state, min(standing.rank + 1, n), system)
    information.forward(system, h, row)
    information.forward(system, state.s, z)
    for c in range(system.rank):
        system.T[c, n], system.T[c, n + 1] = row[c] / r, z[c]
    information.backward(system, n, 0, scalar.gain)
    information.basic_change(system, state, 0, scalar)
    if system.rank > before:
        scalar.alpha = math.inf
    standing.rank = max(standing.rank, system.rank)
    for i in range(n):
        state.s[i] = 0.0 if standing.rank == n else state.s[i] - dot(N[i], scalar.change, n)
    return marks


@kernel
def _eliminate(state: Gaussian, column: Vector, pivot: float) -> None:
    """Remove an unknown, given its column of the normal equations with its right-hand side at the end."""
    for i in range(state.n):
        for j in range(state.n):
            state.S[i, j] -= column[i] * column[j] / pivot
        state.s[i] -= column[i] * column[state.n] / pivot


@routine
def propagate(state: Gaussian, step: Step, scratch: Scratch) -> int:
    """N <- F^-T N F^-1, and then each noise and each old coloured bias is eliminated."""
    n, N, T, a, marks = state.n, state.S, scratch.V, local(), 0
    if not invert(step.F, step.moving, scratch.A, T):
        return SINGULAR
    for i in range(n):
        information.through_inverse(step, scratch.A, N[i], a)
        for j in range(n):
            T[j, i] = a[j]
    for i in range(n):
        information.through_inverse(step, scratch.A, T[i], N[i])
        for j in range(i):
            N[j, i] = N[i, j]
    information.through_inverse(step, scratch.A, state.s, a)
    copy_vector(a, state.s, n)
    for c in range(step.noises):
        for i in range(n):
            a[i] = dot(N[i], step.G[c], step.moving)
        a[n] = dot(state.s, step.G[c], step.moving)
        pivot = 1.0 + dot(a, step.G[c], step.moving)
        if pivot * FOUR_DIGITS > 1.0:
            marks |= INACCURATE
        _eliminate(state, a, pivot)
    for j in range(step.moving, n):
        m, q = step.decay[j], step.drive[j]
        if q > 0.0:
            copy_vector(N[j], a, n)
            a[n] = state.s[j]
            pivot = a[j] + m * m / q
            _eliminate(state, a, pivot)
            for i in range(n):
                N[i, j] = N[j, i] = a[i] * (1.0 if i == j else m) / (q * pivot)
            state.s[j] = a[n] * m / (q * pivot)
    return marks
