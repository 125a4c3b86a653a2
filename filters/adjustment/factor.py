"""One linear least-squares step by Householder QR, and what every factorisation must offer."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg

from navfilter.filters.adjustment.arrays import EPS, Array, Mask, Matrix, finite, listing, row_dots
from navfilter.filters.errors import FilterError


class Factor(Protocol):
    """The minimiser of |A step + w|, and access to its cofactors Q = (A'A)^-1."""

    @property
    def step(self) -> Array: ...

    def times(self, X: Array) -> Array:
        """Q X."""

    def diagonal(self, X: Matrix, Y: Matrix) -> Array:
        """The diagonal of X Q Y'."""


@dataclass(frozen=True)
class DenseFactor:
    """Q = root root'."""

    step: Array
    root: Array

    def times(self, X: Array) -> Array:
        return self.root @ (self.root.T @ X)

    def diagonal(self, X: Matrix, Y: Matrix) -> Array:
        return row_dots(X @ self.root, Y @ self.root)


def rank_defect(names: Sequence[str], involved: Mask, advice: str) -> FilterError:
    """The error that names the parameters which the observations leave undetermined."""
    undetermined = [name for name, free in zip(names, involved, strict=True) if free]
    return FilterError("rank_defect", f"the observations do not determine {listing(undetermined)}; {advice}")


def column_scale(A: Array) -> Array:
    """Powers of two near the columns' lengths, so that dividing by them rounds nothing."""
    return np.asarray(np.ldexp(1.0, np.frexp(np.linalg.norm(A, axis=0))[1]))


def orthogonal(A: Array, w: Array, names: Sequence[str], damping: float = 0.0) -> DenseFactor:
    """Solve with scaled, pivoted columns and the heaviest rows first, which keeps stiff weights accurate.

    `damping` adds that multiple of the identity, in scaled units, as further rows (Levenberg-Marquardt).
    """
    u = A.shape[1]
    if u == 0:
        return DenseFactor(np.zeros(0), np.zeros((0, 0)))
    scale = column_scale(A)
    A = A / scale
    if damping or len(A) < u:
        A, w = np.vstack([A, damping * np.eye(u)]), np.concatenate([w, np.zeros(u)])
    order = np.argsort(-np.abs(A).max(axis=1), kind="stable")
    z, R, pivots = linalg.qr_multiply(A[order], w[order], mode="right", pivoting=True)
    if abs(R[-1, -1]) <= 1e-9 * abs(R[0, 0]) and (involved := undetermined(A)).any():
        raise rank_defect(names, involved, "add observations, give these a prior, or leave one out")
    step, root = np.empty(u), np.empty((u, u))
    step[pivots] = -linalg.solve_triangular(R, z)
    root[pivots] = linalg.solve_triangular(R, np.eye(u))
    if abs(R[-1, -1]) <= 1e-6 * abs(R[0, 0]) and np.ptp(np.frexp(np.abs(A).max(axis=1))[1]) < 20:
        # Refinement wins back the digits that ill-conditioning took. Stiff weights take none.
        misfit = _exact_product(np.column_stack([A, w]), np.append(step, 1))
        step -= root @ (root.T @ _exact_product(A.T, misfit))
    return DenseFactor(step / scale, root / scale[:, None])


def _exact_product(A: Array, x: Array) -> Array:
    """A x with one rounding. Halves of 26 bits multiply exactly (Veltkamp and Dekker)."""

    def halves(v: Array) -> tuple[Array, Array]:
        spread = v * (2**27 + 1)
        high = spread - (spread - v)
        return high, v - high

    terms = np.hstack([a * b for a in halves(A) for b in halves(x)])
    finite(np.abs(terms).sum(axis=1))
    return np.array([math.fsum(row.tolist()) for row in terms])


def undetermined(A: Array) -> Mask:
    """The columns that take part in a dependence, to within rounding.

    Rows are brought to one size first: weights, however unequal, cannot change the rank.
    """
    largest = np.abs(A).max(axis=1, keepdims=True)
    A = A / np.where(largest > 0, largest, 1)
    _, s, Vt = linalg.svd(A / column_scale(A), full_matrices=False)
    null = Vt[s <= 8 * EPS * np.sqrt(A.size) * s[0]]
    return np.asarray(np.linalg.norm(null, axis=0) > 1e-6)
