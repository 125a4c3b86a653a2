"""An observation, as its predicted value and its row of the Jacobian.

Every kernel here needs `locate` to have been called for the state x. `j` is the observation's place in
the input. Each returns observed minus predicted, and adds the derivatives to h, which starts at zero.
"""

from __future__ import annotations

import math
from typing import Any

from navfilter.filters.kernels.factors import clear, copy_vector, dot
from navfilter.filters.kernels.geodesy import map_coordinate
from navfilter.filters.kernels.records import (
    BEARING,
    DISTANCE,
    HUGE_SIGMA,
    LINEAR,
    LOCAL,
    MAP,
    POSITION,
    PSEUDORANGE,
    RANGE,
)
from navfilter.filters.kernels.work import Work
from navfilter.filters.native import Vector, inline, kernel

EARTH_RATE_OVER_C = 7.2921151467e-5 / 299792458.0
TOUCHING = 1e-9  # metres from a beacon, within which there is no direction to it


@inline
def source_of(w: Work, j: int) -> Any:
    return w.sources[w.source[w.index[j]]]


@inline
def variance(w: Work, j: int) -> float:
    """The observation's noise variance, or infinity if it is to be ignored."""
    sigma = w.sigma[j] if len(w.sigma) > 0 else math.nan
    if math.isnan(sigma):
        source = source_of(w, j)
        sigma = source.sigma + 1e-6 * source.ppm * abs(w.value[j])
    return sigma * sigma if sigma < HUGE_SIGMA else math.inf


@inline
def sight(w: Work, j: int) -> tuple[float, float, float]:
    """The vector from the tracked point to the beacon."""
    point = w.point
    if len(w.at) > 0 and not math.isnan(w.at[j, 0]):
        return w.at[j, 0] - point[0], w.at[j, 1] - point[1], w.at[j, 2] - point[2]
    source = source_of(w, j)
    return source.x - point[0], source.y - point[1], source.z - point[2]


@kernel
def _level(w: Work, x: float, y: float, z: float) -> tuple[float, float, float]:
    """An ECEF vector's components east, north and up."""
    enu = w.enu
    return (
        enu[0, 0] * x + enu[0, 1] * y,
        enu[1, 0] * x + enu[1, 1] * y + enu[1, 2] * z,
        enu[2, 0] * x + enu[2, 1] * y + enu[2, 2] * z,
    )


@inline
def _slope(w: Work, east: float, north: float, up: float, h: Vector) -> None:
    """Derivatives by metres east, north and up, as derivatives by the position states."""
    if w.frame == LOCAL:
        h[0] = east
        if w.axes > 1:
            h[1] = north
        if w.axes > 2:
            h[2] = up
    else:
        for i in range(w.axes):
            h[i] = east * w.J[0, i] + north * w.J[1, i] + up * w.J[2, i]


@inline
def _calibrated(source: Any, length: float, x: Vector, h: Vector) -> float:
    """(1 + scale) length + offset, with its derivatives by those two states."""
    if source.scale >= 0:
        h[source.scale] = length
        length += x[source.scale] * length
    if source.offset >= 0:
        h[source.offset] = 1.0
        length += x[source.offset]
    return length


@inline
def _range(w: Work, j: int, source: Any, x: Vector, h: Vector) -> float:
    dx, dy, dz = sight(w, j)
    length = math.sqrt(dx * dx + dy * dy + dz * dz)
    if length < TOUCHING:
        return math.nan
    misfit = float(w.value[j]) - _calibrated(source, length, x, h)
    if source.kind == PSEUDORANGE:
        misfit -= x[w.motion]
        h[w.motion] = 1.0
        if w.frame != LOCAL:  # the Earth turns while the signal flies
            misfit -= EARTH_RATE_OVER_C * (dx * w.point[1] - dy * w.point[0])
    if w.frame != LOCAL:
        dx, dy, dz = _level(w, dx, dy, dz)
    factor = -(1.0 + x[source.scale] if source.scale >= 0 else 1.0) / length
    _slope(w, factor * dx, factor * dy, factor * dz, h)
    return misfit


@kernel
def _bearing(w: Work, j: int, h: Vector) -> float:
    east, north, up = sight(w, j)
    if w.frame != LOCAL:
        east, north, up = _level(w, east, north, up)
    square = east * east + north * north
    if square < TOUCHING * TOUCHING:
        return math.nan
    _slope(w, math.degrees(-north / square), math.degrees(east / square), 0.0, h)
    return float(w.value[j] - math.degrees(math.atan2(east, north)) + 180.0) % 360.0 - 180.0


@kernel
def _on_map(w: Work, j: int, source: Any, x: Vector, h: Vector) -> float:
    """A horizontal position or velocity, in true metres east or north. `at` holds a position's normal."""
    misfit = 0.0 if source.kind == POSITION else float(w.value[j])
    for i in range(2):
        slope = w.J[source.axis, i]
        if source.kind == POSITION:
            h[i] = slope
            misfit += slope * (map_coordinate(w, w.at[j], i) - x[i])
        else:
            h[w.axes + i] = slope
            misfit -= slope * x[w.axes + i]
    return misfit


@inline
def observe(w: Work, j: int, x: Vector, h: Vector) -> float:
    """Observed minus predicted, or NaN if the point lies on the beacon. Writes the Jacobian row h (n,)."""
    source = source_of(w, j)
    if source.kind == LINEAR:
        copy_vector(w.design[j], h, w.n)
        return float(w.value[j]) - dot(h, x, w.n)
    clear(h, w.n)
    if source.kind == RANGE or source.kind == PSEUDORANGE:
        return _range(w, j, source, x, h)
    if source.kind == BEARING:
        return _bearing(w, j, h)
    if source.kind == DISTANCE:
        h[0] = 1.0 + x[source.scale] if source.scale >= 0 else 1.0
        return float(w.value[j]) - _calibrated(source, x[0], x, h)
    if w.frame == MAP and source.axis < 2:
        return _on_map(w, j, source, x, h)
    state = source.axis if source.kind == POSITION else w.axes + source.axis
    h[state] = 1.0
    return float(w.value[j] - x[state])
