"""A bearing from the tracked point to a beacon."""

from __future__ import annotations

import math

from navfilter.filters.context import Context
from navfilter.filters.errors import FilterError
from navfilter.filters.native import Struct, Vector, routine
from navfilter.filters.records import DIRECTION, Reading
from navfilter.filters.sensors.beacons import TOUCHING, BeaconSensor, sight
from navfilter.filters.sensors.collector import Source
from navfilter.filters.site import Site, by_position, level, wrapped


@routine
def misfit(_: Struct, site: Site, reading: Reading, x: Vector, h: Vector) -> float:
    """z = atan2(east, north) of the beacon, in degrees. The misfit is wrapped to within 180."""
    dx, dy, dz = sight(site, reading)
    east, north, _up = level(site, dx, dy, dz)
    square = east * east + north * north
    if square < TOUCHING * TOUCHING:
        return math.nan
    by_position(site, math.degrees(-north / square), math.degrees(east / square), 0.0, h)
    return wrapped(reading.value - math.degrees(math.atan2(east, north)))


class Bearing(BeaconSensor):
    name, key = "bearing", "bearings"
    headings, unit = ("bearing",), "angle"
    rank = 5
    cautious = 2.0
    geometry = DIRECTION
    misfit = misfit

    def source(self, context: Context, id: str) -> Source | None:
        source = super().source(context, id)
        if source and context.axes < 2:
            raise FilterError("unsupported", "a bearing needs a model with at least 2 axes", source.path)
        return source


KIND = Bearing()
