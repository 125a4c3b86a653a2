"""The kinds of sensor, a file for each. `base.py` says what a kind provides."""

from __future__ import annotations

from navfilter.filters.registry import discover
from navfilter.filters.sensors.base import Sensor

SENSORS: dict[str, Sensor] = {
    kind.name: kind for kind in sorted(discover(__name__, __path__), key=lambda kind: (kind.rank, kind.name))
}


def sensor_of(id: str) -> Sensor:
    """The kind of an observation id that is known to be valid, such as `range:A`."""
    return SENSORS[id.partition(":")[0].partition(".")[0]]
