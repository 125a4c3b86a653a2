"""What the kinds that are observed to a beacon share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from navfilter.filters.context import Context
from navfilter.filters.errors import FilterError, quote
from navfilter.filters.limits import MAX_LENGTH, MAX_NAME, MAX_OBSERVATIONS
from navfilter.filters.native import inline
from navfilter.filters.records import Reading
from navfilter.filters.sensors.base import Block, Sensor, decode_reading, named_block, with_value
from navfilter.filters.sensors.collector import NOWHERE, Collector, Source, check_count
from navfilter.filters.sensors.values import BeaconReading
from navfilter.filters.site import Site

TOUCHING = 1e-9  # metres from a beacon, within which there is no direction to it
_PLAIN = (float, int)


@inline
def sight(site: Site, reading: Reading) -> tuple[float, float, float]:
    """The vector from the tracked point to the beacon, in the coordinates of the beacons."""
    point = site.point
    return reading.x - point[0], reading.y - point[1], reading.z - point[2]


class BeaconSensor(Sensor):
    """An epoch has an object by beacon under its key. An id is its name, a colon and the beacon's."""

    to_beacon = True
    json = dict[str, float | BeaconReading | None] | None
    planned = bool | list[str] | dict[str, Any] | None

    def source(self, context: Context, id: str) -> Source | None:
        kind, _, name = id.partition(":")
        if kind != self.name:
            return None
        if name not in context.beacons and not (0 < len(name) <= MAX_NAME and name.isprintable()):
            raise FilterError(
                "bad_value", f"a beacon's name is 1 to {MAX_NAME} printable characters", self.key
            )
        path = f"{self.key}.{name}"
        if not context.order and not context.initial:
            message = f"with {context.dynamics.type} dynamics, a {kind} needs the model to have `initial`"
            raise FilterError("unsupported", message, path)
        return Source(id, path, self.sigma(context), beacon=name, place=context.beacons.get(name, NOWHERE))

    def decode(self, out: Collector, item: Any) -> None:
        if type(item) is not dict and not isinstance(item, Mapping):
            message = f'expected an object by beacon, such as {{"A": 12.3}}; got {quote(item)}'
            raise FilterError("bad_value", message, self.key)
        if len(item) > MAX_OBSERVATIONS:
            check_count(sum(each is not None for each in item.values()), self.key)
        plain, places = out.plain[self.key], out.places
        for name, reading in item.items():
            if type(reading) in _PLAIN and name in plain and abs(reading) <= MAX_LENGTH:
                out.index.append(places.setdefault(plain[name], len(places)))
                out.value.append(reading)
            elif reading is not None or name not in out.context.beacons:
                source = out.source(f"{self.name}:{name}")
                if reading is None and out.context.beacons:
                    raise source.unplaced(out.context)
                if reading is not None:
                    decode_reading(out, source, reading, ("value", "sigma", "at"))
                if type(reading) in _PLAIN:
                    plain[name] = source.id

    def from_arrays(self, context: Context, item: Any, count: int) -> Block:
        return named_block(self, context.beacons, item, count)

    def stand_in(self, context: Context, truth: Context, item: Any, position: list[float]) -> Any:
        if item is True and not context.beacons:
            raise FilterError(
                "bad_value", "`true` stands for every listed beacon, and there is none", self.key
            )
        if isinstance(item, bool):
            item = list(context.beacons) if item else None
        if isinstance(item, list | tuple) and all(isinstance(name, str) for name in item):
            item = dict.fromkeys(item, True)
        if item is not None and not isinstance(item, Mapping):
            message = f"expected true, a list of beacons' names or an object by beacon; got {quote(item)}"
            raise FilterError("bad_value", message, self.key)
        return item and {name: with_value(each, 0.0) for name, each in item.items()}
