"""The square-root information filter: R' R = P^-1, with R in S and its right-hand side in s (Bierman V.2, VI.2)."""

from __future__ import annotations

from navfilter.filters.factors import (
    Factors,
    clear,
    copy_matrix,
    copy_vector,
    factor_rows,
    gram,
)
from navfilter.filters.forms import elimination, information
from navfilter.filters.forms.base import Gaussian, Scalar, Scratch
from navfilter.filters.motion.step import Step, append_noise
from navfilter.filters.native import StateRows, kernel, local, routine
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


@routine
def propagate(state: Gaussian, step: Step, scratch: Scratch) -> int:
    """Put x_new = F x + G' w into R x = z, and eliminate what is left of x and w."""
    if elimination.refused(step, scratch):
        return SINGULAR
    p = append_noise(step, scratch.A, 0)
    gained = elimination.eliminate(state.S, state.s, step, p, scratch, local())
    state.standing.rank = min(state.standing.rank + gained, state.n)
    elimination.keep_root(scratch.W, p, state.n, state.S, state.s)
    return 0
