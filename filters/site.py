"""Where the tracked point is, and which way is north there.

The map of the `geodetic` and EPSG frames is the stereographic projection of the ellipsoid's normal, scaled
by the radii of curvature at the origin. With a = e / 2N and b = n / 2M,

    normal = (2a east + 2b north + (1 - a^2 - b^2) up) / (1 + a^2 + b^2).

Its scale and convergence are carried exactly by J, so they bias no observation.
"""

from __future__ import annotations

import math
from typing import Annotated

from navfilter.filters.frames import ECCENTRICITY2, RADIUS
from navfilter.filters.native import FloatVar, IntVar, Matrix, Shape, Struct, Vector, inline, kernel
from navfilter.filters.records import ECEF, LOCAL

# Site.values_only, when it is not 0: whether a user's transition may also leave out its noise.
WITHOUT_NOISE, WITH_NOISE = 1, 2


class Site(Struct):
    """A model's frame, and the place that `locate` last put the tracked point at."""

    frame: int
    axes: int
    height: FloatVar  # of a point that is tracked in two axes
    origin: Annotated[Matrix, Shape(lambda _: (4, 3))]  # of the map: see `frames.map_origin`
    weather: Annotated[Vector, Shape(lambda _: (3,))]  # the latest there; all 0 before any
    point: Annotated[Vector, Shape(lambda _: (3,))]  # in the coordinates of the beacons
    enu: Annotated[Matrix, Shape(lambda _: (3, 3))]  # east, north and up there, as rows in ECEF
    # Metres east, north and up for a unit of each position state.
    J: Annotated[Matrix, Shape(lambda _: (3, 3))]

    # For a user's own functions: whether they may leave out the derivatives, and where one was last undefined.
    values_only: IntVar
    fault: IntVar
    instruction: IntVar
    operand: FloatVar


@inline
def locate(site: Site, x: Vector) -> None:
    """Set site.point for the state x. On the Earth, also site.enu and site.J."""
    if site.frame == LOCAL:
        site.point[0] = x[0]
        site.point[1] = x[1] if site.axes > 1 else 0.0
        site.point[2] = x[2] if site.axes > 2 else site.height
    elif site.frame == ECEF:
        _locate_ecef(site, x)
    else:
        _locate_on_map(site, x)


@kernel
def _orient(site: Site, x: float, y: float, z: float) -> None:
    """East, north and up from the direction of the normal."""
    flat = math.sqrt(x * x + y * y)
    length = math.sqrt(flat * flat + z * z)
    cos_lon, sin_lon = (x / flat, y / flat) if flat > 0.0 else (1.0, 0.0)
    cos_lat, sin_lat = (flat / length, z / length) if length > 0.0 else (1.0, 0.0)
    enu = site.enu
    enu[0, 0], enu[0, 1], enu[0, 2] = -sin_lon, cos_lon, 0.0
    enu[1, 0], enu[1, 1], enu[1, 2] = -sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat
    enu[2, 0], enu[2, 1], enu[2, 2] = cos_lat * cos_lon, cos_lat * sin_lon, sin_lat


@inline
def normal_at(x: float, y: float, third: float) -> tuple[float, float, float]:
    """A vector along the ellipsoid's normal through a point in ECEF."""
    # The normal meets the axis e^2 N sin(lat) below the centre. Each pass gains two digits.
    flat2, z = x * x + y * y, third / (1.0 - ECCENTRICITY2)
    for _ in range(5):
        sin_lat = z / math.sqrt(flat2 + z * z + 1e-300)
        z = third + ECCENTRICITY2 * RADIUS * sin_lat / math.sqrt(1.0 - ECCENTRICITY2 * sin_lat * sin_lat)
    return x, y, z


@kernel
def _locate_ecef(site: Site, x: Vector) -> None:
    _orient(site, x[0], x[1], normal_at(x[0], x[1], x[2])[2])
    for i in range(3):
        site.point[i] = x[i]
        for j in range(3):
            site.J[i, j] = site.enu[i, j]


@kernel
def _locate_on_map(site: Site, x: Vector) -> None:
    origin, normal, enu, J = site.origin, site.point, site.enu, site.J
    a, b = 0.5 * x[0] / origin[3, 0], 0.5 * x[1] / origin[3, 1]
    height = x[2] if site.axes > 2 else site.height
    shrink = 1.0 / (1.0 + a * a + b * b)
    for i in range(3):
        normal[i] = shrink * (
            2.0 * (a * origin[0, i] + b * origin[1, i]) + (1.0 - a * a - b * b) * origin[2, i]
        )
    _orient(site, normal[0], normal[1], normal[2])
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
    site.point[0] = (prime + height) * normal[0]
    site.point[1] = (prime + height) * normal[1]
    site.point[2] = (prime * (1.0 - ECCENTRICITY2) + height) * normal[2]


@kernel
def map_coordinate(site: Site, x: float, y: float, z: float, axis: int) -> float:
    """Where the place with the normal (x, y, z) lies on the map."""
    origin = site.origin
    along = x * origin[axis, 0] + y * origin[axis, 1] + z * origin[axis, 2]
    up = x * origin[2, 0] + y * origin[2, 1] + z * origin[2, 2]
    return float(2.0 * site.origin[3, axis] * along / max(1.0 + up, 1e-12))


@kernel
def geodetic(site: Site) -> tuple[float, float, float]:
    """Latitude, longitude and height of the located point."""
    up, point = site.enu[2], site.point
    height = point[0] * up[0] + point[1] * up[1] + point[2] * up[2]
    height -= RADIUS * math.sqrt(1.0 - ECCENTRICITY2 * up[2] * up[2])
    return math.degrees(math.atan2(up[2], site.enu[1, 2])), math.degrees(math.atan2(up[1], up[0])), height


@inline
def wrapped(degrees: float) -> float:
    """A difference of two angles, brought to within 180."""
    return (float(degrees) + 180.0) % 360.0 - 180.0


@inline
def level(site: Site, x: float, y: float, z: float) -> tuple[float, float, float]:
    """The components east, north and up of a vector in the coordinates of the beacons."""
    if site.frame == LOCAL:
        return x, y, z
    enu = site.enu
    return (
        enu[0, 0] * x + enu[0, 1] * y,
        enu[1, 0] * x + enu[1, 1] * y + enu[1, 2] * z,
        enu[2, 0] * x + enu[2, 1] * y + enu[2, 2] * z,
    )


@inline
def in_metres(site: Site, x: Vector, first: int) -> tuple[float, float]:
    """The parts east and north of the vector, such as a velocity, whose states begin at `first`."""
    if site.frame == LOCAL:
        return x[first], x[first + 1]
    east = north = 0.0
    for i in range(site.axes):
        east, north = east + site.J[0, i] * x[first + i], north + site.J[1, i] * x[first + i]
    return east, north


@inline
def by_position(site: Site, east: float, north: float, up: float, h: Vector) -> None:
    """Write derivatives by metres east, north and up to h, as derivatives by the position states."""
    if site.frame == LOCAL:
        h[0] = east
        if site.axes > 1:
            h[1] = north
        if site.axes > 2:
            h[2] = up
    else:
        for i in range(site.axes):
            h[i] = east * site.J[0, i] + north * site.J[1, i] + up * site.J[2, i]
