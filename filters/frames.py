"""Coordinates at the library's boundary: from the user's frame to the loop's, and back.

On the Earth the loop holds beacons in ECEF, so a range is always a true distance. In the `geodetic` and
EPSG frames its positions are metres on a stereographic map of the ellipsoid's normals, about an origin
near the track (see site.py). That map has no zone edge, date line or pole. A grid is applied on the way out.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from navfilter.filters.errors import FilterError
from navfilter.filters.matrices import Array
from navfilter.filters.records import ECEF, LOCAL, MAP

# WGS 84. A grid's own datum is treated as this ellipsoid; the difference in scale is a few ppm at most on
# modern datums.
RADIUS = 6378137.0
ECCENTRICITY2 = 6.69437999014e-3


@functools.cache
def _geocentric() -> Any:
    from pyproj import Transformer

    return Transformer.from_pipeline("+proj=cart +ellps=WGS84")


@functools.lru_cache(maxsize=64)
def _projection(code: str) -> Any:
    """From longitude and latitude on WGS 84 to the grid's easting and northing."""
    from pyproj import CRS, Transformer
    from pyproj.exceptions import ProjError

    try:
        crs = CRS(code)
        transformer = Transformer.from_crs("EPSG:4326", crs.to_2d(), always_xy=True)
    except ProjError:
        raise FilterError("bad_model", f"{code} is not a known coordinate system", "frame") from None
    if not crs.is_projected:
        message = f"{code} ({crs.name}) is not a projected grid; for latitude and longitude use geodetic"
        raise FilterError("bad_model", message, "frame")
    if crs.axis_info[0].unit_name != "metre":
        message = f"{code} is in {crs.axis_info[0].unit_name}; choose the grid's version in metres"
        raise FilterError("bad_model", message, "frame")
    return transformer


@functools.lru_cache(maxsize=64)
def _grid_letters(code: str) -> str:
    """The initials of a grid's two coordinates, in their order here: en, or such as ws for westing and southing."""
    letters = "".join(axis.name[0].lower() for axis in _projection(code).target_crs.axis_info[:2])
    return letters if set(letters) <= set("enws") and set(letters) & set("ws") else "en"


def normals(lat: Array, lon: Array) -> Array:
    """Unit vectors (..., 3) in ECEF that point up at these latitudes and longitudes."""
    lat, lon = np.radians(lat), np.radians(lon)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def angles(directions: Array) -> tuple[Array, Array]:
    """The latitude and longitude of normals (..., 3)."""
    x, y, z = np.moveaxis(directions, -1, 0)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def level_axes(lat: Array, lon: Array) -> Array:
    """East, north and up at each place, as the rows of a matrix (..., 3, 3) in ECEF."""
    up, angle = normals(lat, lon), np.radians(lon)
    east = np.stack([-np.sin(angle), np.cos(angle), np.zeros_like(angle)], axis=-1)
    return np.stack([east, np.cross(up, east), up], axis=-2)


def map_origin(lat: float, lon: float) -> Array:
    """East, north and up at a place, as rows, and then the radii of curvature east and north."""
    east, north, up = level_axes(np.array(lat, float), np.array(lon, float))
    squash = 1 - ECCENTRICITY2 * up[2] ** 2
    radii = [RADIUS / squash**0.5, RADIUS * (1 - ECCENTRICITY2) / squash**1.5, 0.0]
    return np.array([east, north, up, radii])


def to_geodetic(points: Array) -> Array:
    """ECEF (..., 3) to latitude, longitude and height."""
    lon, lat, height = _geocentric().transform(*np.moveaxis(points, -1, 0), direction="INVERSE")
    return np.stack([lat, lon, height], axis=-1)


def to_map(origin: Array, lat: Array, lon: Array) -> Array:
    """Positions (..., 2) on the map about `origin`."""
    local = (normals(lat, lon)[..., None, :] * origin[:3]).sum(axis=-1)
    result: Array = 2 * origin[3, :2] * local[..., :2] / (1 + local[..., 2:])
    return result


def from_map(origin: Array, positions: Array) -> tuple[Array, Array]:
    """The latitudes and longitudes of positions on the map about `origin`."""
    a, b = positions[..., :1] / (2 * origin[3, 0]), positions[..., 1:2] / (2 * origin[3, 1])
    return angles(2 * a * origin[0] + 2 * b * origin[1] + (1 - a * a - b * b) * origin[2])


class Frame:
    """A model's coordinates. `points` below are (M, 3), with NaN for a coordinate that was left out."""

    def __init__(self, name: str, axes: int, height: float | None) -> None:
        self.name = name
        self.axes = axes
        self.height = height
        self.letters = "xyz" if name == "ecef" else "enu"
        self.kind = {"local": LOCAL, "ecef": ECEF}.get(name, MAP)
        self.grid = _projection(name) if name.startswith("EPSG") else None
        self.state_letters = f"{_grid_letters(name)}u" if self.grid else self.letters

    def check(self, point: Sequence[float], path: str) -> None:
        """Refuse a beacon that does not fit the model."""
        if len(point) == 3 and self.axes == 2:
            if self.height is None:
                message = (
                    "a 3-D beacon with 2 axes needs the model's `height`, the tracked point's known height"
                )
                raise FilterError("bad_shape", message, path)
        elif len(point) != self.axes:
            raise FilterError("bad_shape", f"expected {self.axes} coordinates, got {len(point)}", path)
        self.check_range(point, path)

    def check_range(self, point: Sequence[float], path: str) -> None:
        """Refuse a point that is not on the Earth, or not on the grid."""
        if self.kind == MAP and np.isnan(self.degrees(np.array([point[:2]]))[0][0]):
            raise FilterError("bad_value", self.off_the_map(point), path)

    def off_the_map(self, point: Sequence[float] | Array) -> str:
        """The message for such a point."""
        wanted = f"a place on the {self.name} grid" if self.grid else "a latitude and a longitude in degrees"
        return f"({point[0]:g}, {point[1]:g}) is not {wanted}"

    def degrees(self, points: Array) -> tuple[Array, Array]:
        """Latitude and longitude, or NaN for a point that is not on the Earth."""
        lat, lon = points[:, 0], points[:, 1]
        if self.grid:
            lon, lat = np.array(self.grid.transform(lat.tolist(), lon.tolist(), direction="INVERSE"))
        sound = (np.abs(lat) <= 90) & (np.abs(lon) <= 360)
        return np.where(sound, lat, np.nan), np.where(sound, lon, np.nan)

    def place(self, points: Array) -> Array:
        """Beacons as the loop holds them. One with no height is level with the tracked point."""
        filled = np.where(np.isnan(points), [np.nan, 0.0, self.height or 0.0], points)
        if self.kind != MAP or not len(points):
            return filled
        lat, lon = self.degrees(points)
        return np.array(_geocentric().transform(lon.tolist(), lat.tolist(), filled[:, 2].tolist())).T.copy()

    def positions(self, placed: Array, origin: Array) -> Array:
        """The position states (M, axes) at the points that `place` returned."""
        if self.kind != MAP:
            return placed[:, : self.axes]
        lat, lon, height = to_geodetic(placed).T
        return np.column_stack([to_map(origin, lat, lon), height])[:, : self.axes]

    def outward(self, origin: Array, positions: Array) -> tuple[Array, Array]:
        """Grid coordinates (N, 2) of map positions, and their derivatives (N, 2, 2) by central differences."""
        assert self.grid
        steps = np.array([[0.0, 0.0], [50, 0], [-50, 0], [0, 50], [0, -50]])
        lat, lon = from_map(origin, positions[None, :, :2] + steps[:, None])
        grid = np.stack(self.grid.transform(lon, lat), axis=-1)
        return grid[0], np.stack([grid[1] - grid[2], grid[3] - grid[4]], axis=-1) / 100


def padded(points: Sequence[Sequence[float]]) -> Array:
    """Points of one to three coordinates as (M, 3), with NaN for those left out."""
    return np.array([[*point, np.nan, np.nan][:3] for point in points], dtype=float).reshape(-1, 3)
