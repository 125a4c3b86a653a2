"""A total station at a beacon, sighting the tracked point: a bearing, a zenith angle and a slope distance."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np

from navfilter.filters import frames
from navfilter.filters.context import Column, Context
from navfilter.filters.errors import FilterError, quote
from navfilter.filters.matrices import Array, floats
from navfilter.filters.native import Vector, inline, routine
from navfilter.filters.records import DIRECTION, LENGTH, LOCAL, Reading
from navfilter.filters.schema import LEARNABLE, Sigma
from navfilter.filters.sensors import values
from navfilter.filters.sensors.base import Block, decode_reading, with_value
from navfilter.filters.sensors.beacons import TOUCHING, BeaconSensor, sight
from navfilter.filters.sensors.collector import Collector, Source
from navfilter.filters.sensors.edm import WEATHER, Edm, EdmSettings, corrected
from navfilter.filters.sensors.lengths import HEADINGS, LengthSensor
from navfilter.filters.sensors.range import range_misfit
from navfilter.filters.site import Site, by_position, level, normal_at, wrapped

PARTS = ("bearing", "zenith", "distance")
BEARING, ZENITH, DISTANCE = range(3)


@inline
def _horizon(site: Site, reading: Reading) -> tuple[float, float, float, float]:
    """The cosine and sine of the station's longitude, and of its latitude.

    Those of a local frame make east, north and up its own axes.
    """
    if site.frame == LOCAL:
        return 0.0, -1.0, 0.0, 1.0
    x, y, z = normal_at(reading.x, reading.y, reading.z)
    flat = max(math.sqrt(x * x + y * y), 1e-300)
    length = math.sqrt(flat * flat + z * z)
    return x / flat, y / flat, flat / length, z / length


@routine
def misfit(edm: Edm, site: Site, reading: Reading, x: Vector, h: Vector) -> float:
    """For the line (e, n, u) in the station's horizon: bearing = atan2(e, n), zenith = atan2(hypot(e, n), u).

    The distance is a range, once it has been corrected. The angles are NaN straight above the station.
    """
    if reading.axis == DISTANCE:
        change = corrected(edm, site.weather, reading.value) - reading.value
        return float(range_misfit(site, reading, x, h) + change)
    dx, dy, dz = sight(site, reading)
    cos_lon, sin_lon, cos_lat, sin_lat = _horizon(site, reading)
    outward = -(cos_lon * dx + sin_lon * dy)
    e, n, u = sin_lon * dx - cos_lon * dy, -sin_lat * outward - cos_lat * dz, cos_lat * outward - sin_lat * dz
    flat = math.sqrt(e * e + n * n)
    if flat < TOUCHING:
        return math.nan
    if reading.axis == BEARING:
        angle, by_e, by_n, by_u = math.atan2(e, n), n / flat**2, -e / flat**2, 0.0
    else:
        square = flat * flat + u * u
        angle, by_e, by_n, by_u = (
            math.atan2(flat, u),
            u * e / (flat * square),
            u * n / (flat * square),
            -flat / square,
        )
    outward = cos_lat * by_u - sin_lat * by_n
    east, north, up = level(
        site,
        cos_lon * outward - sin_lon * by_e,
        sin_lon * outward + cos_lon * by_e,
        cos_lat * by_n + sin_lat * by_u,
    )
    by_position(site, math.degrees(east), math.degrees(north), math.degrees(up), h)
    return wrapped(reading.value - math.degrees(angle))


class PolarSettings(EdmSettings):
    """`sigma_angle` serves both angles, in degrees. The other keys are for the distance."""

    sigma_angle: Annotated[Sigma, LEARNABLE] | None = None


class Polar(LengthSensor, BeaconSensor):
    """Its ids are like `polar.zenith:S`."""

    name = key = "polar"
    Settings = PolarSettings
    inputs = (WEATHER,)
    shape = "named"
    json = dict[str, dict[str, float | values.BeaconReading | None] | None] | None
    geometry = LENGTH
    cautious = 0.005  # metres, and degrees
    misfit = misfit

    def parameters(self, context: Context) -> Edm:
        return Edm.of(context.sensors.get(self.name))

    def lengthens(self) -> bool:
        return False  # a prism is seen, or there is no reading

    def columns(self, context: Context) -> tuple[Column, ...]:
        return (
            Column("bearing", ("bearing", "azimuth", "hz", "direction"), "angle"),
            Column("zenith", ("zenith", "zenith_angle", "za"), "angle"),
            Column("distance", HEADINGS, "length"),
        )

    def source(self, context: Context, id: str) -> Source | None:
        head, _, name = id.partition(":")
        part = head.removeprefix("polar.")
        if part not in PARTS or not (source := super().source(context, f"polar:{name}")):
            return None
        source = source._replace(id=id, path=f"{source.path}.{part}", axis=PARTS.index(part))
        if context.axes < 2 or (part == "zenith" and context.axes == 2 and context.frame.height is None):
            message = "a sighting needs 3 axes; or 2, with the point's `height` or with no zenith angle"
            raise FilterError("unsupported", message, source.path)
        if part == "distance":
            return source
        settings = context.sensors.get(self.name)
        sigma = settings.sigma_angle if settings else source.sigma
        angle = source._replace(
            sigma=sigma, setting="sigma_angle", ppm=0.0, offset=-1, scale=-1, geometry=DIRECTION
        )
        return angle._replace(largest=180.0) if part == "zenith" else angle

    def decode(self, out: Collector, item: Any) -> None:
        for name, sighting in self._by_station(item).items():
            if sighting is None:
                continue
            values.checked_object(sighting, f"polar.{name!s:.60}", PARTS, [])
            for part, reading in _in_face_one(sighting).items():
                if reading is not None:
                    decode_reading(out, out.source(f"polar.{part}:{name}"), reading, ("value", "sigma", "at"))

    def from_arrays(self, context: Context, item: Any, count: int) -> Block:
        ids, columns = [], [np.empty((count, 0))]
        for name, parts in self._by_station(item).items():
            values.checked_object(parts, f"polar.{name!s:.60}", PARTS, [])
            ids += [f"polar.{part}:{name}" for part in parts]
            columns += [floats(column, f"polar.{name}.{part}", count, 1) for part, column in parts.items()]
        return Block(ids, np.hstack(columns))

    def _by_station(self, item: Any) -> Mapping[str, Any]:
        if not isinstance(item, Mapping):
            example = '{"S": {"bearing": 45, "zenith": 80, "distance": 800}}'
            raise FilterError(
                "bad_value", f"expected an object such as {example}; got {quote(item)}", self.key
            )
        return item

    def first_guess(self, context: Context, readings: Any, origin: Array) -> Array:
        """The newest whole sighting, laid off from its station."""
        stations = np.column_stack([readings[name] for name in "xyz"])
        own = readings[(stations == stations[-1]).all(axis=1)]
        read = {ZENITH: 90.0} if context.axes == 2 else {}
        read |= dict(zip(own["axis"].tolist(), own["value"].tolist(), strict=True))
        if len(read) < len(PARTS):
            return super().first_guess(context, readings, origin)
        bearing, zenith = np.radians([read[BEARING], read[ZENITH]])
        line = read[DISTANCE] * np.array(
            [np.sin(zenith) * np.sin(bearing), np.sin(zenith) * np.cos(bearing), np.cos(zenith)]
        )
        if context.frame.kind != LOCAL:
            line = line @ frames.level_axes(*frames.to_geodetic(stations[-1])[:2])
        return np.asarray(context.frame.positions((stations[-1] + line)[None], origin)[0])

    def stand_in(self, context: Context, truth: Context, item: Any, position: list[float]) -> Any:
        if not isinstance(item, Mapping):
            item = dict.fromkeys(super().stand_in(context, truth, item, position) or (), True)
        whole = {part: True for part in PARTS if part != "zenith" or context.axes == 3}
        stated = {name: whole if each is True else each or {} for name, each in item.items()}
        return {
            name: {part: with_value(value, 1.0) for part, value in each.items()}
            if isinstance(each, Mapping)
            else each
            for name, each in stated.items()
        }


def _in_face_one(sighting: Mapping[str, Any]) -> Mapping[str, Any]:
    """A sighting whose zenith angle is over 180 degrees was taken in face two."""
    bearing, zenith = sighting.get("bearing"), sighting.get("zenith")
    if not isinstance(zenith, int | float) or not 180 < zenith < 360:
        return sighting
    if bearing is None:
        return {**sighting, "zenith": 360 - zenith}
    return (
        {**sighting, "zenith": 360 - zenith, "bearing": bearing - 180}
        if type(bearing) in (int, float)
        else sighting
    )


KIND = Polar()
