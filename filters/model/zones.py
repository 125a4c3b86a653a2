"""A model's zones: named polygons in the horizontal plane."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from navfilter.filters import frames
from navfilter.filters.errors import FilterError
from navfilter.filters.frames import Frame
from navfilter.filters.limits import MAX_CORNERS
from navfilter.filters.matrices import Array
from navfilter.filters.records import ECEF, LOCAL

_REACH = 3000e3  # metres from a zone's centre to its corners, on the Earth


class Outline(NamedTuple):
    """A zone's corners (M, 2), in metres.

    On the Earth they are on the gnomonic map about the zone's centre, where each edge is a straight line, and
    `axes` has that map's east, north and up as rows.
    """

    corners: Array
    axes: Array


def outlines(zones: Mapping[str, Sequence[Sequence[float]]], frame: Frame) -> list[Outline]:
    """Each zone in its plane. Raises FilterError for one that does not fit the model."""
    if zones and frame.axes < 2:
        raise FilterError("bad_model", "zones need 2 or 3 axes, and this model has 1", "zones")
    if (count := sum(map(len, zones.values()))) > MAX_CORNERS:
        message = f"the zones have {count} corners in all, and the limit is {MAX_CORNERS}"
        raise FilterError("too_large", message, "zones")
    return [_outline(corners, frame, f"zones.{name}") for name, corners in zones.items()]


def _outline(corners: Sequence[Sequence[float]], frame: Frame, path: str) -> Outline:
    width = 3 if frame.kind == ECEF else 2
    for i, corner in enumerate(corners):
        if len(corner) != width:
            message = f"expected {width} coordinates, got {len(corner)}; a zone holds all heights"
            raise FilterError("bad_shape", message, f"{path}.{i}")
    points = np.array(corners)
    outline = Outline(points, np.eye(3)) if frame.kind == LOCAL else _on_earth(points, frame, path)
    spread = np.linalg.svd(outline.corners - outline.corners[0], compute_uv=False)
    if spread[1] <= 1e-9 * spread[0]:
        raise FilterError("bad_value", "the corners are on one line, so the zone has no area", path)
    return outline


def _on_earth(points: Array, frame: Frame, path: str) -> Outline:
    lat, lon = frames.to_geodetic(points).T[:2] if frame.kind == ECEF else frame.degrees(points)
    for i in np.flatnonzero(~np.isfinite(lat)):
        raise FilterError("bad_value", frame.off_the_map(points[i]), f"{path}.{i}")
    normals = frames.normals(lat, lon)
    axes = frames.map_origin(*map(float, frames.angles(normals.mean(axis=0))))[:3]
    local = normals @ axes.T
    if local[:, 2].min() < np.cos(_REACH / frames.RADIUS):
        message = f"a corner is more than {_REACH / 1000:g} km from the zone's centre; divide the zone"
        raise FilterError("too_large", message, path)
    return Outline(frames.RADIUS * local[:, :2] / local[:, 2:], axes)
