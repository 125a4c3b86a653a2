"""The Bayes filter: the normal matrix N = P^-1 in w.S, with its right-hand side in w.s (Krakiwsky 4.1).

Forming N squares the condition number. An epoch is marked when N has become singular in rounding.
"""

from __future__ import annotations

import math

from navfilter.filters.forms import information
from navfilter.filters.kernels.factors import (
    add_scaled,
    clear,
    copy_vector,
    dot,
    gram,
    invert,
    swap_rows,
    triangularise,
)
from navfilter.filters.kernels.records import INACCURATE, ROOTED, SINGULAR
from navfilter.filters.kernels.work import Work
from navfilter.filters.native import kernel, routine

ROUNDING = 1e-14  # a pivot of the scaled N below this is noise
WORN = 1e-12  # and below this it has fewer than four digits


@routine
def load(w: Work) -> None:
    information.root_from_factors(w.U, w.d, 0, w.n, w.T)
    gram(w.T, w.n, w.n, w.S)
    clear(w.s, w.n)


@kernel
def _reveal(w: Work, most: int) -> None:
    """Cholesky's factorisation with pivoting, of N scaled to a unit diagonal."""
    n, N, T = w.n, w.S, w.T
    for i in range(n):
        w.pivots[i], w.scale[i] = i, math.sqrt(N[i, i]) if N[i, i] > 0.0 else 1.0
    for i in range(n):
        for j in range(n):
            T[i, j] = N[i, j] / (w.scale[i] * w.scale[j])
    w.now.rank = 0
    for j in range(most):
        largest = j
        for c in range(j, n):
            if T[c, c] > T[largest, largest]:
                largest = c
        if T[largest, largest] < WORN and w.head.rank == n:
            w.now.marks |= INACCURATE
        if T[largest, largest] < ROUNDING:
            return
        swap_rows(T, j, largest, n)
        information.exchange_columns(w, j, largest, n)
        root = math.sqrt(T[j, j])
        for c in range(n):
            T[j, c] = T[j, c] / root if c >= j else 0.0
        for i in range(j + 1, n):
            add_scaled(T[i], -T[j, i], T[j], n)
        w.now.rank = j + 1


@kernel
def _invert(w: Work) -> None:
    _reveal(w, w.head.rank)
    for c in range(w.n):
        clear(w.W[c], w.n)
    information.covariance_rows(w, w.W)


@routine
def factor(w: Work) -> None:
    _invert(w)
    information.factor_rows(w)


@routine
def trace(w: Work) -> None:
    """The smoother is given Cholesky's root, which serves whether or not N is singular."""
    n, W = w.n, w.W
    _reveal(w, w.head.rank)
    information.forward(w, w.s, w.b)
    for i in range(n):
        clear(W[i], n + 1)
    for i in range(w.now.rank):
        W[i, n] = w.b[i]
        for c in range(i, n):
            W[i, w.pivots[c]] = w.T[i, c] * w.scale[w.pivots[c]]
    triangularise(W, n, n, n + 1, w.a)
    for i in range(n):
        copy_vector(W[i], w.U[i], n)
        w.d[i] = W[i, n]
    w.now.marks |= ROOTED


@routine
def covariance(w: Work) -> None:
    _invert(w)
    gram(w.W, w.now.rank, w.n, w.covariances[w.now.k])
    information.mark_undetermined(w, 0, w.covariances[w.now.k])


@routine
def absorb(w: Work) -> None:
    """N <- N + h' h / r, and K = N^-1 h' / r."""
    n, N, h, r = w.n, w.S, w.h, w.now.r
    _reveal(w, w.head.rank)
    before = w.now.rank
    w.now.alpha = r + information.spread(w, h)
    for i in range(n):
        for j in range(n):
            N[i, j] += h[i] * h[j] / r
        w.s[i] += h[i] * w.now.innovation / r
    _reveal(w, min(w.head.rank + 1, n))
    information.forward(w, h, w.a)
    information.forward(w, w.s, w.weights)
    for c in range(w.now.rank):
        w.T[c, n], w.T[c, n + 1] = w.a[c] / r, w.weights[c]
    information.backward(w, n, 0, w.gain)
    information.basic_step(w, 0)
    if w.now.rank > before:
        w.now.alpha = math.inf
    w.head.rank = max(w.head.rank, w.now.rank)
    for i in range(n):
        w.s[i] = 0.0 if w.head.rank == n else w.s[i] - dot(N[i], w.step, n)


@kernel
def _eliminate(w: Work, pivot: float) -> None:
    """Remove an unknown whose column of the normal equations is w.a, with its right-hand side in w.a[n]."""
    for i in range(w.n):
        for j in range(w.n):
            w.S[i, j] -= w.a[i] * w.a[j] / pivot
        w.s[i] -= w.a[i] * w.a[w.n] / pivot


@routine
def propagate(w: Work) -> None:
    """N <- F^-T N F^-1, and then each noise and each old coloured bias is eliminated."""
    n, N, T, a = w.n, w.S, w.T, w.a
    if not invert(w.F, w.moving, w.A, T):
        w.now.signal = SINGULAR
        return
    for i in range(n):
        information.through_inverse(w, N[i], a)
        for j in range(n):
            T[j, i] = a[j]
    for i in range(n):
        information.through_inverse(w, T[i], N[i])
        for j in range(i):
            N[j, i] = N[i, j]
    information.through_inverse(w, w.s, a)
    copy_vector(a, w.s, n)
    for c in range(w.now.noises):
        for i in range(n):
            a[i] = dot(N[i], w.G[c], w.moving)
        a[n] = dot(w.s, w.G[c], w.moving)
        pivot = 1.0 + dot(a, w.G[c], w.moving)
        if pivot * WORN > 1.0:
            w.now.marks |= INACCURATE
        _eliminate(w, pivot)
    for j in range(w.moving, n):
        m, q = w.decay[j], w.drive[j]
        if q > 0.0:
            copy_vector(N[j], a, n)
            a[n] = w.s[j]
            pivot = a[j] + m * m / q
            _eliminate(w, pivot)
            for i in range(n):
                N[i, j] = N[j, i] = a[i] * (1.0 if i == j else m) / (q * pivot)
            w.s[j] = a[n] * m / (q * pivot)
