"""The covariance itself, in S: the conventional update and Joseph's (Deakin, equations 137 to 144).

Both subtract, so a precise observation after a vague prior costs digits. They mark the epoch when fewer
than about four are left in a variance.
"""

from __future__ import annotations

import math

from navfilter.filters.factors import (
    Factors,
    add_scaled,
    combine,
    copy_matrix,
    decompose,
    dot,
    expand,
    transpose,
)
from navfilter.filters.forms.base import Gaussian, Scalar, Scratch
from navfilter.filters.motion.step import Step, advance_all, append_noise
from navfilter.filters.native import StateRows, Vector, kernel, local, routine
from navfilter.filters.records import INACCURATE

FOUR_DIGITS = 1e-12  # a result this small beside its operands has about four digits


@routine
def load(state: Gaussian, factors: Factors, scratch: Scratch) -> None:
    """P = U diag(d) U'."""
    expand(factors.U, factors.d, state.n, state.S)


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


@routine
def propagate(state: Gaussian, step: Step, scratch: Scratch) -> int:
    """P <- F P F' + Q."""
    n, P, W, column = state.n, state.S, scratch.W, local()
    advance_all(step, P, W, scratch.A)
    transpose(W, scratch.V, n)
    advance_all(step, scratch.V, P, scratch.A)
    noises = append_noise(step, W, 0)
    for i in range(n):
        for c in range(noises):
            column[c] = W[c, i]
        combine(P[i], column, W, 0, noises, i + 1)
        for j in range(i):
            P[j, i] = P[i, j]
    return 0


@kernel
def _gain(state: Gaussian, scalar: Scalar, Ph: Vector) -> int:
    """K = P h' / (h P h' + r). Also writes P h', and returns the marks."""
    n, h, r, terms = state.n, scalar.h, scalar.r, 0.0
    for i in range(n):
        Ph[i] = dot(state.S[i], h, n)
        terms += h[i] * h[i] * state.S[i, i]
    spread = dot(Ph, h, n)
    scalar.alpha = r + abs(spread)
    for i in range(n):
        scalar.gain[i] = Ph[i] / scalar.alpha
    return INACCURATE if spread < -1e-6 * r or spread + r < FOUR_DIGITS * terms else 0


@routine
def absorb(state: Gaussian, scalar: Scalar, scratch: Scratch) -> int:
    """P <- P - K h P."""
    P, Ph = state.S, local()
    marks = _gain(state, scalar, Ph)
    for i in range(state.n):
        before = P[i, i]
        add_scaled(P[i], -scalar.gain[i], Ph, i + 1)
        for j in range(i):
            P[j, i] = P[i, j]
        if P[i, i] < FOUR_DIGITS * before:
            marks |= INACCURATE
    return marks


@routine
def joseph(state: Gaussian, scalar: Scalar, scratch: Scratch) -> int:
    """P <- (I - K h) P (I - K h)' + K r K', one side at a time."""
    n, P, K, h, Ph, sigma = state.n, state.S, scalar.gain, scalar.h, local(), local()
    marks, reach = _gain(state, scalar, Ph), 0.0
    for i in range(n):
        sigma[i] = math.sqrt(abs(P[i, i]))
        reach += abs(h[i]) * sigma[i]
    for i in range(n):
        add_scaled(P[i], -K[i], Ph, n)
        add_scaled(P[i], -dot(P[i], h, n), K, n)
        add_scaled(P[i], scalar.r * K[i], K, n)
        operands = abs(1.0 - K[i] * h[i]) * sigma[i] + abs(K[i]) * (reach - abs(h[i]) * sigma[i])
        if P[i, i] < FOUR_DIGITS * operands * operands:
            marks |= INACCURATE
    for i in range(n):
        for j in range(i):
            P[i, j] = P[j, i] = 0.5 * (P[i, j] + P[j, i])
    return marks
