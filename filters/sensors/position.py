"""A fix of the position. On a map, its first two readings hold the place's normal in `at`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from navfilter.filters import frames
from navfilter.filters.context import Column, Context
from navfilter.filters.errors import FilterError
from navfilter.filters.matrices import LARGEST, Array, Integers, Mask
from navfilter.filters.native import Struct, Vector, routine
from navfilter.filters.records import COORDINATE, LOCAL, MAP, Reading
from navfilter.filters.sensors.base import with_value
from navfilter.filters.sensors.collector import Source
from navfilter.filters.sensors.values import Numbers
from navfilter.filters.sensors.vectors import VectorSensor
from navfilter.filters.site import Site, map_coordinate

EAST, NORTH = ("e", "east", "easting", "x"), ("n", "north", "northing", "y")
UP = ("u", "up", "z", "height", "h", "altitude", "alt", "elevation", "ele")


@routine
def misfit(_: Struct, site: Site, reading: Reading, x: Vector, h: Vector) -> float:
    """z = x[axis]. On a map, the misfit is J (the place - x): true metres east or north."""
    if site.frame != MAP or reading.axis == 2:
        h[reading.axis] = 1.0
        return float(reading.value - x[reading.axis])
    result = 0.0
    for i in range(2):
        h[i] = site.J[reading.axis, i]
        result += h[i] * (map_coordinate(site, reading.x, reading.y, reading.z, i) - x[i])
    return result


class Position(VectorSensor):
    name = key = "position"
    by_axis = (EAST, NORTH, UP)
    rank = 2
    cautious = 3.0
    geometry = COORDINATE
    misfit = misfit
    speed = 1000.0

    def columns(self, context: Context) -> tuple[Column, ...]:
        return (
            super().columns(context)
            if context.axes > 1
            else (Column("0", ("position", *EAST, *UP), self.unit),)
        )

    def source(self, context: Context, id: str) -> Source | None:
        source = super().source(context, id)
        return source._replace(largest=LARGEST) if source and context.frame.kind == LOCAL else source

    def complete(self, context: Context, values: Numbers, optional: list[dict[str, Any]], path: str) -> None:
        if context.frame.kind != MAP:
            return
        if values[0] is None or values[1] is None:
            values[:2] = None, None
            return
        lat, lon = context.frame.degrees(np.array([values[:2]]))
        if math.isnan(lat[0]):
            raise FilterError("bad_value", context.frame.off_the_map([values[0], values[1]]), path)
        optional[0]["at"] = optional[1]["at"] = frames.normals(lat, lon)[0]

    def incomplete(self, context: Context, axes: Integers, present: Mask) -> Mask | None:
        if context.frame.kind != MAP:
            return None
        first, second = (axes == 0) & present, (axes == 1) & present
        paired = first & np.append(second[1:], False)
        return np.asarray((first | second) & ~paired & ~np.roll(paired, 1))

    def places(self, context: Context, axes: Integers, values: Array) -> tuple[Integers, Array] | None:
        if context.frame.kind != MAP:
            return None
        first = np.flatnonzero(axes == 0)
        points = np.column_stack([values[first], values[first + 1]])
        lat, lon = context.frame.degrees(points)
        for i in np.flatnonzero(np.isnan(lat))[:1]:
            raise FilterError("bad_value", context.frame.off_the_map(points[i]), None, first[i])
        return np.append(first, first + 1), np.tile(frames.normals(lat, lon), (2, 1))

    def first_guess(self, context: Context, readings: Any, origin: Array) -> Array:
        guess = super().first_guess(context, readings, origin)
        for reading in readings:
            guess[reading.axis] = reading.value
            if context.frame.kind == MAP and reading.axis < 2:
                place = frames.angles(np.array([reading.x, reading.y, reading.z]))
                guess[reading.axis] = frames.to_map(origin, *place)[reading.axis]
        return guess

    def stand_in(self, context: Context, truth: Context, item: Any, position: list[float]) -> Any:
        return with_value(item, position)


KIND = Position()
