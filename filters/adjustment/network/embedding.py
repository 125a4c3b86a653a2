"""Coordinates from distances alone, with pairs missing.

Shortest paths stand in for the missing pairs, and classical scaling gives a first shape. Its misfit
(the stress) has local minima in which part of the network is folded over. Folds open if the points may
first move in extra dimensions, and a single point is tried on the other side of its neighbours.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, sparse
from scipy.sparse.csgraph import dijkstra

from navfilter.filters.adjustment.arrays import Array, Indices, Mask

LANDMARKS = 100
ANCHOR_WEIGHT = 0.01  # the weight of an approximate coordinate, where a typical distance has 1
MARGIN = 12.0  # variances by which another solution's stress must be higher for it to be ruled out
RESTARTS, RESTART_POINTS = 16, 600  # at most so many restarts, of so many points in all


@dataclass(frozen=True)
class Distances:
    """Distance k joins the points `i[k]` and `j[k]`."""

    i: Indices
    j: Indices
    values: Array
    sigmas: Array | None


class _Stress:
    """The weighted squares of the distances' misfits, and of the points' offsets from their anchors."""

    def __init__(self, distances: Distances, anchors: Array, fixed: Mask, unit: float) -> None:
        self.i, self.j, self.d = distances.i, distances.j, distances.values / unit
        sigmas = np.ones(len(self.d)) if distances.sigmas is None else distances.sigmas
        self.weights = np.clip(np.median(sigmas) / sigmas, 0.01, 10) ** 2
        self.anchors, self.fixed = np.nan_to_num(anchors) / unit, fixed
        self.anchor_weights = ANCHOR_WEIGHT * (~np.isnan(anchors) & ~fixed)
        k = np.arange(len(self.d))
        signs, places = np.repeat([1.0, -1.0], len(k)), (np.concatenate([self.i, self.j]), np.tile(k, 2))
        self.gather = sparse.csr_array((signs, places), shape=(len(anchors), len(k)))

    def __call__(self, X: Array) -> float:
        return self._with_gradient(X, 0.0)[0]

    def _with_gradient(self, X: Array, penalty: float) -> tuple[float, Array]:
        axes = self.anchors.shape[1]
        lines = X.take(self.i, axis=0) - X.take(self.j, axis=0)
        lengths = np.sqrt(np.einsum("ij,ij->i", lines, lines)) + 1e-12
        misfit, offset, extra = lengths - self.d, X[:, :axes] - self.anchors, X[:, axes:]
        gradient = self.gather @ (lines * (self.weights * misfit / lengths)[:, None])
        gradient[:, :axes] += self.anchor_weights * offset
        gradient[:, axes:] += penalty * extra
        stress = (
            self.weights @ misfit**2 + (self.anchor_weights * offset**2).sum() + penalty * (extra**2).sum()
        )
        return float(stress), 2 * gradient

    def relax(self, start: Array) -> Array:
        """A local minimum. Any columns of `start` beyond the axes are driven to 0 by a penalty on the way."""
        axes = self.anchors.shape[1]
        if start.shape[1] > axes:
            for penalty in (0.003, 0.1):
                start = self._descend(start, penalty, 1e-5)
        return self._descend(start[:, :axes], 0.0, 1e-11)

    def _descend(self, start: Array, penalty: float, tolerance: float) -> Array:
        X, axes = start.copy(), self.anchors.shape[1]
        free = np.ones(X.shape, dtype=bool)
        free[:, :axes], free[self.fixed.all(axis=1)] = ~self.fixed, False
        X[~free] = 0
        X[:, :axes][self.fixed] = self.anchors[self.fixed]

        def objective(values: Array) -> tuple[float, Array]:
            X[free] = values
            stress, gradient = self._with_gradient(X, penalty)
            return stress, gradient[free]

        options = {"maxiter": 600, "ftol": tolerance / 100, "gtol": 1e-9}
        X[free] = optimize.minimize(objective, X[free], jac=True, method="L-BFGS-B", options=options).x
        return X

    def flips(self, X: Array) -> tuple[Array, Array, Array]:
        """Each point's best place across its neighbours, and the rise in stress there and halfway there."""
        n, axes = X.shape
        own, other = np.concatenate([self.i, self.j]), X[np.concatenate([self.j, self.i])]
        d, weights = np.tile(self.d, 2), np.tile(self.weights, 2)
        total = sparse.csr_array((weights, (own, np.arange(len(own)))), shape=(n, len(own)))

        def moments(v: Array) -> Array:
            return np.reshape(total @ (v[:, :, None] * v[:, None, :]).reshape(len(v), -1), (n, axes, axes))

        def local(Y: Array) -> Array:
            misfit = np.linalg.norm(Y[own] - other, axis=1) - d
            return np.asarray(total @ misfit**2 + (self.anchor_weights * (Y - self.anchors) ** 2).sum(axis=1))

        centre = total @ other / np.maximum(total.sum(axis=1), 1e-12)[:, None]
        normal = np.linalg.eigh(moments(other - centre[own]))[1][:, :, 0]
        Y = np.where(self.fixed, X, X - 2 * normal * ((X - centre) * normal).sum(axis=1, keepdims=True))
        for _ in range(12):
            lines = Y[own] - other
            lengths = np.linalg.norm(lines, axis=1, keepdims=True) + 1e-12
            units = lines / lengths * ~self.fixed[own]
            gradient = total @ (units * (lengths - d[:, None]))
            Y = Y - np.linalg.solve(moments(units) + 0.02 * np.eye(axes), gradient[:, :, None])[:, :, 0]
        here = local(X)
        return Y, local(Y) - here, local((X + Y) / 2) - here

    def unfold(self, X: Array) -> Array:
        for _ in range(8):
            Y, rise, _ = self.flips(X)
            better = rise < -1e-3 * self(X) / len(X) - 1e-12
            if not better.any():
                break
            # Neighbours that flip together can undo each other's gain: only the best of them goes.
            better[np.where(rise[self.i] < rise[self.j], self.j, self.i)] = False
            trial = self.relax(np.where(better[:, None], Y, X))
            if self(trial) >= self(X):
                break
            X = trial
        return X


def embed(distances: Distances, anchors: Array, fixed: Mask) -> list[Array]:
    """The best coordinates, then any distinct ones that fit about as well.

    `anchors` (points, axes) holds the coordinates known so far, and NaN. Those marked `fixed` stay put.
    Solutions that differ only by a turn or a mirroring that too few anchors leave open count as one.
    """
    n, axes = anchors.shape
    unit = float(np.median(distances.values)) or 1.0
    stress = _Stress(distances, anchors, fixed, unit)
    placed = ~np.isnan(anchors.sum(axis=1))
    levelled = ~np.isnan(anchors[:, -1])
    shape = _scaling(distances, anchors, placed, axes + 2) / unit
    if placed.any():
        shape = fitted(shape, np.pad(stress.anchors, ((0, 0), (0, 2))), placed)
    elif levelled.any():
        shape[:, axes - 1] += (stress.anchors[:, -1] - shape[:, axes - 1])[levelled].mean()

    random = np.random.default_rng(0)
    starts = [shape[:, :axes], shape]
    pairs = len(np.unique(np.sort([distances.i, distances.j], axis=0), axis=1).T)
    unsure = int((~placed).sum()) if levelled.any() else n * (n - 1) // 2 - pairs
    for k in range(min(RESTARTS, RESTART_POINTS // n, 4 * max(unsure, 1))):
        start = shape + random.normal(0, 0.5 if k % 4 < 2 else 2.0, shape.shape)
        starts.append(start if k % 2 else start[:, :axes])
    found = sorted(map(stress.relax, starts), key=stress)
    found += [stress.unfold(X) for X in found[:2]]
    best = min(found, key=stress)
    if placed.sum() >= axes:
        found.append(stress.relax(_mirrored(best, stress.anchors[placed])))
    elif axes == 3 and levelled.sum() >= 3:
        found.append(stress.relax(_mirrored(best, best[levelled])))
    best = min(found, key=stress)

    spare = len(stress.d) - int((~fixed).sum()) + (0 if placed.any() else axes * (axes + 1) // 2)
    stated = 0.0 if distances.sigmas is None else float(np.median(distances.sigmas)) / unit
    margin = MARGIN * max(stress(best) / max(spare, 1), stated**2, 1e-9)
    Y, rise, barrier = stress.flips(best)
    flippable = (rise < 4 * margin) & (barrier > margin)
    found += [
        stress.relax(np.where((np.arange(n) == p)[:, None], Y, best)) for p in np.flatnonzero(flippable)[:6]
    ]

    alternatives = [min(found, key=stress)]
    ceiling = stress(alternatives[0]) + margin
    turning = slice(2 if axes == 3 and levelled.sum() >= 3 else axes)  # the axes that no anchor ties down
    for X in found:
        if placed.sum() < turning.stop:
            X = X.copy()
            X[:, turning] = _superposed(X[:, turning], alternatives[0][:, turning], placed)
        if stress(X) < ceiling and all(
            stress((X + alternative) / 2) > ceiling for alternative in alternatives
        ):
            alternatives.append(X)
    return [unit * X for X in alternatives]


def fitted(X: Array, target: Array, weights: Array | Mask) -> Array:
    """X shifted, turned and perhaps mirrored, to lie nearest to `target` (Procrustes)."""
    centre, goal = (np.average(points, axis=0, weights=weights) for points in (X, target))
    turn = linalg.orthogonal_procrustes((X - centre) * weights[:, None], target - goal)[0]
    return np.asarray((X - centre) @ turn + goal)


def _superposed(X: Array, target: Array, placed: Mask) -> Array:
    """Fit the placed points and most of the others, so that what differs stands out."""
    weights = np.ones(len(X))
    for _ in range(20):
        X = fitted(X, target, weights)
        weights = np.where(placed, 1e6, 1 / (np.linalg.norm(X - target, axis=1) + 1e-4))
    return X


def _mirrored(X: Array, points: Array) -> Array:
    """X reflected in the line or plane nearest to `points`."""
    centre = points.mean(axis=0)
    normal = linalg.eigh((points - centre).T @ (points - centre))[1][:, 0]
    return np.asarray(X - 2 * np.outer((X - centre) @ normal, normal))


def _scaling(distances: Distances, anchors: Array, placed: Mask, axes: int) -> Array:
    """Classical scaling of shortest paths from some landmarks (de Silva and Tenenbaum's method)."""
    n, known = len(anchors), np.flatnonzero(placed)
    a, b = (grid.ravel() for grid in np.meshgrid(known, known[:: len(known) // 20 + 1]))
    i, j = np.concatenate([distances.i, a]), np.concatenate([distances.j, b])
    d = np.concatenate([distances.values, np.linalg.norm(anchors[a] - anchors[b], axis=1)])
    first = np.unique(np.minimum(i, j) * n + np.maximum(i, j), return_index=True)[1]
    graph = sparse.csr_array((d[first], (i[first].astype(np.int32), j[first].astype(np.int32))), shape=(n, n))
    landmarks = np.random.default_rng(0).permutation(n)[:LANDMARKS]
    D = dijkstra(graph, directed=False, indices=landmarks)
    D = np.minimum(D, D[np.isfinite(D)].max()) ** 2
    D -= D[:, landmarks].mean(axis=1, keepdims=True)
    D = -(D - D.mean(axis=0)) / 2
    values, vectors = linalg.eigh(D[:, landmarks])
    kept = np.flatnonzero(values > 1e-9 * values[-1])[::-1][:axes]
    X = np.pad(D.T @ vectors[:, kept] / np.sqrt(values[kept]), ((0, 0), (0, axes - len(kept))))
    # A shape that is exactly flat could never leave its plane.
    return np.asarray(X + np.random.default_rng(0).normal(0, 0.01 * np.median(d), X.shape))
