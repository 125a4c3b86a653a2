"""The free datum: of all solutions that fit equally, the one nearest to the approximate coordinates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import linalg

from navfilter.filters.adjustment.arrays import Array, Mask, Matrix, row_dots
from navfilter.filters.adjustment.factor import Factor
from navfilter.filters.adjustment.network.survey import Survey


def motions(survey: Survey, x: Array) -> tuple[Array, Array]:
    """Shifts, turns and a change of scale, as columns: of the parameters, and of the fixed coordinates."""
    at = survey.coordinates(x)
    at -= at.mean(axis=0)
    size = float(np.abs(at).max()) or 1.0
    moves = [(np.broadcast_to(shift, at.shape), 0.0) for shift in np.eye(survey.axes)]
    for a, b in combinations(range(survey.axes), 2):
        turn = np.zeros_like(at)
        turn[:, a], turn[:, b] = at[:, b] / size, -at[:, a] / size
        moves.append((turn, np.degrees(1 / size) if (a, b) == (0, 1) else 0.0))
    moves.append((at / size, 0.0))
    if survey.axes == 3:  # levelling gives the heights a scale, and leaves the plan without one
        moves.append((at * [1, 1, 0] / size, 0.0))
    free = [np.append(move[~survey.fixed], spin * survey.extras.turning) for move, spin in moves]
    return np.column_stack(free), np.column_stack([move[survey.fixed & ~survey.unused] for move, _ in moves])


def defect_motions(survey: Survey, x: Array, A: Matrix) -> Array:
    """The combinations of `motions` that move no fixed coordinate and change no observation."""
    G, held = motions(survey, x)
    _, s, Vt = linalg.svd(np.vstack([G, held]), full_matrices=False)
    distinct = Vt[s > 1e-9 * s[0]].T
    lengths = np.sqrt(row_dots(A, A))
    effects = np.vstack([(A @ G) / np.where(lengths > 0, lengths, 1)[:, None], held]) @ distinct
    _, s, Vt = linalg.svd(np.vstack([effects, 0 * distinct]), full_matrices=False)
    return np.asarray(distinct @ Vt[s < 1e-10].T)


def undetermined(survey: Survey, null: Array, G: Array) -> Mask:
    """The parameters that a null vector moves against the largest part of the network that is rigid.

    That part is found by taking out the motion G of a few points at a time.
    """
    random, count = np.random.default_rng(0), len(survey.names)
    floor = 1e-6 * np.abs(null).max()
    best = np.abs(null) > floor
    for _ in range(200 if G.size else 0):
        columns = survey.columns[random.choice(count, min(count, survey.axes), replace=False)]
        columns = columns[columns >= 0]
        moved = np.abs(null - G @ np.linalg.lstsq(G[columns], null[columns])[0]) > floor
        best = moved if 0 < moved.sum() < best.sum() else best
    return np.asarray(best)


def constraints(survey: Survey, G: Array) -> Array:
    """W: the motions G at the coordinates that were given, or at all if those are too few to stop them."""
    W = G.copy()
    W[survey.coordinate_count :] = 0
    given = np.flatnonzero(survey.in_datum[~survey.fixed])
    if len(given) >= G.shape[1] and linalg.svdvals(W[given])[-1] > 1e-3 * linalg.svdvals(W)[-1]:
        W[np.setdiff1d(np.arange(len(W)), given)] = 0
    return W


@dataclass(frozen=True)
class FreeFactor:
    """A minimally constrained solution, moved to the datum W' dx = 0 by Baarda's S = I - K W'."""

    step: Array
    inner: Factor
    K: Array
    W: Array

    @classmethod
    def of(cls, survey: Survey, inner: Factor, G: Array, first: Array) -> FreeFactor:
        """`first` is G at the approximate coordinates. Steps keep to it, so that they add up to no turn."""
        W, W0 = constraints(survey, G), constraints(survey, first)
        step = inner.step - G @ linalg.pinv(W0.T @ G) @ (W0.T @ inner.step)
        return cls(step, inner, G @ linalg.pinv(W.T @ G), W)

    def times(self, X: Array) -> Array:
        Y = self.inner.times(X - self.W @ (self.K.T @ X))
        return Y - self.K @ (self.W.T @ Y)

    def diagonal(self, X: Matrix, Y: Matrix) -> Array:
        XK, YK, QW = X @ self.K, Y @ self.K, self._QW
        shift = row_dots(XK @ (self.W.T @ QW) - X @ QW, YK) - row_dots(XK, Y @ QW)
        return self.inner.diagonal(X, Y) + shift

    @cached_property
    def _QW(self) -> Array:
        return self.inner.times(self.W)
