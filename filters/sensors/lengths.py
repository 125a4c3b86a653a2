"""What the kinds that measure a length share: an offset and a scale error, which may be estimated."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import Annotated, Any

from pydantic import Field

from navfilter.filters.context import Context, Extra
from navfilter.filters.errors import FilterError, quote
from navfilter.filters.native import Vector, inline
from navfilter.filters.records import Reading
from navfilter.filters.schema import Flag, Name, NonNegative, Part, Positive
from navfilter.filters.sensors.base import Sensor, SensorSettings
from navfilter.filters.sensors.collector import Source

HEADINGS = ("distance", "dist", "slope_distance")


class SensorState(Part):
    """An estimated error of a sensor: measured = (1 + scale) * true + offset."""

    sigma: Positive
    per_beacon: Flag = False
    prefixes: Annotated[list[Name], Field(max_length=16)] = []
    tau: Positive | None = None
    consider: Flag = False


class LengthSettings(SensorSettings):
    """The default sigma grows by `ppm` millionths of the length."""

    ppm: Annotated[NonNegative, Field(le=1e6)] = 0.0
    offset: SensorState | None = None
    scale: SensorState | None = None


@inline
def calibrated(reading: Reading, length: float, x: Vector, h: Vector) -> float:
    """(1 + scale) length + offset. Writes its derivatives by those two states to h."""
    if reading.scale >= 0:
        h[reading.scale] = length
        length += x[reading.scale] * length
    if reading.offset >= 0:
        h[reading.offset] = 1.0
        length += x[reading.offset]
    return length


@inline
def stretch(reading: Reading, x: Vector) -> float:
    """1 + scale: the derivative of `calibrated` by the length."""
    return float(1.0 + x[reading.scale]) if reading.scale >= 0 else 1.0


def _states(settings: LengthSettings | None) -> Iterator[tuple[str, SensorState]]:
    return ((role, state) for role in ("offset", "scale") if (state := getattr(settings, role, None)))


class LengthSensor(Sensor):
    """Its states are named like `range.offset`, or like `range.offset.A` for a beacon or a prefix."""

    Settings = LengthSettings

    def check(self, settings: Any, beacons: Collection[str]) -> None:
        for role, state in _states(settings):
            path = f"sensors.{self.name}.{role}"
            if (state.per_beacon or state.prefixes) and not self.to_beacon:
                message = f"a {self.name} has no beacon, so it takes neither per_beacon nor prefixes"
                raise FilterError("bad_model", message, path)
            if state.per_beacon and (state.prefixes or not beacons):
                message = "per_beacon needs the model to list its beacons, and excludes prefixes"
                raise FilterError("bad_model", message, path)

    def extras(self, settings: Any, beacons: Collection[str]) -> list[Extra]:
        return [
            Extra(
                self._named(role, key),
                state.sigma,
                state.tau,
                state.consider,
                "m" if role == "offset" else "",
            )
            for role, state in _states(settings)
            for key in (beacons if state.per_beacon else state.prefixes or [""])
        ]

    def _named(self, role: str, key: str) -> str:
        return f"{self.name}.{role}.{key}" if key else f"{self.name}.{role}"

    def source(self, context: Context, id: str) -> Source | None:
        source, settings = super().source(context, id), context.sensors.get(self.name)
        if source is None or settings is None:
            return source
        indices, name = {}, source.beacon or ""
        for role, state in _states(settings):
            if state.per_beacon and not source.placed:
                message = f"{quote(name)} must be listed in `beacons`, since the {role} is per beacon"
                raise FilterError("unknown_beacon", message, source.path)
            keys = [name] if state.per_beacon else [key for key in state.prefixes if name.startswith(key)]
            if keys or not state.prefixes:
                indices[role] = context.states.index(self._named(role, max(keys, key=len, default="")))
        return source._replace(
            ppm=settings.ppm, offset=indices.get("offset", -1), scale=indices.get("scale", -1)
        )
