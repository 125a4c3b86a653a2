"""The covariance itself, in S: the conventional update and Joseph's (Deakin, equations 137 to 144).

Both subtract, so a precise observation after a vague prior costs digits. They mark the epoch when fewer
than about four are left in a variance: see `rounding.py`.
"""

from __future__ import annotations

import math

from navfilter.filters.factors import Factors, decompose, expand
from navfilter.filters.forms.base import Gaussian, Scalar, Scratch
from navfilter.filters.forms.blocked import transposed_product
from navfilter.filters.forms.rounding import FOUR_DIGITS, after_step, after_update
from navfilter.filters.motion.step import Step, advance_all, append_noise
from navfilter.filters.native import Matrix, StateRows, Vector, kernel, local, routine
from navfilter.filters.records import INACCURATE
from navfilter.filters.rows import LONG, add_scaled, clear, combine, copy_matrix, copy_vector, dot, transpose


@kernel
def _variances(state: Gaussian, variances: Vector) -> None:
    for i in range(state.n):
        variances[i] = state.S[i, i]


@routine
def load(state: Gaussian, factors: Factors, scratch: Scratch) -> None:
    """P = U diag(d) U'."""
    expand(factors.U, factors.d, state.n, state.S)
    clear(state.s, state.n)


@routine
def factor(state: Gaussian, factors: Factors, scratch: Scratch) -> int:
    """The U-D factors of P."""
    decompose(state.S, state.n, factors.U, factors.d)
    return 0


@routine
def covariance(state: Gaussian, P: StateRows, scratch: Scratch) -> int:
    """P, as it is kept."""
    copy_matrix(state.S, P, state.n)
    return 0


@kernel
def _propagate_dense(P: Matrix, step: Step, W: Matrix, V: Matrix) -> None:
    """The lower triangle of F P F' + G' G, as W' V with W = [P F'; G] and V = [F'; G]."""
    n = step.n
    transpose(step.F, V, n)
    transposed_product(P, V, n, n, False, W)
    for c in range(step.noises):
        copy_vector(step.G[c], W[n + c], n)
        copy_vector(step.G[c], V[n + c], n)
    transposed_product(W, V, n + step.noises, n, True, P)


@routine
def propagate(state: Gaussian, step: Step, scratch: Scratch) -> int:
    """P <- F P F' + Q."""
    n, P, W, column = state.n, state.S, scratch.W, local()
    if step.moving == n > LONG:
        _propagate_dense(P, step, W, scratch.V)
    else:
        advance_all(step, P, W, scratch.A)
        transpose(W, scratch.V, n)
        advance_all(step, scratch.V, P, scratch.A)
        noises = append_noise(step, W, 0)
        for i in range(n):
            for c in range(noises):
                column[c] = W[c, i]
            combine(P[i], column, W, 0, noises, i + 1)
    for i in range(n):
        for j in range(i):
            P[j, i] = P[i, j]
    _variances(state, column)
    after_step(state, step, column)
    return 0


@kernel
def _gain(state: Gaussian, scalar: Scalar, Ph: Vector) -> int:
    """K = P h' / (h P h' + r). Also writes P h', and returns the marks."""
    n, h, r, terms = state.n, scalar.h, scalar.r, 0.0
    clear(Ph, n)
    # P is symmetric, and a sum of rows vectorises where dot products may not.
    combine(Ph, h, state.S, 0, n, n)
    for i in range(n):
        terms += h[i] * h[i] * state.S[i, i]
    spread = dot(Ph, h, n)
    scalar.alpha = r + abs(spread)
    for i in range(n):
        scalar.gain[i] = Ph[i] / scalar.alpha
    return INACCURATE if spread < -1e-6 * r or spread + r < FOUR_DIGITS * terms else 0


@routine
def absorb(state: Gaussian, scalar: Scalar, scratch: Scratch) -> int:
    """P <- P - K h P."""
    P, K, Ph, before, after = state.S, scalar.gain, local(), local(), local()
    marks = _gain(state, scalar, Ph)
    for i in range(state.n):
        before[i], row, own_K, own_Ph = P[i, i], P[i], K[i], Ph[i]
        for j in range(state.n):  # the same product on both sides of the diagonal keeps P exactly symmetric
            lower, upper = own_K * Ph[j], K[j] * own_Ph
            row[j] -= lower if j <= i else upper
    _variances(state, after)
    return marks | after_update(state, scalar, before, after, FOUR_DIGITS)


@routine
def joseph(state: Gaussian, scalar: Scalar, scratch: Scratch) -> int:
    """P <- (I - K h) P (I - K h)' + K r K', one side at a time."""
    n, P, K, h, Ph, sigma = state.n, state.S, scalar.gain, scalar.h, local(), local()
    marks, reach, operands = _gain(state, scalar, Ph), 0.0, local()
    for i in range(n):
        sigma[i] = math.sqrt(abs(P[i, i]))
        reach += abs(h[i]) * sigma[i]
    for i in range(n):
        add_scaled(P[i], -K[i], Ph, n)
        add_scaled(P[i], -dot(P[i], h, n), K, n)
        add_scaled(P[i], scalar.r * K[i], K, n)
        operands[i] = (abs(1.0 - K[i] * h[i]) * sigma[i] + abs(K[i]) * (reach - abs(h[i]) * sigma[i])) ** 2
    for i in range(n):
        for j in range(i):
            P[i, j] = P[j, i] = 0.5 * (P[i, j] + P[j, i])
    _variances(state, sigma)
    return marks | after_update(state, scalar, operands, sigma, FOUR_DIGITS)
