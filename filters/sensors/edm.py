"""Corrections to an EDM's reading: the prism constant, and the refractive index of the air."""

from __future__ import annotations

import math
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from navfilter.filters.context import Column, Context
from navfilter.filters.errors import FilterError
from navfilter.filters.inputs import Input
from navfilter.filters.matrices import Array
from navfilter.filters.native import Struct, Vector, inline, kernel
from navfilter.filters.schema import Length, Number, Part
from navfilter.filters.sensors.lengths import LengthSettings

USUAL = (12.0, 1013.25, 60.0)  # for a part of the weather that is never given: °C, hPa and percent
_RANGES = ((-90.0, 70.0, "°C"), (300.0, 1200.0, "hPa"), (0.0, 105.0, "percent"))


class Atmosphere(Part):
    """The carrier's wavelength in nm, and the refractive index that the instrument's readings assume."""

    wavelength: Annotated[Number, Field(ge=300, le=2000)]
    reference_index: Annotated[Number, Field(ge=1, le=1.001)]


class PrismSettings(LengthSettings):
    """`constant` is known, and is added to each reading."""

    constant: Length = 0.0


class EdmSettings(PrismSettings):
    """With `atmosphere`, readings are corrected for the latest `weather`."""

    atmosphere: Atmosphere | None = None


class Edm(Struct):
    constant: float
    group: float  # the group refractivity of standard air; 0 for no correction
    reference_index: float

    @classmethod
    def of(cls, settings: Any) -> Edm:
        """From a sensor's block, or None. IAG (1999): N_G = 287.6155 + 4.88660 / l^2 + 0.06800 / l^4, l in µm."""
        edm = cls(constant=settings.constant if settings else 0.0)
        if atmosphere := getattr(settings, "atmosphere", None):
            square = (atmosphere.wavelength / 1000) ** 2
            edm.group = 287.6155 + 4.88660 / square + 0.06800 / square**2
            edm.reference_index = atmosphere.reference_index
        return edm


@inline
def corrected(edm: Edm, weather: Vector, reading: float) -> float:
    """reading n0 / (1 + N / 1e6) + constant. Until there is weather, only the constant is added.

    N = (273.15 / 1013.25) N_G p / T - 11.27 e / T, with T in kelvin, and p and the vapour pressure e in hPa.
    """
    if edm.group > 0.0 and weather[1] > 0.0:
        celsius, pressure = weather[0], weather[1]
        # Magnus and Tetens.
        vapour = weather[2] / 100 * 6.1078 * math.exp(17.269 * celsius / (237.3 + celsius))
        refractivity = (273.15 / 1013.25 * edm.group * pressure - 11.27 * vapour) / (273.15 + celsius)
        reading *= edm.reference_index / (1.0 + 1e-6 * refractivity)
    return float(reading + edm.constant)


@kernel
def keep_weather(inputs: Vector, first: int, weather: Vector) -> None:
    """Bring the latest weather up to date from an epoch's inputs, of which it begins at `first`."""
    for i in range(min(3, len(inputs) - first)):
        if not math.isnan(inputs[first + i]):
            if weather[1] == 0.0:
                weather[0], weather[1], weather[2] = USUAL
            weather[i] = inputs[first + i]


class Weather(Input):
    """The air along the line. Each of its numbers holds until it is given again."""

    def is_used(self, context: Context) -> bool:
        return any(getattr(block, "atmosphere", None) for block in context.sensors.values())

    def check(self, rows: Array) -> Array:
        for column, values, (least, most, unit) in zip(self.columns, rows.T, _RANGES, strict=True):
            for k in np.flatnonzero((values < least) | (values > most))[:1].tolist():
                message = f"expected {least:g} to {most:g} {unit}, got {values[k]:g}"
                raise FilterError("bad_value", message, f"weather.{column.name}", k)
        return rows


WEATHER = Weather(
    "weather",
    Column("temperature", ("temperature", "temp", "air_temperature"), "temperature"),
    Column("pressure", ("pressure", "air_pressure"), "pressure"),
    Column("humidity", ("humidity", "rh", "relative_humidity"), "humidity"),
)
