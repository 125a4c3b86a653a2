"""The beacons that epochs placed with `at`, for their estimates. Satellites are left out."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from navfilter.filters import frames, records
from navfilter.filters.matrices import Integers
from navfilter.filters.sensors import sensor_of
from navfilter.filters.tables.results import EstimateColumns

_ORBIT = frames.RADIUS + 100e3  # metres from the Earth's centre


@functools.lru_cache(maxsize=256)
def _beacons_of(ids: tuple[str, ...]) -> tuple[str, ...]:
    """The beacon of each id, or "" if it has none."""
    return tuple(id.partition(":")[2] if sensor_of(id).to_beacon else "" for id in ids)


def placed(estimates: EstimateColumns) -> Integers:
    """The observations that brought the place of their beacon."""
    at, names = estimates._at, _beacons_of(estimates._ids)
    if at is None or not any(names):
        return np.zeros(0, np.int64)
    near = np.einsum("ij,ij->i", at, at) < (np.inf if estimates._model.frame == "local" else _ORBIT**2)
    return np.flatnonzero(near & np.array(list(map(bool, names)))[estimates._index])


def epochs_of(estimates: EstimateColumns, observations: Integers) -> Integers:
    """The position of each observation's epoch."""
    return np.searchsorted(estimates._bounds, observations, side="right") - 1


def add_beacons(estimates: EstimateColumns, dicts: list[dict[str, Any]]) -> None:
    """Give `beacons`, in the model's coordinates, to the estimates whose epochs placed some."""
    if estimates._at is None or not len(rows := placed(estimates)):
        return
    frame, points, names = estimates._model._frame, estimates._at[rows], _beacons_of(estimates._ids)
    if frame.kind == records.MAP:
        points = frames.to_geodetic(points)
        if frame.grid:
            points[:, 0], points[:, 1] = frame.grid.transform(points[:, 1].tolist(), points[:, 0].tolist())
    points = points[:, : frame.axes if frame.height is None else 3]
    columns = epochs_of(estimates, rows), estimates._index[rows], points
    for k, i, point in zip(*(column.tolist() for column in columns), strict=True):
        dicts[k].setdefault("beacons", {})[names[i]] = point
