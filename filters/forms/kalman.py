"""The covariance itself, in w.S: the conventional update and Joseph's (Deakin, equations 137 to 144).

Both subtract, so a precise observation after a vague prior costs digits. They mark the epoch when fewer
than about four are left in a variance.
"""

from __future__ import annotations

import math

from navfilter.filters.kernels.dynamics import advance_all, append_noise
from navfilter.filters.kernels.factors import (
    add_scaled,
    combine,
    copy_matrix,
    decompose,
    dot,
    expand,
    transpose,
)
from navfilter.filters.kernels.records import INACCURATE
from navfilter.filters.kernels.work import Work
from navfilter.filters.native import kernel, routine

WORN = 1e-12  # a result this small beside its operands has about four digits


@routine
def load(w: Work) -> None:
    expand(w.U, w.d, w.n, w.S)


@routine
def factor(w: Work) -> None:
    decompose(w.S, w.n, w.U, w.d)


@routine
def covariance(w: Work) -> None:
    copy_matrix(w.S, w.covariances[w.now.k], w.n)


@routine
def propagate(w: Work) -> None:
    """P <- F P F' + Q."""
    n, P = w.n, w.S
    advance_all(w, P, w.W, w.A)
    transpose(w.W, w.T, n)
    advance_all(w, w.T, P, w.A)
    noises = append_noise(w, w.W, 0)
    for i in range(n):
        for c in range(noises):
            w.a[c] = w.W[c, i]
        combine(P[i], w.a, w.W, 0, noises, i + 1)
        for j in range(i):
            P[j, i] = P[i, j]


@kernel
def _gain(w: Work) -> None:
    """Leaves P h' in w.a."""
    terms = 0.0
    for i in range(w.n):
        w.a[i] = dot(w.S[i], w.h, w.n)
        terms += w.h[i] * w.h[i] * w.S[i, i]
    spread = dot(w.a, w.h, w.n)
    if spread < -1e-6 * w.now.r or spread + w.now.r < WORN * terms:
        w.now.marks |= INACCURATE
    w.now.alpha = w.now.r + abs(spread)
    for i in range(w.n):
        w.gain[i] = w.a[i] / w.now.alpha


@routine
def absorb(w: Work) -> None:
    """P <- P - K h P."""
    P = w.S
    _gain(w)
    for i in range(w.n):
        before = P[i, i]
        add_scaled(P[i], -w.gain[i], w.a, i + 1)
        for j in range(i):
            P[j, i] = P[i, j]
        if P[i, i] < WORN * before:
            w.now.marks |= INACCURATE


@routine
def joseph(w: Work) -> None:
    """P <- (I - K h) P (I - K h)' + K r K', one side at a time."""
    n, P, K, h = w.n, w.S, w.gain, w.h
    _gain(w)
    reach = 0.0
    for i in range(n):
        w.b[i] = math.sqrt(abs(P[i, i]))
        reach += abs(h[i]) * w.b[i]
    for i in range(n):
        add_scaled(P[i], -K[i], w.a, n)
        add_scaled(P[i], -dot(P[i], h, n), K, n)
        add_scaled(P[i], w.now.r * K[i], K, n)
        operands = abs(1.0 - K[i] * h[i]) * w.b[i] + abs(K[i]) * (reach - abs(h[i]) * w.b[i])
        if P[i, i] < WORN * operands * operands:
            w.now.marks |= INACCURATE
    for i in range(n):
        for j in range(i):
            P[i, j] = P[j, i] = 0.5 * (P[i, j] + P[j, i])
