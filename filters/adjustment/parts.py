"""Four ways to solve group by group (Krakiwsky 1975, 4.2 to 4.5).

A group is a whitened system (A, w): M^-1/2 times its design and misclosure, where M = B Q B'. So the
same code serves parametric and implicit models. Whitening with a triangular factor also frees each group
of its correlation with the earlier ones.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import linalg

from navfilter.filters.adjustment.arrays import Array, invalid
from navfilter.filters.adjustment.factor import DenseFactor, column_scale
from navfilter.filters.errors import FilterError

Part = tuple[Array, Array]

MAX_GROUPS = 1000
MAX_CONDITION = 1e6  # normal equations square it, which leaves four digits
CHUNK = 256  # the most equations in one covariance update


def summation(parts: Sequence[Part]) -> DenseFactor:
    """Add the groups' normal equations, and solve once (4-39)."""
    N = sum(A.T @ A for A, _ in parts)
    U = sum(A.T @ w for A, w in parts)
    R = linalg.cholesky(N)
    return DenseFactor(-linalg.cho_solve((R, False), U), _inverse(R))


def phase(parts: Sequence[Part]) -> DenseFactor:
    """Add each group's normals, and correct the solution so far (4-35, 4-36)."""
    x, R, later = _first_phase(parts)
    N = R.T @ R
    for A, w in later:
        N = N + A.T @ A
        R = linalg.cholesky(N)
        x = x - linalg.cho_solve((R, False), A.T @ (w + A @ x))
    return DenseFactor(x, _inverse(R))


def sequential(parts: Sequence[Part]) -> DenseFactor:
    """Correct through a gain, inverting only a matrix of the new group's size (4-22, 4-23).

    The cofactors Q = T T' are carried as T, by Andrews's square-root form of Q - K A Q.
    """
    x, R, later = _first_phase(parts)
    T = _inverse(R)
    for A, w in _chunks(later):
        F, I = A @ T, np.eye(len(A))
        S = linalg.cholesky(I + F @ F.T, lower=True)
        K = T @ linalg.cho_solve((S, True), F).T
        x = x - K @ (w + A @ x)
        T = T - K @ S @ linalg.solve_triangular(S + I, F, lower=True)
    return DenseFactor(x, T)


def tienstra(parts: Sequence[Part]) -> DenseFactor:
    """Take the solution so far as observations in a condition adjustment with the new group (4-58).

    In whitened terms the conditions are [A T, I] v + w = 0. The shortest v lies in their row space, and
    the rest of the space carries the cofactors of the adjusted values.
    """
    x, R, later = _first_phase(parts)
    T, u = _inverse(R), len(x)
    for A, w in _chunks(later):
        m = len(A)
        V, S = linalg.qr(np.hstack([A @ T, np.eye(m)]).T)
        x = x - T @ V[:u, :m] @ linalg.solve_triangular(S[:m], w + A @ x, trans="T")
        T = T @ V[:u, m:]
    return DenseFactor(x, T)


METHODS: dict[str, Callable[[Sequence[Part]], DenseFactor]] = {
    "summation": summation,
    "sequential": sequential,
    "phase": phase,
    "tienstra": tienstra,
}


def boundaries(sizes: Sequence[int] | None, count: int) -> list[int]:
    """Where each group of `count` equations ends. With no sizes, the groups are as small as is allowed."""
    if sizes is None:
        return [*range(0, count, -(-count // MAX_GROUPS))[1:], count]
    if sum(sizes) != count:
        raise invalid(f"the groups' sizes add up to {sum(sizes)}, but there are {count} equations", "groups")
    return [int(end) for end in np.cumsum(sizes)]


def in_parts(method: str, A: Array, w: Array, ends: Sequence[int]) -> DenseFactor:
    """Solve a system of full rank. Rows after the last of `ends` are prior knowledge, and go first."""
    if A.shape[1] == 0:
        return DenseFactor(np.zeros(0), np.zeros((0, 0)))
    scale = column_scale(A)
    A = A / scale
    if _condition(A) > MAX_CONDITION:
        message = f"the problem is too ill-conditioned for the {method} method; use 'simultaneous'"
        raise FilterError("ill_conditioned", message, "method")
    *groups, prior = zip(np.split(A, ends), np.split(w, ends), strict=True)
    factor = METHODS[method]([prior, *groups] if len(prior[1]) else groups)
    return DenseFactor(factor.step / scale, factor.root / scale[:, None])


def _first_phase(parts: Sequence[Part]) -> tuple[Array, Array, Sequence[Part]]:
    """Solve enough leading groups to fix every parameter well. Returns x, R (N = R'R) and the rest."""
    count = 1
    while True:
        A, w = (np.concatenate(column) for column in zip(*parts[:count], strict=True))
        if count >= len(parts) or (len(A) >= A.shape[1] and linalg.svdvals(A)[-1] > 1e-4):
            z, R = linalg.qr_multiply(A, w, mode="right")
            return -linalg.solve_triangular(R, z), R, parts[count:]
        count += 1 + count // 4


def _chunks(parts: Sequence[Part]) -> Iterator[Part]:
    for A, w in parts:
        for start in range(0, len(A), CHUNK):
            yield A[start : start + CHUNK], w[start : start + CHUNK]


def _condition(A: Array) -> float:
    s = linalg.svdvals(A)
    return float(s[0] / s[-1]) if len(A) >= A.shape[1] else np.inf


def _inverse(R: Array) -> Array:
    return np.asarray(linalg.solve_triangular(R, np.eye(len(R))))
