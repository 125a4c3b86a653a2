"""Thornton's update for four states, with every row in a vector register.

It does the sums of `ud.propagate` in the same order, and so gives the same bits.
"""

from __future__ import annotations

from navfilter.filters.forms.base import Gaussian
from navfilter.filters.motion.step import Step
from navfilter.filters.native import Vector, inline, local
from navfilter.filters.native.wide import quad_load, wide_of, wide_store
from navfilter.filters.rows import quad_column


@inline
def _orthogonalise(W: Vector, weights: Vector, count: int, j: int, state: Gaussian) -> None:
    """As `factors.orthogonalise`, for rows that lie end to end in W. Lanes from j on are not used again."""
    total, column = wide_of((0.0, 0.0, 0.0, 0.0)), local()
    for c in range(count):
        if W[4 * c + j] != 0.0:
            total = total + weights[c] * W[4 * c + j] * quad_load(W, 4 * c)
    wide_store(column, 0, total)
    d = column[j]
    inverse = 0.0 if d <= 1e-300 else 1.0 / d
    total = total * inverse
    for c in range(count):
        wide_store(W, 4 * c, quad_load(W, 4 * c) - W[4 * c + j] * total)
    wide_store(column, 0, total)
    for i in range(j, 4):
        column[i] = 1.0 if i == j else 0.0
    wide_store(state.S[j], 0, quad_load(column, 0))
    state.s[j] = 0.0 if d <= 1e-300 else d


@inline
def _propagate(state: Gaussian, step: Step, noises: int) -> None:
    """For at most this many noise vectors."""
    F, U, W, weights = step.F, state.S, local(), local()
    for j in range(4):
        total = quad_column(F, j)
        for i in range(j):
            total = total + U[j, i] * quad_column(F, i)
        wide_store(W, 4 * j, total)
        weights[j] = state.s[j]
    for c in range(noises):
        wide_store(
            W, 16 + 4 * c, quad_load(step.G[c], 0) if c < step.noises else wide_of((0.0, 0.0, 0.0, 0.0))
        )
        weights[4 + c] = 1.0
    _orthogonalise(W, weights, 4 + noises, 3, state)
    _orthogonalise(W, weights, 4 + noises, 2, state)
    _orthogonalise(W, weights, 4 + noises, 1, state)
    _orthogonalise(W, weights, 4 + noises, 0, state)


@inline
def propagate_four(state: Gaussian, step: Step) -> None:
    """P <- F P F' + Q. The sizes are constants, so that every loop unrolls."""
    if step.noises <= 2:
        _propagate(state, step, 2)
    else:
        _propagate(state, step, 4)
