"""The two-stage filter in Friedland's form (Schaffrin and Kwon, equations 2.18 to 2.22).

The first stage filters states 0..p-1 as if the constant biases b were known. V is the sensitivity of its
estimate to them. The second stage is a Bayes filter for b alone, so it can start with no information:

    S = X + H V,   V <- V - K S,   N <- N + S' (H P H' + R)^-1 S,   x = x_first + V b.

Rows 0..p-1 of S and s hold the first stage's U-D factors. Row j >= p holds V's column for bias j, and
then row j of the square root of N.
"""

from __future__ import annotations

import math

from navfilter.filters.factors import Factors, factor_rows, gram
from navfilter.filters.forms import information
from navfilter.filters.forms.base import Gaussian, Scalar, Scratch
from navfilter.filters.forms.ud import bierman
from navfilter.filters.native import Matrix, StateRows, Vector, kernel, local, routine
from navfilter.filters.rows import add_scaled, clear, copy_vector, dot


@routine
def load(state: Gaussian, factors: Factors, scratch: Scratch) -> None:
    """The leading factors are the first stage's. V and the root of N follow from the rest."""
    p, S = state.constants, state.S
    for j in range(state.n):
        copy_vector(factors.U[j], S[j], state.n)
        state.s[j] = factors.d[j] if j < p else 0.0
        for earlier in range(p, j):
            add_scaled(S[j], -factors.U[j, earlier], S[earlier], p)
    information.root_from_factors(factors.U, factors.d, p, state.n, S)


@kernel
def _couple(state: Gaussian, vector: Vector) -> None:
    """Add V times the vector's biases to its first-stage states."""
    for j in range(state.constants, state.n):
        if vector[j] != 0.0:
            add_scaled(vector, vector[j], state.S[j], state.constants)


@kernel
def _join(state: Gaussian, W: Matrix, count: int) -> None:
    """Extend `count` rows of W from the biases to all states, and append the first stage's own."""
    for c in range(count):
        _couple(state, W[c])
    for j in range(state.constants):
        clear(W[count + j], state.n)
        add_scaled(W[count + j], math.sqrt(state.s[j]), state.S[j], j + 1)


@kernel
def _invert_biases(state: Gaussian, scratch: Scratch) -> None:
    p, rank = state.constants, state.standing.rank
    information.find_rank(state, p, state.s, state.s, rank - p, rank < state.n, scratch.triangle)
    information.covariance_rows(scratch.triangle, scratch.W)


@routine
def covariance(state: Gaussian, P: StateRows, scratch: Scratch) -> int:
    """P = [P_first, 0; 0, 0] + [V; I] N^-1 [V; I]'."""
    p, system = state.constants, scratch.triangle
    _invert_biases(state, scratch)
    _join(state, scratch.W, system.rank)
    gram(scratch.W, system.rank + p, state.n, P)
    return information.mark_undetermined(system, p, P)


@routine
def factor(state: Gaussian, factors: Factors, scratch: Scratch) -> int:
    """The U-D factors of P. For the smoother, any variance serves in an undetermined direction."""
    p, system, W = state.constants, scratch.triangle, scratch.W
    _invert_biases(state, scratch)
    for column in range(system.rank, state.n - p):
        clear(W[column], state.n)
        information.backward(system, column, p, W[column])
        W[column, system.pivots[column]] = -1.0 / system.scale[system.pivots[column]]
    _join(state, W, state.n - p)
    factor_rows(W, state.n, factors)
    return 0


@routine
def absorb(state: Gaussian, scalar: Scalar, scratch: Scratch) -> int:
    """Update the first stage, then V, and then the biases with the first stage's innovation."""
    p, S, h, sensitivity = state.constants, state.S, scalar.h, local()
    singular = state.standing.rank < state.n
    alpha = bierman(S, state.s, p, h, scalar.r, scalar.gain)
    for j in range(p, state.n):
        sensitivity[j] = h[j] + dot(h, S[j], p)
        add_scaled(S[j], -sensitivity[j], scalar.gain, p)
    for i in range(p):
        scalar.change[i] = scalar.gain[i] * scalar.innovation
    information.absorb_root(state, p, sensitivity, alpha, scalar, scratch.triangle)
    if singular:
        _couple(state, scalar.change)
    _couple(state, scalar.gain)
    return 0
