"""A model bound to the schedule, so that its compiled dynamics and sensors can be asked about any state."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from navfilter.filters import frames, records
from navfilter.filters.analysis.rows import linearise, transition
from navfilter.filters.errors import FilterError
from navfilter.filters.matrices import Array, Integers
from navfilter.filters.runtime.plan import plan_of
from navfilter.filters.runtime.workspace import Workspace, observations_of
from navfilter.filters.tables.epochs import Epochs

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
    """The epochs' model, compiled. `origin` is that of the map, on the Earth."""

    def __init__(self, epochs: Epochs, origin: Array | None) -> None:
        self.epochs, self.origin = epochs, origin
        self.model, self.plan = epochs.model, plan_of(epochs.model)
        if self.plan.noise:
            message = "an analysis needs noise that is given and white; state a lasting error as an `offset` with `tau`"
            raise FilterError("unsupported", message, "model")
        self._table = self.plan.sources(epochs.ids)
        self.sources, self._batch = self._table[epochs.index], observations_of(epochs, self._table)
        self._space = Workspace.begin(self.plan, "ud")
        self._space.origin = origin

    def step(self, k: int, dt: float, x: Array) -> Step:
        """The step of dt seconds into epoch k, from the state x."""
        step, n, moving = self._space.track.room.step, self.plan.n, self.plan.moving
        if dt == 0:
            return Step(np.eye(n), np.zeros((0, n)), np.zeros(n), x)
        transition(
            self._space.system, self._batch, k, float(dt), np.ascontiguousarray(x), self._space.track.room
        )
        F, G, drive = np.diag(step.decay), np.zeros((step.noises, n)), step.drive.copy()
        F[:moving, :moving], G[:, :moving], drive[:moving] = (
            step.F[:moving, :moving],
            step.G[: len(G), :moving],
            0,
        )
        return Step(F, G, drive, step.ahead.copy())

    def rows(self, states: Array, epochs: Epochs | None = None) -> Rows:
        """The observations, linearised at one state (n,) for each epoch."""
        batch, m = (
            self._batch if epochs is None else observations_of(epochs, self._table),
            len(self.epochs.value),
        )
        rows, track = Rows(np.empty(m), np.empty(m), np.empty((m, self.plan.n))), self._space.track
        linearise(
            self._space.system, batch, np.ascontiguousarray(states), track.epoch, track.room.site, *rows
        )
        return rows

    @property
    def _mapped(self) -> Integers:
        """The observations that hold a place on the map in `at`, and no value."""
        horizontal = (self.sources["geometry"] == records.COORDINATE) & (self.sources["axis"] < 2)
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
        epochs, sighted = self.epochs, self.sources["sighted"] > 0
        placed = np.column_stack([self.sources[axis] for axis in "xyz"])
        if epochs.at is not None:
            placed = np.where(np.isnan(epochs.at), placed, epochs.at)
        directions = np.tile(np.eye(3), (len(placed), 1, 1))
        if self.origin is not None and sighted.any():  # east, north and up at the beacon
            lat, lon, _ = frames.to_geodetic(placed[sighted]).T
            directions[sighted] = frames.level_axes(lat, lon)
        slopes = np.empty((len(placed), 3))
        for axis in range(3):
            shift = NUDGE * directions[:, axis] * sighted[:, None]
            before, after = (
                self.rows(states, dataclasses.replace(epochs, at=placed + sign * shift)).misfit
                for sign in (-1, 1)
            )
            slopes[:, axis] = (before - after) / (2 * NUDGE)
        return np.nan_to_num(slopes)
