"""What the two kinds of TDOA share: readings are metres or, with the signal's `speed`, seconds."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from navfilter.filters.context import Column, Context
from navfilter.filters.native import Vector, kernel, local
from navfilter.filters.schema import Positive
from navfilter.filters.sensors.base import SensorSettings
from navfilter.filters.sensors.beacons import TOUCHING, BeaconSensor
from navfilter.filters.site import Site, by_position, level


@kernel
def add_length(site: Site, x: float, y: float, z: float, factor: float, h: Vector) -> float:
    """The distance to the point (x, y, z), or NaN on it. Adds `factor` times its derivatives to h."""
    dx, dy, dz, own = x - site.point[0], y - site.point[1], z - site.point[2], local()
    length = math.sqrt(dx * dx + dy * dy + dz * dz)
    if length < TOUCHING:
        return math.nan
    east, north, up = level(site, dx, dy, dz)
    by_position(site, east, north, up, own)
    for i in range(site.axes):
        h[i] -= factor * own[i] / length
    return length


class TimingSettings(SensorSettings):
    """With `speed`, in metres a second, the readings and their sigmas are seconds."""

    speed: Positive | None = None


class TimingSensor(BeaconSensor):
    """Its readings say nothing of how far the beacons are, so a start takes the size of the site from the layout."""

    needs_block = True
    relative = True
    cautious = 0.3

    def cautious_sigma(self, path: tuple[str, ...], block: Any) -> float:
        speed = block.get("speed") if isinstance(block, Mapping) else getattr(block, "speed", None)
        return self.cautious / (speed if isinstance(speed, float | int) and speed > 0 else 1.0)

    def per_metre(self, context: Context) -> float:
        """What a reading grows by for each metre."""
        return 1 / (getattr(context.sensors.get(self.name), "speed", None) or 1.0)

    def columns(self, context: Context) -> tuple[Column, ...]:
        timed = getattr(context.sensors.get(self.name), "speed", None)
        return tuple(each._replace(unit="time") if timed else each for each in super().columns(context))
