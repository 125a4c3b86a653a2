"""Sparse least squares by multifrontal Householder QR, which scipy lacks.

Columns are eliminated in minimum-degree order. Each front gathers the rows that begin in its pivot
columns, with what its children left over, and is factored densely. The cofactors come from Takahashi's
recurrence, which gives the entries of (A'A)^-1 on the pattern of R without forming the rest.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import spilu

from navfilter.filters.adjustment.arrays import Array, Indices, Matrix, norm, row_dots, too_large

RIDGE = 1e-13  # keeps R invertible, so that a null vector can be found
SINGULAR = 1e-10  # the least singular value of a network that is determined, with columns of unit length
MAX_FILL = 5_000_000  # entries of R
MAX_FRONT = 20_000_000  # entries of one front
MAX_WORK = 5e10  # rows times columns squared, over all fronts
TOO_DENSE = "the network is too densely connected to adjust in one piece"


@dataclass
class Front:
    """The dense block in which some neighbouring columns are eliminated."""

    first: int  # its pivots are the columns first, ..., first + pivots - 1
    pivots: int
    columns: Indices  # the pivots, then the later columns that they touch
    rows: slice = field(default_factory=lambda: slice(0))
    children: list[tuple[int, Indices]] = field(default_factory=list)  # each with its columns' places here


class Structure:
    """The order of elimination and the fronts, for every matrix whose entries lie within `pattern`."""

    def __init__(self, pattern: Matrix) -> None:
        u = pattern.shape[1]
        N = sparse.csc_array(pattern.T @ pattern)
        N = sparse.csc_array(N + sparse.diags_array(N.sum(axis=0) + 1.0))
        # SuperLU is asked only for its ordering, so let it drop all that it can.
        place = spilu(N, drop_tol=1.0, fill_factor=1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).perm_c
        self.order: Indices = np.argsort(place)
        self.fronts = _fronts(sparse.csc_array(sparse.tril(N[self.order][:, self.order])))
        coo = sparse.coo_array(pattern)
        leading = np.full(pattern.shape[0], u)
        np.minimum.at(leading, coo.row, place[coo.col])
        self.row_order: Indices = np.argsort(leading, kind="stable")
        starts = np.searchsorted(leading[self.row_order], np.arange(u + 1))
        left: list[int] = []
        work = 0
        for front in self.fronts:
            front.rows = slice(starts[front.first], starts[front.first + front.pivots])
            width = len(front.columns)
            height = int(front.rows.stop - front.rows.start) + front.pivots
            height += sum(left[child] for child, _ in front.children)
            left.append(min(height, width) - front.pivots)
            work += height * width**2
            if height * width > MAX_FRONT or work > MAX_WORK:
                raise too_large(TOO_DENSE, "observations")


def _fronts(lower: Matrix) -> list[Front]:
    """Symbolic factorisation. A column that only continues the one before joins its front."""
    fronts: list[Front] = []
    owner, fill = [], 0
    waiting: dict[int, set[int]] = {}
    before: set[int] = set()
    for j in range(lower.shape[0]):
        touched = waiting.pop(j, set())
        touched.update(lower.indices[lower.indptr[j] : lower.indptr[j + 1]].tolist())
        if touched == before:
            fronts[-1].pivots += 1
        else:
            fronts.append(Front(j, 1, np.array(sorted(touched))))
        owner.append(len(fronts) - 1)
        if (fill := fill + len(touched)) > MAX_FILL:
            raise too_large(TOO_DENSE, "observations")
        before = touched - {j}
        if before:
            waiting.setdefault(min(before), set()).update(before)
    for k, front in enumerate(fronts):
        if len(rest := front.columns[front.pivots :]):
            parent = fronts[owner[rest[0]]]
            parent.children.append((k, np.searchsorted(parent.columns, rest)))
    return fronts


class SparseFactor:
    """The factor of A / `scale`, with a further row for each column that holds it by `damping`."""

    def __init__(self, structure: Structure, A: Matrix, w: Array, scale: Array, damping: Array) -> None:
        self._structure, self._scale = structure, scale
        order = structure.order
        A = sparse.csr_array(A @ sparse.diags_array(1 / scale))[structure.row_order][:, order]
        w, held = w[structure.row_order], np.maximum(damping[order], RIDGE)
        self._A, self._held = A, held
        row_of = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))
        self._blocks: list[tuple[Array, Array]] = []  # R11^-1 and R11^-1 R12 of each front
        z = np.empty(len(order))
        left: dict[int, Array] = {}
        steps = np.arange(max(len(front.columns) for front in structure.fronts) + 1)
        upper = steps[:, None] <= steps  # made once: for a small front, `np.triu` costs more than the QR
        for index, front in enumerate(structure.fronts):
            k, width, own = front.pivots, len(front.columns), front.rows
            pivots, top = slice(front.first, front.first + k), own.stop - own.start
            F = np.zeros((top + k + sum(len(left[c]) for c, _ in front.children), width + 1), order="F")
            span = slice(A.indptr[own.start], A.indptr[own.stop])
            F[row_of[span] - own.start, front.columns.searchsorted(A.indices[span])] = A.data[span]
            F[:top, width] = w[own]
            for child, places in front.children:
                block = left.pop(child)
                F[top : top + len(block), places] = block[:, :-1]
                F[top : top + len(block), width] = block[:, -1]
                top += len(block)
            F[top + steps[:k], steps[:k]] = held[pivots]
            R = lapack.dgeqrf(F, lwork=32 * (width + 1), overwrite_a=True)[0][:width]
            R = np.where(upper[: len(R), : width + 1], R, 0.0)
            T = lapack.dtrtri(R[:k, :k])[0]
            self._blocks.append((T, T @ R[:k, k:width]))
            z[pivots], left[index] = R[:k, width], R[k:, k:]
        self.step = -self._unpermuted(self._backward(z))

    def times(self, X: Array) -> Array:
        """Q X, where Q = (R'R)^-1."""
        scaled = (X.T / self._scale).T[self._structure.order]
        return self._unpermuted(self._backward(self._forward(scaled)))

    def diagonal(self, X: Matrix, Y: Matrix) -> Array:
        """Each row of X and Y may join only columns that share a row of the pattern."""
        X, Y = sparse.csr_array(X), sparse.csr_array(Y)
        chunks = (slice(start, start + 1000) for start in range(0, X.shape[0], 1000))
        return np.concatenate([row_dots(X[rows] @ self._selected, Y[rows]) for rows in chunks])

    def null_vector(self) -> Array | None:
        """A change of the parameters that changes no observation, by inverse iteration; None if none."""
        z = np.random.default_rng(0).standard_normal(len(self._scale))
        z = self._backward(self._forward(z))
        z /= norm(z)
        return self._unpermuted(z) if np.hypot(norm(self._A @ z), norm(self._held * z)) < SINGULAR else None

    def _forward(self, b: Array) -> Array:
        """R'^-1 b."""
        y = b.copy()
        for front, (T, G) in zip(self._structure.fronts, self._blocks, strict=True):
            own = y[front.first : front.first + front.pivots]
            y[front.columns[front.pivots :]] -= G.T @ own
            own[:] = T.T @ own
        return y

    def _backward(self, y: Array) -> Array:
        """R^-1 y."""
        x = np.empty_like(y)
        for front, (T, G) in zip(self._structure.fronts[::-1], self._blocks[::-1], strict=True):
            own = slice(front.first, front.first + front.pivots)
            x[own] = T @ y[own] - G @ x[front.columns[front.pivots :]]
        return x

    def _unpermuted(self, x: Array) -> Array:
        out = np.empty_like(x)
        out[self._structure.order] = x
        return (out.T / self._scale).T

    @cached_property
    def _selected(self) -> Matrix:
        """The cofactors on the pattern of R + R', in the caller's order and units."""
        fronts, order = self._structure.fronts, self._structure.order
        handed: dict[int, Array] = {}
        entries = []
        for index in reversed(range(len(fronts))):
            front, (T, G) = fronts[index], self._blocks[index]
            k, width = front.pivots, len(front.columns)
            Z = np.empty((width, width))
            Z[k:, k:] = handed.pop(index, 0)
            Z[:k, k:] = -G @ Z[k:, k:]
            Z[k:, :k] = Z[:k, k:].T
            Z[:k, :k] = T @ T.T - G @ Z[k:, :k]
            for child, places in front.children:
                handed[child] = Z[places[:, None], places]
            Z[:k, :k] /= 2  # the transpose, added below, holds the other half
            columns = order[front.columns].astype(np.int32)
            entries.append((Z[:k].flatten(), columns[:k].repeat(width), columns[None].repeat(k, 0).ravel()))
        values, i, j = (np.concatenate(part) for part in zip(*entries, strict=True))
        half = sparse.csr_array((values / (self._scale[i] * self._scale[j]), (i, j)), shape=(len(order),) * 2)
        return sparse.csr_array(half + half.T)
