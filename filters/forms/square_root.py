"""P = S' S: Potter's update, and Carlson's, which keeps S triangular."""

from __future__ import annotations

import math

from navfilter.filters.factors import Factors, factor_rows, gram, triangularise
from navfilter.filters.forms.base import Gaussian, Scalar, Scratch
from navfilter.filters.forms.rounding import FOUR_DIGITS, after_step, after_update
from navfilter.filters.motion.step import Step, advance_all, append_noise
from navfilter.filters.native import StateRows, Vector, kernel, local, routine
from navfilter.filters.rows import add_scaled, clear, copy_matrix, dot


@kernel
def _variances(state: Gaussian, variances: Vector) -> None:
    clear(variances, state.n)
    for j in range(state.n):
        for i in range(state.n):
            variances[i] += state.S[j, i] * state.S[j, i]


@routine
def load(state: Gaussian, factors: Factors, scratch: Scratch) -> None:
    """S' = U diag(d)^1/2."""
    for j in range(state.n):
        clear(state.S[j], state.n)
        add_scaled(state.S[j], math.sqrt(factors.d[j]), factors.U[j], j + 1)
    clear(state.s, state.n)


@routine
def factor(state: Gaussian, factors: Factors, scratch: Scratch) -> int:
    """The U-D factors of S' S."""
    copy_matrix(state.S, scratch.W, state.n)
    factor_rows(scratch.W, state.n, factors)
    return 0


@routine
def covariance(state: Gaussian, P: StateRows, scratch: Scratch) -> int:
    """P = S' S."""
    gram(state.S, state.n, state.n, P)
    return 0


@kernel
def _propagate(state: Gaussian, step: Step, scratch: Scratch) -> None:
    """Householder reflections bring [S F'; G] back to a triangle (Bierman VI.3)."""
    n, W = state.n, scratch.W
    advance_all(step, state.S, W, scratch.A)
    count = append_noise(step, W, n)
    for c in range(count):  # the last state is cleared first, as in the U-D factors
        for i in range(n // 2):
            W[c, i], W[c, n - 1 - i] = W[c, n - 1 - i], W[c, i]
    triangularise(W, count, n, n)
    for j in range(n):
        for i in range(n):
            state.S[j, i] = W[n - 1 - j, n - 1 - i]


@routine
def propagate(state: Gaussian, step: Step, scratch: Scratch) -> int:
    """S' S <- F S' S F' + Q."""
    _propagate(state, step, scratch)
    return 0


@routine
def potter_propagate(state: Gaussian, step: Step, scratch: Scratch) -> int:
    """The same, with the estimate of the rounding error."""
    variances = local()
    _propagate(state, step, scratch)
    _variances(state, variances)
    after_step(state, step, variances)
    return 0


@routine
def potter(state: Gaussian, scalar: Scalar, scratch: Scratch) -> int:
    """S <- S - gamma f K', where f = S h' (Bierman II.7). It subtracts sigmas, where `kalman` subtracts variances."""
    n, S, f, r, before = state.n, state.S, local(), scalar.r, local()
    _variances(state, before)
    for j in range(n):
        f[j] = dot(S[j], scalar.h, n)
    alpha = scalar.alpha = r + dot(f, f, n)
    clear(scalar.gain, n)
    for j in range(n):
        add_scaled(scalar.gain, f[j] / alpha, S[j], n)
    gamma = 1.0 / (1.0 + math.sqrt(r / alpha))
    for j in range(n):
        add_scaled(S[j], -gamma * f[j], scalar.gain, n)
    _variances(state, f)
    return after_update(state, scalar, before, f, FOUR_DIGITS**2)


@routine
def carlson(state: Gaussian, scalar: Scalar, scratch: Scratch) -> int:
    """The U-D update with the square roots taken (Bierman V.3)."""
    n, S, gain = state.n, state.S, scalar.gain
    alpha = scalar.r
    clear(gain, n)
    for j in range(n):
        f = dot(S[j], scalar.h, j + 1)
        before = alpha
        alpha += f * f
        shrink = math.sqrt(before / alpha)
        pull = f * shrink / before
        for i in range(j + 1):
            s = S[j, i]
            S[j, i] = shrink * s - pull * gain[i]
            gain[i] += f * s
    for i in range(n):
        gain[i] /= alpha
    scalar.alpha = alpha
    return 0
