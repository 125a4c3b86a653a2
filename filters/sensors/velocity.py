"""An observed velocity, such as a receiver's from Doppler shifts."""

from __future__ import annotations

from typing import Any

from navfilter.filters.context import Context
from navfilter.filters.errors import FilterError
from navfilter.filters.native import Struct, Vector, routine
from navfilter.filters.records import MAP, MOTION, Reading
from navfilter.filters.sensors.base import with_value
from navfilter.filters.sensors.collector import Source
from navfilter.filters.sensors.vectors import VectorSensor
from navfilter.filters.site import Site


@routine
def misfit(_: Struct, site: Site, reading: Reading, x: Vector, h: Vector) -> float:
    """z = v[axis]. On a map, z = J v: true metres a second east or north."""
    if site.frame != MAP or reading.axis == 2:
        h[site.axes + reading.axis] = 1.0
        return float(reading.value - x[site.axes + reading.axis])
    result = float(reading.value)
    for i in range(2):
        h[site.axes + i] = site.J[reading.axis, i]
        result -= h[site.axes + i] * x[site.axes + i]
    return result


class Velocity(VectorSensor):
    name = key = "velocity"
    by_axis, unit = (("ve", "vx", "velocity"), ("vn", "vy"), ("vu", "vz")), "speed"
    rank = 3
    geometry = MOTION
    misfit = misfit

    def source(self, context: Context, id: str) -> Source | None:
        source = super().source(context, id)
        if source and (context.order == 1 or context.motion < 2 * context.axes):
            message = (
                "the model has no velocity states; use constant_velocity dynamics, or a linear observation"
            )
            raise FilterError("unsupported", message, self.key)
        return source

    def stand_in(self, context: Context, truth: Context, item: Any, position: list[float]) -> Any:
        return with_value(item, [0.0] * context.axes)


KIND = Velocity()
