"""What was recorded, and how good the instruments are."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Annotated, Any

import numpy as np
from pydantic import Field, ValidationError

from navfilter.filters.errors import FilterError, explain
from navfilter.filters.matrices import Array
from navfilter.filters.schema import Number, Part

MAX_ROWS = 100_000
_LARGEST = {"position": (90, 360, 1e5), "attitude": 720, "rate": 1e4, "velocity": 1e4}

Spread = Annotated[Number, Field(ge=0, le=1e9)]


class Instrument(Part):
    """Standard deviations. The defaults suit a navigation-grade INS, and accelerations smoothed to 0.2 Hz."""

    noise: Annotated[Number, Field(ge=1e-6, le=1e9)] = (
        5.0  # mGal in one row: GNSS and accelerometers together
    )
    accelerometer_bias: Spread = 20.0  # mGal
    accelerometer_scale: Spread = 40.0  # ppm
    gyro_bias: Spread = 0.003  # degrees an hour
    gyro_scale: Spread = 1.0  # ppm
    gyro_walk: Spread = 0.001  # degrees a root hour
    tilt: Spread = 4.0  # arcseconds, at the first row
    heading: Spread = 60.0  # arcseconds, at the first row

    @classmethod
    def parse(cls, instrument: Instrument | Mapping[str, Any] | None) -> Instrument:
        """An instrument from its keys, or the default one from None."""
        try:
            return cls.model_validate({} if instrument is None else instrument)
        except ValidationError as error:
            raise explain(error, "bad_model") from None


@dataclass(frozen=True, eq=False, repr=False)
class Flight:
    """N rows in order of time. All but `t` are (N, 3). A row with NaN in an acceleration is not observed."""

    t: Array
    position: Array  # latitude, longitude and ellipsoidal height
    acceleration: Array  # from GNSS: the second derivative of the ECEF position, as east, north, up, in m/s2
    force: Array  # specific force along the body's axes, in m/s2
    attitude: Array  # roll, pitch and heading
    rate: Array  # of the body in inertial space, about its axes, in degrees a second
    velocity: Array | None = None  # east, north, up; by default the derivative of `position`

    def __post_init__(self) -> None:
        for field in fields(self):
            if field.name != "velocity" or self.velocity is not None:
                object.__setattr__(self, field.name, self._checked(field.name))
        if not 2 <= len(self.t) <= MAX_ROWS:
            message = f"a flight has 2 to {MAX_ROWS:,} rows, and this one has {len(self.t):,}"
            raise FilterError("too_large" if len(self.t) > 2 else "bad_shape", message, "t")
        for k in np.flatnonzero(np.diff(self.t) <= 0)[:1].tolist():
            raise FilterError("out_of_order", "each time must be later than the one before", "t", k + 1)

    def _checked(self, name: str) -> Array:
        try:
            values = np.array(getattr(self, name), dtype=float)
        except (TypeError, ValueError):
            raise FilterError("bad_value", "expected an array of numbers", name) from None
        shape = (values.size,) if name == "t" else (len(self.t), 3)
        if values.shape != shape:
            raise FilterError("bad_shape", f"expected an array of shape {shape}, got {values.shape}", name)
        optional = name in ("acceleration", "force")
        sound = np.abs(values) <= _LARGEST.get(name, 1e3 if optional else 1e12)
        for place in np.argwhere(~(sound | (np.isnan(values) & optional)))[:1].tolist():
            value = values[tuple(place)]
            message = "a value is missing" if np.isnan(value) else f"{value:g} is out of range"
            raise FilterError("bad_value", message, ".".join(map(str, [name, *place[1:]])), place[0])
        return values
