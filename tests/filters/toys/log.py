"""A toy sensor: the speed through the water."""

from __future__ import annotations

import math

from navfilter.filters.native import Struct, Vector, routine
from navfilter.filters.records import MOTION, Reading
from navfilter.filters.sensors.base import Sensor
from navfilter.filters.site import Site


@routine
def misfit(_: Struct, site: Site, reading: Reading, x: Vector, h: Vector) -> float:
    speed = math.hypot(x[2], x[3])
    h[2], h[3] = x[2] / speed, x[3] / speed
    return reading.value - speed


class Log(Sensor):
    name = key = "log"
    headings, unit = ("log", "water_speed"), "speed"
    geometry = MOTION
    misfit = misfit


KIND = Log()
