"""The two-stage filter in Friedland's form (Schaffrin and Kwon, equations 2.18 to 2.22).

The first stage filters states 0..p-1 as if the constant biases b were known. V is the sensitivity of its
estimate to them. The second stage is a Bayes filter for b alone, so it can start with no information:

    S = X + H V,   V <- V - K S,   N <- N + S' (H P H' + R)^-1 S,   x = x_first + V b.

Rows 0..p-1 of w.S and w.s hold the first stage's U-D factors. Row j >= p holds V's column for bias j, and
then row j of the square root of N.
"""

from __future__ import annotations

import math

from navfilter.filters.forms import information
from navfilter.filters.forms.ud import bierman
from navfilter.filters.kernels.factors import add_scaled, clear, copy_vector, dot, gram
from navfilter.filters.kernels.work import Work
from navfilter.filters.native import Vector, kernel, routine


@routine
def load(w: Work) -> None:
    p, S = w.constants, w.S
    for j in range(w.n):
        copy_vector(w.U[j], S[j], w.n)
        w.s[j] = w.d[j] if j < p else 0.0
        for earlier in range(p, j):
            add_scaled(S[j], -w.U[j, earlier], S[earlier], p)
    information.root_from_factors(w.U, w.d, p, w.n, S)


@kernel
def _couple(w: Work, vector: Vector) -> None:
    """Add V times the vector's biases to its first-stage states."""
    for j in range(w.constants, w.n):
        if vector[j] != 0.0:
            add_scaled(vector, vector[j], w.S[j], w.constants)


@kernel
def _join(w: Work, count: int) -> None:
    """Extend `count` rows of w.W from the biases to all states, and append the first stage's own."""
    for c in range(count):
        _couple(w, w.W[c])
    for j in range(w.constants):
        clear(w.W[count + j], w.n)
        add_scaled(w.W[count + j], math.sqrt(w.s[j]), w.S[j], j + 1)


@kernel
def _solve(w: Work) -> None:
    information.reveal(w, w.S, w.constants, w.s, w.s, w.head.rank - w.constants, w.head.rank < w.n)
    information.covariance_rows(w, w.W)


@routine
def covariance(w: Work) -> None:
    p, P = w.constants, w.covariances[w.now.k]
    _solve(w)
    _join(w, w.now.rank)
    gram(w.W, w.now.rank + p, w.n, P)
    information.mark_undetermined(w, p, P)


@routine
def factor(w: Work) -> None:
    p = w.constants
    _solve(w)
    for column in range(
        w.now.rank, w.n - p
    ):  # for the smoother, any variance serves in an undetermined direction
        clear(w.W[column], w.n)
        information.backward(w, column, p, w.W[column])
        w.W[column, w.pivots[column]] = -1.0 / w.scale[w.pivots[column]]
    _join(w, w.n - p)
    information.factor_rows(w)


@routine
def absorb(w: Work) -> None:
    p, S, sensitivity = w.constants, w.S, w.a
    blind = w.head.rank < w.n
    alpha = bierman(S, w.s, p, w.h, w.now.r, w.gain)
    for j in range(p, w.n):
        sensitivity[j] = w.h[j] + dot(w.h, S[j], p)
        add_scaled(S[j], -sensitivity[j], w.gain, p)
    for i in range(p):
        w.step[i] = w.gain[i] * w.now.innovation
    information.absorb_root(w, p, sensitivity, alpha)
    if blind:
        _couple(w, w.step)
    _couple(w, w.gain)
