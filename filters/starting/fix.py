"""A fix from a window of observations, with no idea of the position to begin from.

The state at the newest time is fitted to all of them at once, so they may have arrived one at a time from
a moving tag. Levenberg-Marquardt runs from many starts, because ranges have false minima and mirror images.
"""

from __future__ import annotations

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from navfilter.filters import frames, records
from navfilter.filters.matrices import Array
from navfilter.filters.model.declaration import SIDES
from navfilter.filters.runtime.workspace import Workspace, observations_of
from navfilter.filters.sensors import SENSORS
from navfilter.filters.starting.descent import STEPS, Fit, descend
from navfilter.filters.tables.epochs import Epochs

MOST_SOLUTIONS = 4
PROBE = 3.0  # sigmas from a fix at which its cost is compared with its covariance's quadratic


def direction_of(side: str, frame: frames.Frame, position: Array) -> Array:
    """A `start.side` at a position, as a change of the position states."""
    level = frames.level_axes(*frames.to_geodetic(position)[:2]) if frame.kind == records.ECEF else np.eye(3)
    return np.asarray((SIDES[side] @ level)[: frame.axes])


def readings_of(epochs: Epochs, sources: Any) -> Any:
    """A READING record for each observation, from the SOURCE records of the ids."""
    own, readings = sources[epochs.index], np.zeros(len(epochs.value), records.READING)
    for name in set(records.READING.names or ()) & set(own.dtype.names):
        readings[name] = own[name]
    sigma = own["sigma"] + 1e-6 * own["ppm"] * np.abs(epochs.value)
    if epochs.sigma is not None:
        sigma = np.where(np.isnan(epochs.sigma), sigma, epochs.sigma)
    readings["value"], readings["variance"] = (
        epochs.value,
        np.where(sigma < records.HUGE_SIGMA, sigma, np.inf) ** 2,
    )
    readings["variance"][(readings["geometry"] == records.LENGTH) & (epochs.value == 0)] = np.inf
    for i, name in enumerate("xyz" if epochs.at is not None else ""):
        readings[name] = np.where(np.isnan(epochs.at[:, 0]), readings[name], epochs.at[:, i])  # type: ignore[index]
    return readings


class Prior(NamedTuple):
    """Pseudo-observations: root (x - mean) has unit variance."""

    root: Array
    mean: Array


class Solution(NamedTuple):
    x: Array
    cost: float
    root: Array  # of the information, upper triangular
    sharpness: Array  # the inverse of the position's covariance
    gain: Array  # (m, n)
    w: Array  # Baarda's statistic; NaN for an observation that nothing checks
    precision: Array  # the standard deviation of the bias that w tests for
    misfit: float  # the observations' share of the cost
    redundancy: float

    @property
    def worst(self) -> float:
        return float(np.nan_to_num(np.abs(self.w)).max())

    def sigmas_to(self, x: Array) -> float:
        """How far another state's position is from this one's, in standard deviations."""
        shift = (x - self.x)[: len(self.sharpness)]
        return float(abs(shift @ self.sharpness @ shift) ** 0.5)


class Window:
    """Observations to be fitted, with a prior for the states that they do not determine."""

    def __init__(self, space: Workspace, epochs: Epochs, prior: Prior) -> None:
        self.space, self.prior, self.axes, m = space, prior, space.plan.model.axes, len(epochs.value)
        self.misfits, self.variances, self.jacobian = np.empty(m), np.empty(m), np.empty((m, space.plan.n))
        sources = space.ids.table_of_any(epochs.ids)
        self.readings = readings_of(epochs, sources)
        self._fit = Fit(
            system=space.system,
            batch=observations_of(epochs, sources),
            prior=prior.root.T @ prior.root,
            prior_mean=prior.mean,
            misfits=self.misfits,
            variances=self.variances,
            jacobian=self.jacobian,
            epoch=space.track.epoch,
            room=space.track.room,
        )
        self.shared: Array | None = None  # the covariances between observations
        if epochs.band is not None and epochs.band.any():
            self.shared = np.zeros((m, m))
            for j, c in zip(*np.nonzero(epochs.band), strict=True):
                self.shared[j, j - 1 - c] = self.shared[j - 1 - c, j] = epochs.band[j, c]
            sigmas = np.where(
                self.readings["geometry"] == records.DIFFERENCE, self.readings["variance"] ** 0.5, 1.0
            )
            self.shared *= np.outer(sigmas, sigmas)

    def misfits_at(self, x: Array) -> Array:
        """Observed minus predicted. It also sets `variances` and `jacobian`."""
        descend(self._fit, x[None].copy(), np.empty(1), 1)
        return self.misfits

    def _linearise(self, x: Array) -> tuple[Array, Array]:
        """The whitened [Jacobian | misfit] with the prior's rows below it, and the whitener."""
        self.misfits_at(x)
        if self.shared is None:
            whitener = np.diag(1 / np.sqrt(self.variances))
        else:
            whitener = np.linalg.inv(np.linalg.cholesky(self.shared + np.diag(self.variances)))
        root, mean = self.prior
        observed = whitener @ np.column_stack([self.jacobian, self.misfits])
        return np.vstack([observed, np.column_stack([root, root @ (mean - x)])]), whitener

    def _polish(self, x: Array, reach: float) -> Solution:
        """Gauss-Newton by QR to full precision, and the statistics of the fit."""
        n, m = len(x), len(self.misfits)
        system, whitener = self._linearise(x)
        for remaining in range(6, -1, -1):
            Q, R = np.linalg.qr(system[:, :n])
            if len(R) < n or not R.diagonal().all() or np.abs(np.linalg.inv(R)[: self.axes]).max() > reach:
                # In the plane of its beacons a tag's height has no derivative, yet it is within their reach.
                Q, R = np.linalg.qr(np.vstack([system[:, :n], np.eye(self.axes, n) / reach]))
            step = Q[: len(system)].T @ system[:, n]
            if not remaining or step @ step < 1e-20:
                break
            trial = x + np.linalg.solve(R, step)
            moved = self._linearise(trial)
            if not (moved[0][:, n] ** 2).sum() <= (system[:, n] ** 2).sum() * (1 + 1e-9):
                break
            x, (system, whitener) = trial, moved
            if step @ step < 1e-12:
                break
        seen, errors, inverse = Q[:m].T @ whitener, system[:m, n], np.linalg.inv(R)
        total = (whitener**2).sum(axis=0)
        weight = total - (seen**2).sum(axis=0)
        precision = 1 / np.sqrt(np.where(weight > 1e-6 * total, weight, np.nan))
        return Solution(
            x=x,
            cost=float((system[:, n] ** 2).sum()),
            root=R,
            sharpness=np.linalg.pinv(inverse[: self.axes] @ inverse[: self.axes].T, 1e-30),
            gain=(inverse @ seen).T,
            w=whitener.T @ errors * precision,
            precision=precision,
            misfit=float(errors @ errors),
            redundancy=m - float((Q[:m] ** 2).sum()),
        )

    def solutions(self, margin: float, start: Array | None = None) -> list[Solution]:
        """The distinct minima within `margin` of the best, best first. The margin widens with a poor fit.

        With a state to `start` from, only the minimum that it leads to.
        """
        starts, reach = self._starts()
        X, cost = np.tile(self.prior.mean, (len(starts), 1)), np.empty(len(starts))
        X[:, : self.axes] = starts
        if start is not None:
            X, cost = start[None].copy(), cost[:1]
        descend.entry().call((self._fit, X, cost, STEPS), long=X.size > 1000)
        found: list[Solution] = []
        with np.errstate(all="ignore"):
            for g in np.argsort(cost + margin * self._on_the_wrong_side(X), kind="stable"):
                if len(found) == MOST_SOLUTIONS:
                    break
                if found and cost[g] - found[0].cost > margin * max(
                    1, found[0].misfit / max(found[0].redundancy, 1)
                ):
                    break
                if np.isfinite(cost[g]) and all(known.sigmas_to(X[g]) > 3 for known in found):
                    solution = self._polish(X[g].copy(), reach)
                    if all(known.sigmas_to(solution.x) > 3 for known in found):
                        found.append(solution)
        return [each for each in found if np.isfinite(each.gain).all()]

    def _on_the_wrong_side(self, states: Array) -> Array:
        """1 for each state that is not on the model's `start.side` of the beacons' centre, and else 0."""
        side, frame = self.space.plan.model.start.side, self.space.plan.layout.frame
        beacons = self.readings[self.readings["sighted"] > 0]
        if not side or not len(beacons):
            return np.zeros(len(states))
        placed = np.column_stack([beacons[name] for name in "xyz"])
        centre = frame.positions(placed, self.space.track.room.site.origin).mean(axis=0)
        return np.asarray((states[:, : self.axes] - centre) @ direction_of(side, frame, centre) < 0, float)

    def shape(self, solution: Solution) -> tuple[Array, Array]:
        """One sigma along each principal axis of the position, as changes (axes, n) of the whole state.

        And for each, to either side (axes, 2), the root of the cost's rise at PROBE sigmas over what it should be.
        """
        inverse = np.linalg.inv(solution.root)
        steps = np.linalg.svd(inverse[: self.axes], full_matrices=False)[2] @ inverse.T
        trials = solution.x + PROBE * np.vstack([0 * steps[0], steps, -steps])
        costs = np.empty(len(trials))
        descend(self._fit, trials, costs, 1)
        return steps, np.sqrt(np.maximum(costs[1:] - costs[0], 0.0)).reshape(2, -1).T / PROBE

    def _starts(self) -> tuple[Array, float]:
        """Positions to descend from, and a length that the layout cannot be wrong by."""
        readings, axes, layout = self.readings, self.axes, self.space.plan.layout
        frame, origin, start = layout.frame, self.space.track.room.site.origin, np.full(axes, np.nan)
        for number, kind in enumerate(SENSORS.values()):
            if len(own := readings[readings["kind"] == number]):
                guess = kind.first_guess(layout.context, own, origin)
                start = np.where(np.isnan(guess), start, guess)
        placed, beacons = np.column_stack([readings[name] for name in "xyz"]), readings["sighted"] > 0
        if not beacons.any() or np.isfinite(start).all():
            return np.nan_to_num(start)[None], 1e4 if np.isnan(start).any() else 1e150
        if (
            frame.kind != records.LOCAL
            and np.linalg.norm(placed[beacons], axis=1).min() > 1.05 * frames.RADIUS
        ):
            below = placed[beacons].mean(axis=0)  # satellites: begin on the ground beneath them
            return frame.positions(below[None] * frames.RADIUS / np.linalg.norm(below), origin), 1e6
        points = frame.positions(placed[beacons], origin)
        centre = points.mean(axis=0)
        size = max(float(np.linalg.norm(points - centre, axis=1).max()), 1e-3)
        around = _directions(axes) @ np.linalg.svd(points - centre)[2]
        lengths = np.where(readings["geometry"] == records.LENGTH, np.abs(readings["value"]), np.inf)[beacons]
        nearest = int(lengths.argmin())
        if np.isinf(lengths[nearest]):
            return np.vstack([centre + 0.3 * size * around, centre + 3 * size * around]), 10 * size
        # The tag lies on the sphere of its shortest range, so starts spread over that sphere cover every case.
        starts = np.vstack(
            [points[nearest] + (lengths[nearest] + 1e-3 * size) * around, centre + 1e-3 * size]
        )
        return starts, float(max(size, lengths[nearest]))


@functools.cache
def _directions(axes: int) -> Array:
    steps = np.array([step for step in itertools.product((-1.0, 0.0, 1.0), repeat=axes) if any(step)])
    if axes == 2:
        steps = np.vstack([steps, steps @ [[0.92, 0.38], [-0.38, 0.92]]])
    return np.asarray(steps / np.linalg.norm(steps, axis=1, keepdims=True))
