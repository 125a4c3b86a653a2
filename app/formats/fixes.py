"""Fixes in latitude and longitude (WGS 84), as observations in the model's frame."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from navfilter.app.formats.batches import Floats, Integers, Observed, Rows
from navfilter.app.formats.kinds import kinds_of
from navfilter.app.formats.notes import Notes
from navfilter.app.formats.plausibility import accuracy
from navfilter.app.formats.source import Source, spot
from navfilter.filters.frames import level_axes

if TYPE_CHECKING:
    from pyproj import Transformer

    from navfilter.filters import Model

POSITION, VELOCITY = "position", "velocity"  # the two kinds that a fix holds
STILL = 0.5  # m/s; below this, receivers leave the course out
_BATCH = 8192


@dataclass(slots=True)
class Fix:
    """What a receiver knew at one time. With no latitude, it had lost its fix."""

    t: float
    line: int
    lat: float = math.nan
    lon: float = math.nan
    altitude: float = math.nan  # above sea level
    separation: float = math.nan  # of the geoid, above the ellipsoid
    quality: float = math.nan  # as in GGA
    hdop: float = math.nan
    sigma: tuple[float, float, float] = (math.nan,) * 3  # east, north, up
    speed: float = math.nan
    course: float = math.nan


class Fixes(NamedTuple):
    """N fixes as columns, with NaN for what is unknown.

    `places` (N, 3) are latitude, longitude and height above the ellipsoid, and `sigma` is (N, 3). The rest are
    as in `Fix`.
    """

    lines: Integers
    places: Floats
    altitude: Floats
    separation: Floats
    sigma: Floats
    quality: Floats
    hdop: Floats


def check_frame(model: Model, source: Source) -> None:
    """Refuse latitudes and longitudes for a model that is not on the Earth."""
    if model.frame == "local" or model.axes < 2:
        cure = 'give the model 2 or 3 axes and "frame": "geodetic" (or "ecef", or an EPSG code)'
        raise source.fault(f"the file holds latitudes and longitudes; {cure}", code="wrong_frame")


def fix_batches(fixes: Iterable[Fix], model: Model, source: Source, notes: Notes) -> Iterator[Rows]:
    """The fixes as epochs, a batch at a time."""
    stream = iter(fixes)
    while batch := list(itertools.islice(stream, _BATCH)):
        check_frame(model, source)
        t, lat, lon, altitude, separation, quality, hdop, speed, course = np.array(
            [
                (f.t, f.lat, f.lon, f.altitude, f.separation, f.quality, f.hdop, f.speed, f.course)
                for f in batch
            ]
        ).T
        lines, sigma = np.array([fix.line for fix in batch]), np.array([fix.sigma for fix in batch])
        places = np.column_stack([lat, lon, np.full(len(t), np.nan)])
        observed = positions(
            model, Fixes(lines, places, altitude, separation, sigma, quality, hdop), source, notes
        )
        if takes_velocity(model):
            observed |= velocities(model, velocity_of(speed, course), notes)
        yield Rows.from_columns(t.copy(), lines, observed)


def takes_velocity(model: Model) -> bool:
    """Whether a velocity beside the positions is read: the model has that sensor, or leaves its sensors open."""
    return kinds_of(model)[VELOCITY].declared or (
        model.learns and moves(model) and model.frame != "ecef" and "sensors" not in model.to_dict()
    )


def moves(model: Model) -> bool:
    """Whether the model has a velocity among its states."""
    return f"v{model.states[0]}" in model.states


def velocity_of(speed: Floats, course: Floats) -> Floats:
    """Velocities (N, 2) east and north. A negative speed is none. With no course, a low speed is standing still."""
    angle = np.radians(course)
    velocity = np.where(speed >= 0, speed, np.nan)[:, None] * np.column_stack([np.sin(angle), np.cos(angle)])
    return np.where((np.isnan(course) & (speed >= 0) & (speed < STILL))[:, None], 0.0, velocity)


def null_island(model: Model) -> Floats:
    """Latitude 0, longitude 0 in the model's frame: its first two coordinates, or y and z in ECEF."""
    zero = np.zeros(1)
    return _on_grid(model.frame, zero, zero)[0] if model.frame.startswith("EPSG") else np.zeros(2)


def _heights(model: Model, found: Fixes, notes: Notes) -> Floats:
    """Heights above the ellipsoid. An altitude with no separation of its own takes one reported nearby."""
    lat, lon, height = found.places.T
    notes.geoid.record(found.places[:, :2], found.separation)
    separation = found.separation.copy()
    lacking = np.flatnonzero(np.isnan(height) & np.isnan(separation) & ~np.isnan(found.altitude + lat + lon))
    if notes.geoid.known:
        separation[lacking] = [notes.geoid.at(lat[k], lon[k]) for k in lacking]
    elif len(lacking):
        separation[lacking], notes.geoid.sea_level = 0, True
        if model.axes == 3:
            notes.remark(
                f"no geoid separation is given (first at {spot(found.lines[lacking[0]])}), so the heights are above "
                "sea level, not above the ellipsoid; have the receiver send it, or use a model with 2 axes",
                topic="geoid",
            )
    height = np.where(np.isnan(height), found.altitude + separation, height)
    located = ~np.isnan(lat)
    if model.axes == 3 and model.frame != "ecef" and located.sum() > 1 and np.isnan(height[located]).all():
        notes.remark("the fixes have no heights, so the height is not measured; use a model with 2 axes")
    return height


def positions(model: Model, found: Fixes, source: Source, notes: Notes) -> Observed:
    """The fixes as observations. A stated sigma comes before one from the quality and the HDOP."""
    fixes = np.column_stack([found.places[:, :2], _heights(model, found, notes)])
    value = coordinates(model, fixes, source, notes)
    sigma, unstated = found.sigma, np.isnan(found.sigma[:, 0]) & ~np.isnan(value[:, 0])
    quality, hdop = (np.where(unstated, column, np.nan) for column in (found.quality, found.hdop))
    sigma = np.where(np.isnan(sigma), accuracy.sigma_from_quality(model, quality, hdop, notes), sigma)
    for row in np.flatnonzero(found.quality == accuracy.SIMULATED)[:1]:
        notes.remark(
            f"fixes of quality 8 come from a simulator (the first at {spot(found.lines[row])}), and were used; "
            "switch the receiver's simulation off for real positions",
            topic="simulator",
        )
    if model.frame == "ecef":  # correlations between the axes are not kept
        sigma = np.linalg.norm(level_axes(fixes[:, 0], fixes[:, 1]) * sigma[:, :, None], axis=1)
    return {f"{POSITION}:{axis}": (value[:, axis], sigma[:, axis]) for axis in range(model.axes)}


def coordinates(model: Model, fixes: Floats, source: Source, notes: Notes) -> Floats:
    """Latitude, longitude and height (N, 3) in the model's frame."""
    fixes = np.where(np.isnan(fixes[:, :2]).any(axis=1, keepdims=True), np.nan, fixes)
    lat, lon, height = fixes.T
    if model.frame == "geodetic":
        return fixes
    if model.frame != "ecef":
        return np.column_stack([_on_grid(model.frame, lat, lon), height])
    if (np.isnan(height) & ~np.isnan(lat)).any():
        if np.isnan(height).all():
            cure = 'use "frame": "geodetic" with 2 axes'
            raise source.fault(
                f"the fixes have no heights, which an ecef model needs; {cure}", code="wrong_frame"
            )
        notes.remark("fixes with no height were not used, since an ecef model needs all three coordinates")
    xyz = np.column_stack(_transformer("EPSG:4979", "EPSG:4978").transform(lon, lat, height))
    return np.where(np.isfinite(xyz).all(axis=1, keepdims=True), xyz, np.nan)


def velocities(model: Model, velocity: Floats, notes: Notes) -> Observed:
    """Velocities (N, 2) towards true east and north."""
    if model.frame == "ecef":
        notes.remark("speed and course were not used, since an ecef model needs the vertical velocity too")
        return {}
    return {f"{VELOCITY}:{axis}": (velocity[:, axis], None) for axis in range(2)}


def _on_grid(frame: str, lat: Floats, lon: Floats) -> Floats:
    grid = np.column_stack(_transformer("EPSG:4326", frame).transform(lon, lat))
    return np.where(np.isnan(lat + lon)[:, None], np.nan, grid)


@lru_cache(maxsize=16)
def _transformer(source: str, target: str) -> Transformer:
    from pyproj import Transformer

    return Transformer.from_crs(source, target, always_xy=True)
