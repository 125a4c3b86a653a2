"""A reading of the first state, such as an EDM's distance to a prism."""

from __future__ import annotations

from typing import Any

from navfilter.filters.context import Context
from navfilter.filters.matrices import LARGEST, Array
from navfilter.filters.native import Vector, routine
from navfilter.filters.records import COORDINATE, LOCAL, Reading
from navfilter.filters.sensors.collector import Source
from navfilter.filters.sensors.edm import WEATHER, Edm, EdmSettings, corrected
from navfilter.filters.sensors.lengths import HEADINGS, LengthSensor, calibrated, stretch
from navfilter.filters.site import Site


@routine
def misfit(edm: Edm, site: Site, reading: Reading, x: Vector, h: Vector) -> float:
    """z = (1 + scale) x[0] + offset, where z is the reading corrected for the prism and the air."""
    h[0] = stretch(reading, x)
    return corrected(edm, site.weather, reading.value) - calibrated(reading, x[0], x, h)


class Distance(LengthSensor):
    name = key = "distance"
    Settings = EdmSettings
    headings = HEADINGS
    inputs = (WEATHER,)
    rank = 1
    cautious = 0.01
    geometry = COORDINATE
    misfit = misfit

    def parameters(self, context: Context) -> Edm:
        return Edm.of(context.sensors.get(self.name))

    def source(self, context: Context, id: str) -> Source | None:
        if source := super().source(context, id):
            self.refuse_on_map(context)
        return source._replace(largest=LARGEST) if source and context.frame.kind == LOCAL else source

    def first_guess(self, context: Context, readings: Any, origin: Array) -> Array:
        guess = super().first_guess(context, readings, origin)
        guess[0] = readings["value"][-1]
        return guess


KIND = Distance()
