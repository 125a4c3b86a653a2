"""A compass: the direction in which the tracked body points."""

from __future__ import annotations

import math

from navfilter.filters.context import Column, Context
from navfilter.filters.errors import FilterError
from navfilter.filters.motion.odometry import DIRECTION, KNOWN
from navfilter.filters.native import Struct, Vector, routine
from navfilter.filters.records import MOTION, Reading
from navfilter.filters.sensors.base import Sensor
from navfilter.filters.sensors.collector import Source
from navfilter.filters.site import Site, by_position, in_metres, wrapped

ANGLE, VECTOR, COURSE = range(3)


class Compass(Struct):
    """What it reads: an ANGLE in one state, a VECTOR east and north in two, or the COURSE of the velocity."""

    reads: int
    first: int


@routine
def misfit(compass: Compass, site: Site, reading: Reading, x: Vector, h: Vector) -> float:
    """z = atan2(east, north), in degrees, wrapped to within 180. NaN while there is no direction."""
    i = compass.first
    if compass.reads == ANGLE:
        h[i] = 1.0
        return wrapped(reading.value - x[i])
    east, north = (x[i], x[i + 1]) if compass.reads == VECTOR else in_metres(site, x, i)
    square = east * east + north * north
    if square < (KNOWN * KNOWN if compass.reads == VECTOR else 1e-18):
        return math.nan
    by_east, by_north = math.degrees(north / square), math.degrees(-east / square)
    if compass.reads == VECTOR:
        h[i], h[i + 1] = by_east, by_north
    else:
        by_position(site, by_east, by_north, 0.0, h)
        for axis in range(site.axes):
            h[i + axis], h[axis] = h[axis], 0.0
    return wrapped(reading.value - math.degrees(math.atan2(east, north)))


class Heading(Sensor):
    name = key = "heading"
    headings, unit = ("heading", "compass"), "angle"
    geometry = MOTION
    misfit = misfit
    needs_block = True
    cautious = 10.0

    def columns(self, context: Context) -> tuple[Column, ...]:
        """Many logs have such a column, so it is read only for a model that asks for it."""
        return super().columns(context) if self.name in context.sensors else ()

    def parameters(self, context: Context) -> Struct:
        for reads, name in ((ANGLE, "heading"), (VECTOR, DIRECTION[0])):
            if name in context.states[: context.motion]:
                return Compass(reads=reads, first=context.states.index(name))
        if context.order < 2 or context.axes < 2:
            message = "a compass needs odometry, a velocity in 2 or 3 axes, or a state named `heading`"
            raise FilterError("unsupported", message, self.key)
        return Compass(reads=COURSE, first=context.axes)

    def source(self, context: Context, id: str) -> Source | None:
        self.parameters(context)
        return super().source(context, id)


KIND = Heading()
