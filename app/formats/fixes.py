"""Fixes in latitude and longitude (WGS 84), as observations in the model's frame."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from navfilter.app.formats.batches import Floats, Observed, Rows
from navfilter.app.formats.source import Notes, Source

if TYPE_CHECKING:
    from pyproj import Transformer

    from navfilter.filters import Model

POSITION, VELOCITY = "position", "velocity"  # the two kinds that a fix holds
_BATCH = 8192


@dataclass(slots=True)
class Fix:
    """What a receiver knew at one time. With no latitude, it had lost its fix."""

    t: float
    line: int
    lat: float = math.nan
    lon: float = math.nan
    height: float = math.nan  # above the ellipsoid
    sigma: tuple[float, float, float] = (math.nan,) * 3  # east, north, up
    velocity: tuple[float, float] = (math.nan,) * 2  # east, north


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
        table = np.array([(f.t, f.lat, f.lon, f.height, *f.sigma, *f.velocity) for f in batch])
        lines = np.array([fix.line for fix in batch])
        observed = positions(model, table[:, 1:4], table[:, 4:7], source, notes)
        if model.sensors.velocity is not None:
            observed |= velocities(model, table[:, 7:9], notes)
        yield Rows.from_columns(table[:, 0].copy(), lines, observed)


def positions(model: Model, fixes: Floats, sigma: Floats, source: Source, notes: Notes) -> Observed:
    """Fixes (N, 3) as latitude, longitude and height, with sigmas (N, 3) east, north and up."""
    value = coordinates(model, fixes, source, notes)
    if model.frame == "ecef":  # correlations between the axes are not kept
        lat, lon = np.radians(fixes[:, 0]), np.radians(fixes[:, 1])
        east = np.stack([-np.sin(lon), np.cos(lon), 0 * lon], axis=1)
        up = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)
        axes = np.stack([east, np.cross(up, east), up], axis=1)
        sigma = np.linalg.norm(axes * sigma[:, :, None], axis=1)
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
