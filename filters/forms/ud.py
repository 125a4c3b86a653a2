"""P = U diag(d) U', with U in w.S and d in w.s. P is never formed in order to update it."""

from __future__ import annotations

from navfilter.filters.kernels.factors import (
    LONG,
    add_scaled,
    combine,
    copy_matrix,
    copy_vector,
    dot,
    expand,
    gram_schmidt,
    rank_one,
    transpose,
)
from navfilter.filters.kernels.work import Work
from navfilter.filters.native import Matrix, Vector, inline, kernel, local, routine


@routine
def load(w: Work) -> None:
    copy_matrix(w.U, w.S, w.n)
    copy_vector(w.d, w.s, w.n)


@routine
def factor(w: Work) -> None:
    copy_matrix(w.S, w.U, w.n)
    copy_vector(w.s, w.d, w.n)


@routine
def covariance(w: Work) -> None:
    expand(w.S, w.s, w.n, w.covariances[w.now.k])


@inline
def bierman(U: Matrix, d: Vector, n: int, h: Vector, r: float, gain: Vector) -> float:
    """Fold one scalar observation into the factors, in place.

    h is the Jacobian row (n,) and r > 0 its noise variance. Writes the gain (n,) and returns the
    innovation variance. Bierman (1977), Theorem V.3.1.
    """
    f, unscaled = local(), local()
    for j in range(n):
        f[j] = h[j] + dot(U[j], h, j)
    alpha, inverse = r, 1.0 / r
    for j in range(n):
        v = d[j] * f[j]
        before, pull = alpha, -f[j] * inverse
        alpha += f[j] * v
        inverse = 1.0 / alpha
        d[j] *= before * inverse
        for i in range(j):
            u = U[j, i]
            U[j, i] = u + pull * unscaled[i]
            unscaled[i] += v * u
        unscaled[j] = v
    for j in range(n):
        gain[j] = unscaled[j] * inverse
    return alpha


@routine
def absorb(w: Work) -> None:
    w.now.alpha = bierman(w.S, w.s, w.n, w.h, w.now.r, w.gain)


@kernel
def _move_biases(w: Work) -> None:
    """Bierman VII.4. A constant bias costs one product by F, and a coloured one a rank-one update."""
    U, d, moving = w.S, w.s, w.moving
    for j in range(moving, w.n):
        copy_vector(U[j], w.a, moving)
        for i in range(moving):
            U[j, i] = dot(w.F[i], w.a, moving)
    for j in range(moving, w.constants):
        m, q = w.decay[j], w.drive[j]
        if q > 0.0:
            grown = m * m * d[j] + q
            copy_vector(U[j], w.a, j)
            rank_one(U, d, j, d[j] * q / grown, w.a)
            for i in range(j):
                U[j, i] *= m * d[j] / grown
            for later in range(j + 1, w.n):
                U[later, j] *= m
            d[j] = grown


@inline
def _multiply(F: Matrix, U: Matrix, n: int, product: Matrix, columns: Matrix) -> None:
    """The columns of F U, as sums of F's columns, which vectorise where dot products may not."""
    total = local()
    transpose(F, columns, n)
    for j in range(n):
        copy_vector(columns[j], total, n)
        if n > LONG:
            combine(total, U[j], columns, 0, j, n)
        else:
            for i in range(j):
                add_scaled(total, U[j, i], columns[i], n)
        copy_vector(total, product[j], n)


@routine
def propagate(w: Work) -> None:
    """Thornton's update: weighted Gram-Schmidt on [F U, G] (Bierman VI.4), for the moving states alone."""
    n, W, U = w.moving, w.W, w.S
    for j in range(n):
        w.weights[j] = w.s[j]
    _multiply(w.F, U, n, W, w.T)
    for c in range(w.now.noises):
        w.weights[n + c] = 1.0
        copy_vector(w.G[c], W[n + c], n)
    gram_schmidt(W, w.weights, n + w.now.noises, U, w.s, n)
    if w.n > n:
        _move_biases(w)
