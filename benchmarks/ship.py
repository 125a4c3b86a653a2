"""The usual workload: the example ship on an endless circle, and its filter as written with FilterPy."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from filterpy.common import Q_discrete_white_noise
from filterpy.kalman import ExtendedKalmanFilter

from benchmarks.measure import Array, check_equal

EXAMPLE = json.loads(files("navfilter.app.examples").joinpath("ship.json").read_text())
MODEL = {**EXAMPLE, "iterations": 1}  # FilterPy's filter. By default, so sharp a turn is iterated
BEACONS = np.array(list(MODEL["beacons"].values()), float)
STEP = 60.0
RADIUS = 2000.0


class Results(NamedTuple):
    state: Array
    covariance: Array
    gain: Array

    @staticmethod
    def of(estimates: Sequence[dict[str, Any]]) -> Results:
        """From estimates in their JSON form."""
        return Results(*(np.array([each[name] for each in estimates]) for name in Results._fields))

    def check(self, theirs: Results) -> None:
        for name, a, b in zip(self._fields, self, theirs, strict=True):
            check_equal(name, a, b)


def voyage(count: int, step: float = STEP) -> tuple[Array, Array]:
    """Times (N,), and noisy ranges (N, 3) to the millimetre. A shorter voyage is the start of a longer."""
    e, n, ve, vn = MODEL["initial"]["state"]
    t, velocity = step * np.arange(1, count + 1), complex(ve, vn)
    rate = -abs(velocity) / RADIUS
    place = complex(e, n) + velocity * np.expm1(1j * rate * t) / (1j * rate)
    ranges = np.abs(place[:, None] - BEACONS @ [1, 1j])
    return t, np.random.default_rng(1).normal(ranges, MODEL["sensors"]["range"]["sigma"]).round(3)


def epochs(t: Array, ranges: Array) -> Iterator[dict[str, Any]]:
    for when, row in zip(t.tolist(), ranges.tolist(), strict=True):
        yield {"t": when, "ranges": dict(zip(MODEL["beacons"], row, strict=True))}


def write_csv(path: Path, count: int) -> Path:
    header = ",".join(["t", *MODEL["beacons"]])
    np.savetxt(path, np.column_stack(voyage(count)), "%d,%.3f,%.3f,%.3f", header=header, comments="")
    return path


def predicted_ranges(x: Array) -> Array:
    return np.hypot(x[0] - BEACONS[:, 0], x[1] - BEACONS[:, 1])


def _jacobian(x: Array) -> Array:
    H = np.zeros((3, 4))
    H[:, :2] = (x[:2] - BEACONS) / predicted_ranges(x)[:, None]
    return H


class PeerFilter(ExtendedKalmanFilter):
    """The step is even, so F and Q are built once."""

    def __init__(self, step: float = STEP) -> None:
        super().__init__(dim_x=4, dim_z=3)
        self.x = np.array(MODEL["initial"]["state"], float)
        self.P = np.diag(MODEL["initial"]["covariance"])
        self.F = np.eye(4) + step * np.eye(4, k=2)
        self.Q = Q_discrete_white_noise(2, step, MODEL["dynamics"]["q"], block_size=2, order_by_dim=False)
        self.R = np.eye(3) * MODEL["sensors"]["range"]["sigma"] ** 2

    def step(self, ranges: Array) -> None:
        self.predict()
        self.update(ranges, _jacobian, predicted_ranges)


def filterpy_loop(ranges: Array, step: float = STEP) -> Results:
    peer, count = PeerFilter(step), len(ranges)
    state, covariance, gain = np.empty((count, 4)), np.empty((count, 4, 4)), np.empty((count, 4, 3))
    for k, z in enumerate(ranges):
        peer.step(z)
        state[k], covariance[k], gain[k] = peer.x, peer.P, peer.K
    return Results(state, covariance, gain)
