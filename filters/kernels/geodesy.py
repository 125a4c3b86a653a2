"""Where the tracked point is, and which way is north there.

The map of the `geodetic` and EPSG frames is the stereographic projection of the ellipsoid's normal, scaled
by the radii of curvature at the origin. With a = e / 2N and b = n / 2M,

    normal = (2a east + 2b north + (1 - a^2 - b^2) up) / (1 + a^2 + b^2).

Its scale and convergence are carried exactly by J, so they bias no observation.
"""

from __future__ import annotations

import math

from navfilter.filters.frames import ECCENTRICITY2, RADIUS
from navfilter.filters.kernels.records import ECEF, LOCAL
from navfilter.filters.kernels.work import Work
from navfilter.filters.native import Vector, inline, kernel, routine


@inline
def locate(w: Work, x: Vector) -> None:
    """Set w.point for the state x. On the Earth, also w.enu and w.J."""
    if w.frame == LOCAL:
        w.point[0] = x[0]
        w.point[1] = x[1] if w.axes > 1 else 0.0
        w.point[2] = x[2] if w.axes > 2 else w.height
    elif w.frame == ECEF:
        _locate_ecef(w, x)
    else:
        _locate_on_map(w, x)


@kernel
def _orient(w: Work, x: float, y: float, z: float) -> None:
    """East, north and up from the direction of the normal."""
    flat = math.sqrt(x * x + y * y)
    length = math.sqrt(flat * flat + z * z)
    cos_lon, sin_lon = (x / flat, y / flat) if flat > 0.0 else (1.0, 0.0)
    cos_lat, sin_lat = (flat / length, z / length) if length > 0.0 else (1.0, 0.0)
    enu = w.enu
    enu[0, 0], enu[0, 1], enu[0, 2] = -sin_lon, cos_lon, 0.0
    enu[1, 0], enu[1, 1], enu[1, 2] = -sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat
    enu[2, 0], enu[2, 1], enu[2, 2] = cos_lat * cos_lon, cos_lat * sin_lon, sin_lat


@kernel
def _locate_ecef(w: Work, x: Vector) -> None:
    # The normal meets the axis e^2 N sin(lat) below the centre. Each pass gains two digits.
    flat2, z = x[0] * x[0] + x[1] * x[1], x[2] / (1.0 - ECCENTRICITY2)
    for _ in range(5):
        sin_lat = z / math.sqrt(flat2 + z * z + 1e-300)
        z = x[2] + ECCENTRICITY2 * RADIUS * sin_lat / math.sqrt(1.0 - ECCENTRICITY2 * sin_lat * sin_lat)
    _orient(w, x[0], x[1], z)
    for i in range(3):
        w.point[i] = x[i]
        for j in range(3):
            w.J[i, j] = w.enu[i, j]


@kernel
def _locate_on_map(w: Work, x: Vector) -> None:
    origin, normal, enu, J = w.origin, w.point, w.enu, w.J
    a, b = 0.5 * x[0] / origin[3, 0], 0.5 * x[1] / origin[3, 1]
    height = x[2] if w.axes > 2 else w.height
    shrink = 1.0 / (1.0 + a * a + b * b)
    for i in range(3):
        normal[i] = shrink * (
            2.0 * (a * origin[0, i] + b * origin[1, i]) + (1.0 - a * a - b * b) * origin[2, i]
        )
    _orient(w, normal[0], normal[1], normal[2])
    squash = 1.0 - ECCENTRICITY2 * normal[2] * normal[2]
    prime = RADIUS / math.sqrt(squash)
    for i in range(2):
        radius = height + (prime if i == 0 else prime * (1.0 - ECCENTRICITY2) / squash)
        for j in range(2):
            turn = 0.0
            for c in range(3):
                turn += enu[i, c] * (origin[j, c] - (a if j == 0 else b) * origin[2, c])
            J[i, j] = radius * shrink * turn / origin[3, j]
        J[i, 2] = J[2, i] = 0.0
    J[2, 2] = 1.0
    w.point[0] = (prime + height) * normal[0]
    w.point[1] = (prime + height) * normal[1]
    w.point[2] = (prime * (1.0 - ECCENTRICITY2) + height) * normal[2]


@kernel
def map_coordinate(w: Work, normal: Vector, axis: int) -> float:
    """Where the place with this normal lies on the map."""
    along = up = 0.0
    for c in range(3):
        along += normal[c] * w.origin[axis, c]
        up += normal[c] * w.origin[2, c]
    return float(2.0 * w.origin[3, axis] * along / max(1.0 + up, 1e-12))


@kernel
def geodetic(w: Work) -> tuple[float, float, float]:
    """Latitude, longitude and height of the located point."""
    up, point = w.enu[2], w.point
    height = point[0] * up[0] + point[1] * up[1] + point[2] * up[2]
    height -= RADIUS * math.sqrt(1.0 - ECCENTRICITY2 * up[2] * up[2])
    return math.degrees(math.atan2(up[2], w.enu[1, 2])), math.degrees(math.atan2(up[1], up[0])), height


@routine
def locate_state(w: Work) -> None:
    locate(w, w.x)
