"""The square-root information filter: R' R = P^-1, with R in S and its right-hand side in s (Bierman V.2, VI.2)."""

from __future__ import annotations

import math

from navfilter.filters.factors import (
    Factors,
    clear,
    copy_matrix,
    copy_vector,
    dot,
    factor_rows,
    gram,
    invert,
    triangularise,
)
from navfilter.filters.forms import information
from navfilter.filters.forms.base import Gaussian, Scalar, Scratch
from navfilter.filters.motion.step import Step
from navfilter.filters.native import Matrix, StateRows, Vector, kernel, local, routine
from navfilter.filters.records import ROOTED, SINGULAR


@routine
def load(state: Gaussian, factors: Factors, scratch: Scratch) -> None:
    """R = diag(d)^-1/2 U^-1."""
    information.root_from_factors(factors.U, factors.d, 0, state.n, state.S)
    clear(state.s, state.n)


@kernel
def invert_root(state: Gaussian, most: int, pivoting: bool, scratch: Scratch) -> None:
    """Find the root's rank in scratch.triangle, and write that many rows of scratch.W with W' W = P."""
    information.find_rank(state, 0, state.s, state.s, most, pivoting, scratch.triangle)
    information.covariance_rows(scratch.triangle, scratch.W)


@routine
def factor(state: Gaussian, factors: Factors, scratch: Scratch) -> int:
    """The U-D factors of R^-1 R^-T."""
    invert_root(state, state.n, False, scratch)
    factor_rows(scratch.W, state.n, factors)
    return 0


@routine
def trace(state: Gaussian, factors: Factors, scratch: Scratch) -> int:
    """The root and its right-hand side, as they are kept."""
    copy_matrix(state.S, factors.U, state.n)
    copy_vector(state.s, factors.d, state.n)
    return ROOTED


@routine
def covariance(state: Gaussian, P: StateRows, scratch: Scratch) -> int:
    """P = R^-1 R^-T."""
    invert_root(state, state.standing.rank, state.standing.rank < state.n, scratch)
    gram(scratch.W, scratch.triangle.rank, state.n, P)
    return information.mark_undetermined(scratch.triangle, 0, P)


@routine
def absorb(state: Gaussian, scalar: Scalar, scratch: Scratch) -> int:
    """Triangularise [R; h / sqrt(r)]."""
    row = local()
    copy_vector(scalar.h, row, state.n)
    information.absorb_root(state, 0, row, scalar.r, scalar, scratch.triangle)
    return 0


@kernel
def eliminate(R: Matrix, z: Vector, step: Step, scratch: Scratch) -> int:
    """Triangularise [y, x_new | z] in scratch.W, and return how many y there are, or -1 if F is singular.

    y is what the step leaves behind: the noises, and the old value of each coloured bias. Keeping that
    value, rather than dividing by its decay, is what lets the decay reach zero.
    """
    n, W, noises, row = step.n, scratch.W, step.noises, local()
    if not invert(step.F, step.moving, scratch.A, scratch.V):
        return -1
    old = noises
    for j in range(step.moving, n):
        old += step.drive[j] > 0.0
    for i in range(old + n):
        clear(W[i], old + n + 1)
    for c in range(noises):
        W[c, c] = 1.0
    for i in range(n):
        information.through_inverse(step, scratch.A, R[i], row)
        for c in range(noises):
            W[old + i, c] = -dot(row, step.G[c], step.moving)
        for j in range(n):
            W[old + i, old + j] = row[j]
        W[old + i, old + n] = z[i]
    c = noises
    for j in range(step.moving, n):
        if step.drive[j] > 0.0:
            for i in range(old, old + n):
                W[i, c], W[i, old + j] = W[i, old + j], 0.0
            W[c, old + j] = 1.0 / math.sqrt(step.drive[j])
            W[c, c] = -step.decay[j] * W[c, old + j]
            c += 1
    triangularise(W, old + n, old + n, old + n + 1)
    return int(old)


@kernel
def keep_root(W: Matrix, old: int, state: Gaussian) -> None:
    """Take the root and its right-hand side from W, after `old` rows and columns."""
    for i in range(state.n):
        for j in range(state.n):
            state.S[i, j] = W[old + i, old + j]
        state.s[i] = W[old + i, old + state.n]


@routine
def propagate(state: Gaussian, step: Step, scratch: Scratch) -> int:
    """Put x = F^-1 (x_new - G w) into R x = z, and eliminate w."""
    old = eliminate(state.S, state.s, step, scratch)
    if old < 0:
        return SINGULAR
    keep_root(scratch.W, old, state)
    return 0
