"""A model bound to the schedule, so that its compiled dynamics and sensors can be asked about any state."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from navfilter.filters import frames
from navfilter.filters.analysis.rows import linearise
from navfilter.filters.inputs.epochs import Epochs, Integers
from navfilter.filters.kernels import records
from navfilter.filters.kernels.dynamics import DYNAMICS
from navfilter.filters.kernels.work import Work, bind_epochs, with_scratch
from navfilter.filters.matrices import Array
from navfilter.filters.state.plan import plan_of

NUDGE = 1e-3  # metres by which a beacon is moved, to see its effect


class Step(NamedTuple):
    F: Array  # (n, n)
    G: Array  # noise vectors of the dynamics and the clock, (count, n)
    drive: Array  # (n,): the variance that drives each Gauss-Markov state
    ahead: Array


class Rows(NamedTuple):
    """For each observation. `misfit` is NaN for one made from the beacon's own place."""

    misfit: Array
    variance: Array
    H: Array


class System:
    def __init__(self, epochs: Epochs, origin: Array | None) -> None:
        self.epochs, self.origin = epochs, origin
        self.model, self.plan = epochs.model, plan_of(epochs.model)
        self.sources = self.plan.layout.sources[self.plan.layout.rows_of(epochs.ids)[epochs.index]]
        self._w = self._work(epochs)

    def _work(self, epochs: Epochs) -> Work:
        w = with_scratch(self.plan.block("ud"), self.plan.n)
        bind_epochs(w, epochs, self.plan.layout)
        w.set(x=np.zeros(self.plan.n), origin=self.origin)
        return w

    def step(self, k: int, dt: float, x: Array) -> Step:
        """The step of dt seconds into epoch k, from the state x."""
        w, n, moving = self._w, self.plan.n, self.plan.moving
        if dt == 0:
            return Step(np.eye(n), np.zeros((0, n)), np.zeros(n), x)
        now = w.now[0]
        now["k"], now["dt"], now["cached"], w.x[:] = k, dt, np.nan, x  # other systems share the scratch
        DYNAMICS[self.model.dynamics.type](w)
        F, G, drive = np.diag(w.decay), np.zeros((now["noises"], n)), w.drive.copy()
        F[:moving, :moving], G[:, :moving], drive[:moving] = w.F[:moving, :moving], w.G[: len(G), :moving], 0
        return Step(F, G, drive, w.ahead.copy())

    def rows(self, states: Array, epochs: Epochs | None = None) -> Rows:
        """The observations, linearised at one state (n,) for each epoch."""
        w, m = self._work(self.epochs if epochs is None else epochs), len(self.epochs.value)
        w.set(
            guesses=np.ascontiguousarray(states),
            misfits=np.empty(m),
            variances=np.empty(m),
            jacobian=np.empty((m, self.plan.n)),
        )
        linearise(w)
        return Rows(w.misfits, w.variances, w.jacobian)

    @property
    def _mapped(self) -> Integers:
        """The observations that hold a place on the map in `at`, and no value."""
        horizontal = (self.sources["kind"] == records.POSITION) & (self.sources["axis"] < 2)
        return np.flatnonzero(horizontal & (self.origin is not None))

    def perfect(self, states: Array) -> Epochs:
        """The epochs as they would be observed along these states, with no error."""
        epochs = dataclasses.replace(self.epochs, value=np.zeros_like(self.epochs.value))
        if len(mapped := self._mapped):
            assert self.origin is not None
            assert epochs.at is not None
            at, of = epochs.at.copy(), np.searchsorted(epochs.bounds, mapped, side="right") - 1
            at[mapped] = frames.normals(*frames.from_map(self.origin, states[of]))
            epochs = dataclasses.replace(epochs, at=at)
        return dataclasses.replace(epochs, value=-self.rows(states, epochs).misfit)

    def misread(self, epochs: Epochs, j: int, error: float) -> Epochs:
        """The first epochs of the run, with an error in observation j."""
        if j not in self._mapped:
            return dataclasses.replace(
                epochs, value=epochs.value + error * (np.arange(len(epochs.value)) == j)
            )
        assert epochs.at is not None
        at, axis = epochs.at.copy(), self.sources["axis"][j]
        here = frames.map_origin(*map(float, frames.angles(at[j])))
        at[j - axis : j - axis + 2] = frames.normals(*frames.from_map(here, error * np.eye(2)[axis]))
        return dataclasses.replace(epochs, at=at)

    def by_beacon(self, states: Array) -> Array:
        """The derivatives (M, 3) of each observation by its beacon's coordinates."""
        epochs, sighted = self.epochs, self.sources["kind"] <= records.BEARING
        placed = np.column_stack([self.sources[axis] for axis in "xyz"])
        if epochs.at is not None:
            placed = np.where(np.isnan(epochs.at), placed, epochs.at)
        directions = np.tile(np.eye(3), (len(placed), 1, 1))
        if self.origin is not None and sighted.any():  # east, north and up at the beacon
            lat, lon, _ = frames.to_geodetic(placed[sighted]).T
            up, east = frames.normals(lat, lon), frames.normals(0 * lat, lon + 90)
            directions[sighted] = np.stack([east, np.cross(up, east), up], axis=1)
        slopes = np.empty((len(placed), 3))
        for axis in range(3):
            shift = NUDGE * directions[:, axis] * sighted[:, None]
            before, after = (
                self.rows(states, dataclasses.replace(epochs, at=placed + sign * shift)).misfit
                for sign in (-1, 1)
            )
            slopes[:, axis] = (before - after) / (2 * NUDGE)
        return np.nan_to_num(slopes)
