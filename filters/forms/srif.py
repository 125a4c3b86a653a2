"""The square-root information filter and smoother: R' R = P^-1, with R in w.S (Bierman V.2, VI.2, X.2)."""

from __future__ import annotations

import math

from navfilter.filters.forms import information
from navfilter.filters.kernels.dynamics import append_noise
from navfilter.filters.kernels.factors import (
    clear,
    copy_matrix,
    copy_vector,
    dot,
    gram,
    invert,
    triangularise,
)
from navfilter.filters.kernels.records import ROOTED, SINGULAR
from navfilter.filters.kernels.work import Work
from navfilter.filters.native import Matrix, Vector, kernel, routine


@routine
def load(w: Work) -> None:
    information.root_from_factors(w.U, w.d, 0, w.n, w.S)
    clear(w.s, w.n)


@kernel
def _solve(w: Work, rank: int, pivoting: bool) -> None:
    information.reveal(w, w.S, 0, w.s, w.s, rank, pivoting)
    information.covariance_rows(w, w.W)


@routine
def factor(w: Work) -> None:
    _solve(w, w.n, False)
    information.factor_rows(w)


@routine
def trace(w: Work) -> None:
    copy_matrix(w.S, w.U, w.n)
    copy_vector(w.s, w.d, w.n)
    w.now.marks |= ROOTED


@routine
def covariance(w: Work) -> None:
    _solve(w, w.head.rank, w.head.rank < w.n)
    gram(w.W, w.now.rank, w.n, w.covariances[w.now.k])
    information.mark_undetermined(w, 0, w.covariances[w.now.k])


@routine
def absorb(w: Work) -> None:
    copy_vector(w.h, w.a, w.n)
    information.absorb_root(w, 0, w.a, w.now.r)


@kernel
def _eliminate(w: Work, R: Matrix, z: Vector) -> int:
    """Triangularise [y, x_new | z] in w.W, and return how many y there are, or -1 if F is singular.

    y is what the step leaves behind: the noises, and the old value of each coloured bias. Keeping that
    value, rather than dividing by its decay, is what lets the decay reach zero.
    """
    n, W, noises = w.n, w.W, w.now.noises
    if not invert(w.F, w.moving, w.A, w.T):
        return -1
    old = noises
    for j in range(w.moving, n):
        old += w.drive[j] > 0.0
    for i in range(old + n):
        clear(W[i], old + n + 1)
    for c in range(noises):
        W[c, c] = 1.0
    for i in range(n):
        information.through_inverse(w, R[i], w.a)
        for c in range(noises):
            W[old + i, c] = -dot(w.a, w.G[c], w.moving)
        for j in range(n):
            W[old + i, old + j] = w.a[j]
        W[old + i, old + n] = z[i]
    c = noises
    for j in range(w.moving, n):
        if w.drive[j] > 0.0:
            for i in range(old, old + n):
                W[i, c], W[i, old + j] = W[i, old + j], 0.0
            W[c, old + j] = 1.0 / math.sqrt(w.drive[j])
            W[c, c] = -w.decay[j] * W[c, old + j]
            c += 1
    triangularise(W, old + n, old + n, old + n + 1, w.a)
    return int(old)


@kernel
def _keep(w: Work, W: Matrix, old: int) -> None:
    for i in range(w.n):
        for j in range(w.n):
            w.S[i, j] = W[old + i, old + j]
        w.s[i] = W[old + i, old + w.n]


@routine
def propagate(w: Work) -> None:
    old = _eliminate(w, w.S, w.s)
    if old < 0:
        w.now.signal = SINGULAR
    else:
        _keep(w, w.W, old)


@kernel
def _smooth_back(w: Work, k: int) -> None:
    """Put x_new = F x + G noise into the equations that the time update set aside, and eliminate again."""
    n, W, T, noises = w.n, w.W, w.T, w.now.noises
    old = _eliminate(w, w.trace_S[k], w.trace_s[k])
    for i in range(n):  # the smoothed root of the later epoch stands in for the predicted one
        for j in range(n):
            W[old + i, old + j] = w.S[i, j]
        W[old + i, old + n] = w.s[i] + dot(w.S[i], w.corrections[k + 1], n)
    append_noise(w, w.A, 0)
    for i in range(old + n):
        for j in range(n):
            w.a[j] = W[i, old + j]
        for c in range(old):
            T[i, c] = dot(w.a, w.A[c], n) + (W[i, c] if c < noises else 0.0)
        c = noises
        for j in range(n):
            T[i, old + j] = w.a[j] * w.decay[j] if j >= w.moving else 0.0
            if j < w.moving:
                for through in range(w.moving):
                    T[i, old + j] += w.a[through] * w.F[through, j]
            elif w.drive[j] > 0.0:
                T[i, old + j] += W[i, c]
                c += 1
        T[i, old + n] = W[i, old + n]
    triangularise(T, old + n, old + n, old + n + 1, w.a)
    _keep(w, T, old)


# What `smoother_step` is asked to do, in w.now.answer.
BEGIN, CONVERT, CONTINUE = range(3)


@routine
def smoother_step(w: Work) -> None:
    """One epoch of the square-root information smoother. The smoothed root is carried in w.S and w.s.

    Writes smoothed minus filtered to w.step, and the smoothed covariance to w.saved_S.
    """
    n, k = w.n, w.now.k
    if w.now.answer == BEGIN:
        copy_matrix(w.trace_S[k], w.S, n)
        copy_vector(w.trace_s[k], w.s, n)
    else:
        if w.now.answer == CONVERT:  # the later epoch was smoothed on U-D factors
            information.root_from_factors(w.U, w.d, 0, n, w.S)
            for i in range(n):
                w.s[i] = dot(w.S[i], w.step, n)
        if w.now.dt > 0.0:
            _smooth_back(w, k)
        else:
            for i in range(n):
                w.s[i] += dot(w.S[i], w.corrections[k + 1], n)
    _solve(w, n, w.now.rank < n)
    information.backward(w, n, 0, w.step)
    gram(w.W, w.now.rank, n, w.saved_S)
    information.mark_undetermined(w, 0, w.saved_S)
    if w.now.rank == n:
        information.factor_rows(w)
