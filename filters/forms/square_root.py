"""P = S' S, with S in w.S: Potter's update, and Carlson's, which keeps S triangular."""

from __future__ import annotations

import math

from navfilter.filters.kernels.dynamics import advance_all, append_noise
from navfilter.filters.kernels.factors import (
    add_scaled,
    clear,
    copy_matrix,
    dot,
    gram,
    gram_schmidt,
    triangularise,
)
from navfilter.filters.kernels.work import Work
from navfilter.filters.native import routine


@routine
def load(w: Work) -> None:
    for j in range(w.n):
        clear(w.S[j], w.n)
        add_scaled(w.S[j], math.sqrt(w.d[j]), w.U[j], j + 1)


@routine
def factor(w: Work) -> None:
    copy_matrix(w.S, w.W, w.n)
    for j in range(w.n):
        w.weights[j] = 1.0
    gram_schmidt(w.W, w.weights, w.n, w.U, w.d, w.n)


@routine
def covariance(w: Work) -> None:
    gram(w.S, w.n, w.n, w.covariances[w.now.k])


@routine
def propagate(w: Work) -> None:
    """Householder reflections bring [S F'; G] back to a triangle (Bierman VI.3)."""
    n, W = w.n, w.W
    advance_all(w, w.S, W, w.A)
    count = append_noise(w, W, n)
    for c in range(count):  # the last state is cleared first, as in the U-D factors
        for i in range(n // 2):
            W[c, i], W[c, n - 1 - i] = W[c, n - 1 - i], W[c, i]
    triangularise(W, count, n, n, w.a)
    for j in range(n):
        for i in range(n):
            w.S[j, i] = W[n - 1 - j, n - 1 - i]


@routine
def potter(w: Work) -> None:
    """S <- S - gamma f K', where f = S h' (Bierman II.7)."""
    n, S, f, r = w.n, w.S, w.a, w.now.r
    for j in range(n):
        f[j] = dot(S[j], w.h, n)
    alpha = w.now.alpha = r + dot(f, f, n)
    clear(w.gain, n)
    for j in range(n):
        add_scaled(w.gain, f[j] / alpha, S[j], n)
    gamma = 1.0 / (1.0 + math.sqrt(r / alpha))
    for j in range(n):
        add_scaled(S[j], -gamma * f[j], w.gain, n)


@routine
def carlson(w: Work) -> None:
    """The U-D update with the square roots taken (Bierman V.3)."""
    n, S, gain = w.n, w.S, w.gain
    alpha = w.now.r
    clear(gain, n)
    for j in range(n):
        f = dot(S[j], w.h, j + 1)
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
    w.now.alpha = alpha
