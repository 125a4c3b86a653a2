"""The Bayes filter: the normal matrix N = P^-1 in S, with its right-hand side in s (Krakiwsky 4.1).

Forming N squares the condition number. An epoch is marked when N has become singular in rounding.
"""

from __future__ import annotations

import math

from navfilter.filters.factors import Factors, factor_rows, gram, gram_schmidt, invert, triangularise
from navfilter.filters.forms import elimination, information
from navfilter.filters.forms.base import Gaussian, Scalar, Scratch, Triangle
from navfilter.filters.forms.rounding import FOUR_DIGITS
from navfilter.filters.motion.step import Step, advance_all, append_noise
from navfilter.filters.native import Matrix, StateRows, kernel, local, routine
from navfilter.filters.records import INACCURATE, ROOTED, SINGULAR
from navfilter.filters.rows import add_scaled, clear, copy_matrix, copy_vector, dot, swap_rows

ROUNDING = 1e-14  # a pivot of the scaled N below this is noise
LOOSE = 1e-9  # the share of each variance that is added where N could not otherwise be held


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
            marks |= INACCURATE if j < state.standing.rank else 0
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
def _eliminate(N: Matrix, p: int, size: int) -> int:
    """Remove the first p unknowns from normal equations [N | u]. Returns how many had no information."""
    free = 0
    for c in range(p):
        free += N[c, c] <= 0.0
        for i in range(c + 1, size if N[c, c] > 0.0 else 0):
            if N[c, i] != 0.0:
                add_scaled(N[i], -N[c, i] / N[c, c], N[c], size + 1)
    return free


@kernel
def _decays(step: Step, scratch: Scratch) -> bool:
    """Whether the step shrinks some combination of the states, and may have no noise to fill it again."""
    if step.noises >= step.moving:
        return False
    volume = 1.0 if invert(step.F, step.moving, scratch.W, scratch.V) else 0.0
    for i in range(step.moving):
        volume *= abs(scratch.V[i, i])
    return volume < 1.0 - 1e-9


@kernel
def _loosen(state: Gaussian, step: Step, scratch: Scratch) -> None:
    """N <- (F N^-1 F' + Q + LOOSE times its diagonal)^-1."""
    n, W, weights, d = state.n, scratch.W, local(), local()
    _invert(state, scratch)
    copy_matrix(W, scratch.V, n)
    advance_all(step, scratch.V, W, scratch.A)
    count = append_noise(step, W, n)
    for i in range(n):
        clear(W[count + i], n)
        W[count + i, i], weights[count + i] = 1.0, elimination.LEAST_VARIANCE
        for c in range(count):
            weights[c] = 1.0
            weights[count + i] += LOOSE * W[c, i] * W[c, i]
    gram_schmidt(W, weights, count + n, scratch.V, d, n)
    information.root_from_factors(scratch.V, d, 0, n, scratch.A)
    gram(scratch.A, n, n, state.S)


@routine
def propagate(state: Gaussian, step: Step, scratch: Scratch) -> int:
    """The time update of `elimination.py`, on the normal equations of the noises and the old states.

    A mode that decays with no noise soon has so much information that N holds no other. The epoch is then marked,
    and a little noise keeps the estimate usable.
    """
    if elimination.refused(step, scratch):
        return SINGULAR
    n, N, M, squares, solved = state.n, scratch.W, scratch.V, local(), local()
    p = append_noise(step, scratch.A, 0)
    lead, size = elimination.equations(step, scratch.A, p, M), p + n
    elimination.stack(state.S, state.s, n, p, N)
    for i in range(lead):
        for c in range(p + lead):
            squares[c] = N[c, c]
        pivot, place = elimination.solve_equation(M, i, p, lead, squares, solved), p + i
        elimination.substitute(N, 0, size, pivot, place, solved, p + lead)
        swap_rows(N, pivot, place, size + 1)  # and now the same for the rows
        copy_vector(N[place], squares, size + 1)
        clear(N[place], size + 1)
        for c in range(p + lead):
            if solved[c] != 0.0:
                add_scaled(N[c], solved[c], squares, size + 1)
    for i in range(n):
        squares[i] = N[p + i, p + i]
    determined, marks = state.standing.rank == n, 0
    copy_matrix(state.S, scratch.A, n)
    state.standing.rank = min(state.standing.rank + _eliminate(N, p, size), n)
    for i in range(n):
        if determined and N[p + i, p + i] < FOUR_DIGITS * squares[i]:
            marks = INACCURATE
        state.s[i] = N[p + i, size]
        for j in range(i, n):
            state.S[i, j] = state.S[j, i] = N[p + i, p + j]
    if determined and _cholesky(state, n, scratch.triangle) and _decays(step, scratch):
        copy_matrix(scratch.A, state.S, n)
        _loosen(state, step, scratch)
        marks = INACCURATE
    return marks
