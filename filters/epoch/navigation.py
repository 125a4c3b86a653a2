"""Speed, heading, distance run, error ellipse and geodetic position, from a state and its covariance."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Annotated, Any

from navfilter.filters.native import Items, Matrix, Vector, inline, kernel, local, record, routine
from navfilter.filters.native.wide import wide_of, wide_store
from navfilter.filters.records import LOCAL
from navfilter.filters.site import Site, geodetic

# The columns, as named in records.NAVIGATION. The last three exist only on the Earth.
SPEED, HEADING, RUN, MAJOR, MINOR, BEARING, LAT, LON, HEIGHT = range(9)

# The distance run, and the point that it was measured to; NaN before the first.
ODOMETER = record("run x y z")
Odometer = Annotated[Any, Items(ODOMETER, 0)]
Navigate = Callable[[Site, int, Odometer, Vector, Matrix, Vector], None]


EIGHTHS = tuple(math.atan(k / 8) for k in range(9))
DEGREES = math.degrees(1.0)


@inline
def _bearings(e1: float, n1: float, e2: float, n2: float) -> tuple[float, float]:
    """Those of two vectors east and north, in degrees from 0 to 360.

    Two calls of the C library's atan2 would add a fifth to the ship's epoch. These are worked out side by side.
    """
    lanes = local()
    small = wide_of((min(abs(e1), abs(n1)), min(abs(e2), abs(n2))))
    large = wide_of((max(abs(e1), abs(n1)), max(abs(e2), abs(n2))))
    wide_store(lanes, 0, 8.0 * small / large + 0.5)
    k1, k2 = int(lanes[0]) if lanes[0] < 9.0 else 0, int(lanes[1]) if lanes[1] < 9.0 else 0
    k = wide_of((float(k1), float(k2)))
    t = (8.0 * small - k * large) / (8.0 * large + k * small)  # the tangent of the rest, at most 1/16
    s = t * t
    series = 1.0 - s * (1 / 3 - s * (1 / 5 - s * (1 / 7 - s * (1 / 9 - s * (1 / 11 - s * (1 / 13))))))
    wide_store(lanes, 0, (wide_of((EIGHTHS[k1], EIGHTHS[k2])) + t * series) * DEGREES)
    return _octant(e1, n1, lanes[0]), _octant(e2, n2, lanes[1])


@inline
def _octant(east: float, north: float, angle: float) -> float:
    """The bearing of a vector that makes this angle with the nearest axis."""
    small, large = min(abs(east), abs(north)), max(abs(east), abs(north))
    if not 0.0 < large < math.inf or math.isnan(small):
        return large * 0.0
    angle = 90.0 - angle if abs(east) > abs(north) else angle
    angle = 180.0 - angle if north < 0.0 else angle
    return 360.0 - angle if east < 0.0 and angle > 1e-13 else angle


@kernel
def _true_metres(
    site: Site, order: int, x: Vector, P: Matrix
) -> tuple[float, float, float, float, float, float]:
    """The velocity east, north and up, and the horizontal covariance, on the Earth."""
    J = site.J
    east = north = up = ee = en = nn = 0.0
    for i in range(site.axes):
        if order > 1:
            v = x[site.axes + i]
            east, north, up = east + J[0, i] * v, north + J[1, i] * v, up + J[2, i] * v
        for j in range(site.axes):
            if P[i, j] < math.inf:  # an undetermined height leaves the ellipse as it is
                ee += J[0, i] * P[i, j] * J[0, j]
                en += J[0, i] * P[i, j] * J[1, j]
                nn += J[1, i] * P[i, j] * J[1, j]
    return east, north, up, ee, en, nn


@inline
def _run(site: Site, order: int, odometer: Odometer, x: Vector, P: Matrix) -> float:
    """The distance run. Noise would add to it at rest, so a step is counted only once it is significant.

    That is when the speed is three times its root mean square error, or the way since the last counted point is
    three times the error of such a difference.
    """
    axes, point, spread, speed, doubt = site.axes, site.point, 0.0, 0.0, 0.0
    for i in range(axes):
        spread += P[i, i]
        if order > 1:
            speed, doubt = speed + x[axes + i] * x[axes + i], doubt + P[axes + i, axes + i]
    square = (point[0] - odometer.x) ** 2 + (point[1] - odometer.y) ** 2 + (point[2] - odometer.z) ** 2
    if speed > 9.0 * doubt or not square <= 18.0 * spread:
        odometer.run += 0.0 if math.isnan(square) else math.sqrt(square)
        odometer.x, odometer.y, odometer.z = point[0], point[1], point[2]
    return float(odometer.run)


@routine
def navigate(site: Site, order: int, odometer: Odometer, x: Vector, P: Matrix, out: Vector) -> None:
    """Fill one row of navigation. The site must have been located at x, which has `order` states an axis.

    With an empty row, only the odometer is moved on.
    """
    axes, run = site.axes, _run(site, order, odometer, x, P)
    if len(out) == 0:
        return
    east = north = up = ee = en = nn = 0.0
    if site.frame != LOCAL:
        east, north, up, ee, en, nn = _true_metres(site, order, x, P)
        out[LAT], out[LON], out[HEIGHT] = geodetic(site)
    else:
        if order > 1:
            east = x[axes]
            north = x[axes + 1] if axes > 1 else 0.0
            up = x[axes + 2] if axes > 2 else 0.0
        if axes > 1:
            ee, en, nn = P[0, 0], P[0, 1], P[1, 1]
    out[SPEED] = math.sqrt(east * east + north * north + up * up)
    heading, twice = _bearings(east, north, 2.0 * en, nn - ee)
    out[HEADING] = heading if east != 0.0 or north != 0.0 else math.nan
    out[RUN] = run
    difference = math.sqrt((ee - nn) * (ee - nn) + 4.0 * en * en)  # Deakin, equation 112
    out[MAJOR] = math.sqrt(0.5 * (ee + nn + difference))
    out[MINOR] = math.sqrt(max(0.5 * (ee + nn - difference), 0.0))
    out[BEARING] = 0.5 * twice


@inline
def no_navigation(out: Vector) -> None:
    """Fill the row of an epoch that has no state."""
    for i in range(len(out)):
        out[i] = math.nan
