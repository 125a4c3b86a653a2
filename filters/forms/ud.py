"""P = U diag(d) U', with U in S and d in s. P is never formed in order to update it."""

from __future__ import annotations

from navfilter.filters.factors import Factors, expand, gram_schmidt, rank_one
from navfilter.filters.forms.base import Gaussian, Scalar, Scratch
from navfilter.filters.forms.ud_four import propagate_four
from navfilter.filters.motion.step import Step
from navfilter.filters.native import Matrix, StateRows, Vector, inline, kernel, local, routine
from navfilter.filters.native.wide import is_quad
from navfilter.filters.rows import LONG, add_scaled, combine, copy_matrix, copy_vector, dot, scale, transpose


@routine
def load(state: Gaussian, factors: Factors, scratch: Scratch) -> None:
    """The factors are kept as they are."""
    copy_matrix(factors.U, state.S, state.n)
    copy_vector(factors.d, state.s, state.n)


@routine
def factor(state: Gaussian, factors: Factors, scratch: Scratch) -> int:
    """The factors, as they are kept."""
    copy_matrix(state.S, factors.U, state.n)
    copy_vector(state.s, factors.d, state.n)
    return 0


@routine
def covariance(state: Gaussian, P: StateRows, scratch: Scratch) -> int:
    """P = U diag(d) U'."""
    expand(state.S, state.s, state.n, P)
    return 0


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
    scale(unscaled, inverse, gain, n)
    return alpha


@routine
def absorb(state: Gaussian, scalar: Scalar, scratch: Scratch) -> int:
    """Bierman's update of the factors."""
    scalar.alpha = bierman(state.S, state.s, state.n, scalar.h, scalar.r, scalar.gain)
    return 0


@kernel
def _move_biases(state: Gaussian, step: Step) -> None:
    """Bierman VII.4. A constant bias costs one product by F, and a coloured one a rank-one update."""
    U, d, moving, column = state.S, state.s, step.moving, local()
    for j in range(moving, state.n):
        copy_vector(U[j], column, moving)
        for i in range(moving):
            U[j, i] = dot(step.F[i], column, moving)
    for j in range(moving, state.constants):
        m, q = step.decay[j], step.drive[j]
        if q > 0.0:
            grown = m * m * d[j] + q
            copy_vector(U[j], column, j)
            rank_one(U, d, j, d[j] * q / grown, column)
            for i in range(j):
                U[j, i] *= m * d[j] / grown
            for later in range(j + 1, state.n):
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
def propagate(state: Gaussian, step: Step, scratch: Scratch) -> int:
    """Thornton's update: weighted Gram-Schmidt on [F U, G] (Bierman VI.4), for the moving states alone."""
    n, W, weights = step.moving, scratch.W, local()
    if is_quad(n):
        propagate_four(state, step)
        return 0
    copy_vector(state.s, weights, n)
    _multiply(step.F, state.S, n, W, scratch.A)
    for c in range(step.noises):
        weights[n + c] = 1.0
        copy_vector(step.G[c], W[n + c], n)
    gram_schmidt(W, weights, n + step.noises, state.S, state.s, n)
    if state.n > n:
        _move_biases(state, step)
    return 0
