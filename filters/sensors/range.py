"""A range to a beacon."""

from __future__ import annotations

import math

from navfilter.filters.context import Context
from navfilter.filters.native import Vector, inline, routine
from navfilter.filters.records import LENGTH, Reading
from navfilter.filters.sensors.beacons import TOUCHING, BeaconSensor, sight
from navfilter.filters.sensors.edm import Edm, PrismSettings
from navfilter.filters.sensors.lengths import HEADINGS, LengthSensor, calibrated, stretch
from navfilter.filters.site import Site, by_position, level


@inline
def range_misfit(site: Site, reading: Reading, x: Vector, h: Vector) -> float:
    """z = (1 + scale) |beacon - p| + offset. NaN if p lies on the beacon, where there is no direction."""
    dx, dy, dz = sight(site, reading)
    length = math.sqrt(dx * dx + dy * dy + dz * dz)
    if length < TOUCHING:
        return math.nan
    if not site.values_only:
        east, north, up = level(site, dx, dy, dz)
        slope = -stretch(reading, x) / length
        by_position(site, slope * east, slope * north, slope * up, h)
    return float(reading.value) - calibrated(reading, length, x, h)


@routine
def misfit(edm: Edm, site: Site, reading: Reading, x: Vector, h: Vector) -> float:
    """See `range_misfit`. The known constant is added to the reading."""
    return float(range_misfit(site, reading, x, h) + edm.constant)


class Range(LengthSensor, BeaconSensor):
    name, key = "range", "ranges"
    Settings = PrismSettings
    headings = ("range", *HEADINGS)
    rank = 0
    cautious = 0.1
    geometry = LENGTH
    misfit = misfit

    def parameters(self, context: Context) -> Edm:
        return Edm.of(context.sensors.get(self.name))


KIND = Range()
