"""The square-root information filter: R' R = P^-1, with R in S and its right-hand side in s (Bierman V.2, VI.2)."""

from __future__ import annotations

import math

from navfilter.filters.factors import Factors, factor_rows, gram, gram_schmidt
from navfilter.filters.forms import elimination, information
from navfilter.filters.forms.base import Gaussian, Scalar, Scratch
from navfilter.filters.motion.step import Step, advance, append_noise
from navfilter.filters.native import StateRows, kernel, local, routine
from navfilter.filters.records import ROOTED, SINGULAR
from navfilter.filters.rows import clear, copy_matrix, copy_vector, dot

TIED = 1e-4  # a step that would cost four digits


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
def _through_covariance(state: Gaussian, step: Step, scratch: Scratch) -> bool:
    """The same step by Thornton's update of the covariance given the constant biases. False if there is none.

    The columns of R_xx^-1 [I, R_xb, z] are a root of that covariance, the sensitivities and the mean. All are
    multiplied by F, and the last two go through Gram-Schmidt without weight, which multiplies them by the new U^-1.
    """
    n, lead, R, W = state.n, state.constants, state.S, scratch.W
    column, weights, d = local(), local(), local()
    for i in range(lead):
        if R[i, i] == 0.0:
            return False
    for c in range(n + 1):
        clear(column, n)
        for i in range(lead - 1, -1, -1):
            given = state.s[i] if c == n else R[i, c] if c >= lead else 1.0 if c == i else 0.0
            column[i] = (given - dot(R[i], column, lead)) / R[i, i]
        advance(step, column, W[c])
    count = append_noise(step, W, n + 1)
    for c in range(count):
        weights[c] = 0.0 if lead <= c <= n else 1.0
    for i in range(lead):
        clear(W[count + i], lead)
        W[count + i, i], weights[count + i] = 1.0, elimination.LEAST_VARIANCE
    gram_schmidt(W, weights, count + lead, scratch.A, d, lead)
    for i in range(lead):
        state.s[i] = W[n, i] / math.sqrt(d[i])
        for c in range(lead, n):
            R[i, c] = W[c, i] / math.sqrt(d[i])
    information.root_from_factors(scratch.A, d, 0, lead, R)
    return True


@routine
def propagate(state: Gaussian, step: Step, scratch: Scratch) -> int:
    """Put x_new = F x + G' w into R x = z, and eliminate what is left of x and w.

    Where the step nearly ties the new states to one another, that would bury the rest of the information under
    the tie's. The covariance has no such trouble, and so serves for that step.
    """
    if elimination.refused(step, scratch):
        return SINGULAR
    p = append_noise(step, scratch.A, 0)
    gained, kept = elimination.eliminate(state.S, state.s, step, p, scratch, local())
    extreme = kept < TIED or elimination.near_overflow(scratch.W, p, state.n)
    if extreme and _through_covariance(state, step, scratch):
        return 0
    state.standing.rank = min(state.standing.rank + gained, state.n)
    elimination.keep_root(scratch.W, p, state.n, state.S, state.s)
    return 0
