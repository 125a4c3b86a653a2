"""The precision of observations, held as a factor so that it never has to be inverted whole."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from navfilter.filters.adjustment.arrays import Array, Matrix, invalid, matrix, row_dots


@dataclass(frozen=True)
class Noise:
    """Cofactors Q = L L', with L = `root` lower triangular. `whiten` is L^-1.

    Only implicit models allow a singular Q, and they leave `whiten` out. `assumed` says that the user
    gave no precision, so that tests against it mean little.
    """

    root: Matrix
    whiten: Matrix = None
    assumed: bool = False

    @cached_property
    def variances(self) -> Array:
        """The diagonal of Q."""
        return row_dots(self.root, self.root)


def independent(sigmas: Array, assumed: bool = False) -> Noise:
    """Q = diag(sigmas²)."""
    return Noise(diagonal(sigmas), diagonal(1 / sigmas), assumed)


def correlated(rows: Sequence[Sequence[float]], size: int, path: str) -> Noise:
    """A user's covariance Q, checked, and factored as L L' by Cholesky's method."""
    try:
        L = linalg.cholesky(symmetric(rows, size, path), lower=True)
    except linalg.LinAlgError:
        message = "must be positive definite: variances above 0, and correlations between -1 and 1"
        raise invalid(message, path) from None
    return Noise(L, linalg.solve_triangular(L, np.eye(size), lower=True))


def joined(parts: Sequence[Noise]) -> Noise:
    """The noise of groups that are not correlated with each other."""
    root = sparse.block_diag([sparse.coo_array(part.root) for part in parts], format="csr")
    whiten = sparse.block_diag([sparse.coo_array(part.whiten) for part in parts], format="csr")
    return Noise(sparse.csr_array(root), sparse.csr_array(whiten), any(part.assumed for part in parts))


def symmetric(rows: Sequence[Sequence[float]], size: int, path: str) -> Array:
    """A user's square matrix, refused unless it is symmetric to within rounding."""
    Q = matrix(rows, size, size, path)
    scale = np.sqrt(np.abs(np.diag(Q)))
    uneven = np.argwhere(np.abs(Q - Q.T) > 1e-8 * np.outer(scale, scale))
    if len(uneven):
        i, j = uneven[0]
        raise invalid(f"must be symmetric; [{i}][{j}] is {Q[i, j]:g} but [{j}][{i}] is {Q[j, i]:g}", path)
    return (Q + Q.T) / 2


def diagonal(values: Array) -> Matrix:
    """diag(values), as a sparse matrix."""
    size = len(values)
    return sparse.csr_array((values, np.arange(size), np.arange(size + 1)), shape=(size, size))
