"""Curvature, refraction, and the reduction of ground observations to a map grid.

Each line is worked out in space, from Earth-centred coordinates and in the horizon of its instrument. What it
has more than the same line on a plane is its reduction. So no series for the scale factor or for the
arc-to-chord correction is needed, and every projection is treated alike.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from navfilter.filters.adjustment.arrays import Array, Indices, invalid
from navfilter.filters.adjustment.network.schema import NetworkProblem
from navfilter.filters.adjustment.network.survey import Reduction, Survey
from navfilter.filters.errors import quote

MEAN_RADIUS = 6_371_000.0
REFRACTION = 0.13  # Gauss's value, for sights well above the ground by day
LARGEST_DISTORTION = 0.02  # of a grid's scale; more means the wrong grid, or coordinates that are not on it


def reduction(survey: Survey, problem: NetworkProblem, at: Array) -> Reduction | None:
    """The reductions at the coordinates `at`; None in a flat world.

    A horizontal distance is that at the mean height of its ends, sqrt(slope² - rise²). Refraction takes
    k d / 2R from a zenith angle. Bearings and height differences are on the grid already.
    """
    if survey.axes == 1 or (problem.frame is None and problem.refraction is None):
        return None
    hi = np.array([*(o.hi or 0.0 for o in problem.observations), 0.0])[survey.places]
    heights = heights_of(survey, problem, at)
    low, high = heights[survey.start] + hi, heights[survey.end] + hi + survey.lift
    grid, rise = _complex(at[survey.end] - at[survey.start]), high - low
    sighted = (grid != 0) & ~survey.marks[survey.start] & ~survey.marks[survey.end]
    turn = np.zeros(len(grid))
    if problem.frame is None:
        level, half = abs(grid), abs(grid) / (2 * MEAN_RADIUS)
        tilted = (rise + 1j * level) * np.exp(1j * half)
        plan, up = np.exp(1j * np.angle(grid)) * tilted.imag, tilted.real
    else:
        ground = _Ground(problem.frame, survey, at)
        plan, up = ground.line(survey.start, low, survey.end, high)
        level = np.sqrt(np.maximum(abs(plan) ** 2 + up**2 - rise**2, 0))
        turn = np.where(sighted, np.angle(plan / grid / ground.north[survey.start]), 0)
        behind = _complex(at[survey.back] - at[survey.start])
        back = ground.line(survey.start, low, survey.back, heights[survey.back])[0]
        arms = survey.of("angle") & ~survey.marks[survey.back]
        turn -= np.where(arms, np.angle(back / behind / ground.north[survey.start]), 0)

    k = REFRACTION if problem.refraction is None else problem.refraction
    dip = np.arctan2(abs(plan), up) - np.arctan2(level, rise) - k * level / (2 * MEAN_RADIUS)
    vectors = survey.of("vector")
    offset = np.degrees(turn * survey.of("direction", "angle") + dip * survey.of("zenith"))
    offset += (up - rise) * (vectors & (survey.axis == 2))
    return Reduction(np.where(sighted, np.where(vectors, plan / grid, level / abs(grid)), 1), offset)


def heights_of(survey: Survey, problem: NetworkProblem, at: Array) -> Array:
    """Each point's height. One that has none is at the problem's `height`, or at the mean of the others."""
    heights = np.full(len(at), np.nan)
    if survey.axes == 3:
        heights = np.where(survey.unused[:, 2], survey.given[:, 2], at[:, 2]) + survey.origin[2]
    known = heights[~np.isnan(heights)]
    usual = problem.height if problem.height is not None else known.mean() if len(known) else 0.0
    return np.where(np.isnan(heights), usual, heights)


def _complex(lines: Array) -> np.ndarray:
    return lines[:, 1] + 1j * lines[:, 0]


class _Ground:
    """The points of a grid on its ellipsoid. `north` is grid north at each, as n + i e in its horizon."""

    def __init__(self, frame: str, survey: Survey, at: Array) -> None:
        if np.isnan(survey.given[:, 0]).all():
            raise invalid("a grid needs the coordinates of at least one point", "frame")
        self._projection, self._radius, self._eccentricity2 = _grid(frame)
        plan = np.where(survey.unused[:, :2], 0, at[:, :2]) + survey.origin[:2]
        self._feet, self._horizons = self._placed(plan)
        self.north, east = (
            _complex(np.einsum("pij,pj->pi", self._horizons, self._placed(plan + step)[0] - self._feet))
            for step in ([0, 1], [1, 0])
        )
        if not (abs(np.append(abs(self.north), east / self.north / 1j) - 1) < LARGEST_DISTORTION).all():
            message = f"{frame} is far from true to scale at these coordinates; check the code, and that they"
            raise invalid(f"{message} are its east and north in metres", "frame")

    def _placed(self, plan: Array) -> tuple[Array, Array]:
        """Earth-centred coordinates on the ellipsoid, and rotations to east, north and up."""
        lon, lat = np.radians(self._projection(plan[:, 0], plan[:, 1], inverse=True))
        up = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        east = np.column_stack([-np.sin(lon), np.cos(lon), 0 * lon])
        normal = self._radius / np.sqrt(1 - self._eccentricity2 * np.sin(lat) ** 2)
        feet = normal[:, None] * up * [1, 1, 1 - self._eccentricity2]
        return feet, np.stack([east, np.cross(up, east), up], axis=1)

    def line(self, start: Indices, low: Array, end: Indices, high: Array) -> tuple[np.ndarray, Array]:
        """n + i e, and u, in the horizon of each start."""
        ups = self._horizons[:, 2]
        chord = self._feet[end] - self._feet[start] + high[:, None] * ups[end] - low[:, None] * ups[start]
        local = np.einsum("kij,kj->ki", self._horizons[start], chord)
        return _complex(local), local[:, 2]


def _grid(frame: str) -> tuple[Any, float, float]:
    """The projection, in metres, and its ellipsoid's radius and squared eccentricity."""
    import pyproj

    if not (code := re.fullmatch(r"(?i)\s*(?:EPSG:)?\s*(\d{4,6})\s*", frame)):
        raise invalid(f"expected a grid such as EPSG:32633; got {quote(frame)}", "frame")
    try:
        crs = pyproj.CRS.from_epsg(code[1]).to_2d()
        if not crs.is_projected or crs.ellipsoid is None:
            raise invalid(f"{frame} is {crs.name}, which is not a map grid", "frame")
        projection = pyproj.Proj(crs, preserve_units=False)
    except pyproj.exceptions.ProjError:
        raise invalid(f"{quote(frame)} is not a known grid", "frame") from None
    a, b = crs.ellipsoid.semi_major_metre, crs.ellipsoid.semi_minor_metre
    return projection, a, 1 - (b / a) ** 2
