"""A range to a satellite, timed by a receiver whose clock has an offset and a drift."""

from __future__ import annotations

import math
from typing import Annotated, Any, ClassVar

from navfilter.filters.context import Context
from navfilter.filters.errors import FilterError
from navfilter.filters.matrices import Array
from navfilter.filters.motion.base import Learned
from navfilter.filters.motion.step import Step, factor, new_noise
from navfilter.filters.native import Struct, Vector, routine
from navfilter.filters.records import ARRIVAL, LOCAL, Reading
from navfilter.filters.schema import LEARNABLE, NonNegative, Part
from navfilter.filters.sensors.base import OwnProcess
from navfilter.filters.sensors.beacons import BeaconSensor, sight
from navfilter.filters.sensors.collector import Source
from navfilter.filters.sensors.lengths import LengthSensor, LengthSettings
from navfilter.filters.sensors.range import range_misfit
from navfilter.filters.site import Site

EARTH_RATE_OVER_C = 7.2921151467e-5 / 299792458.0


class Clock(Part):
    """Spectral densities of a receiver clock's noise. The defaults suit a TCXO."""

    q_offset: Annotated[NonNegative, LEARNABLE] = 0.1
    q_drift: Annotated[NonNegative, LEARNABLE] = 0.1


class PseudorangeSettings(LengthSettings):
    clock: Clock = Clock()


class Oscillator(Struct):
    offset: int  # the index of that state; the drift follows it
    q_offset: float
    q_drift: float


@routine
def transition(clock: Oscillator, site: Site, x: Vector, inputs: Vector, step: Step) -> bool:
    """offset <- offset + drift dt, with Q = q_offset [dt, 0; 0, 0] + q_drift [dt^3 / 3, dt^2 / 2; dt^2 / 2, dt]."""
    offset, drift, dt = clock.offset, clock.offset + 1, step.dt
    root, wander = math.sqrt(abs(dt)), math.sqrt(clock.q_drift) * factor(step, 7)
    white = math.sqrt(clock.q_offset) * factor(step, 6)
    step.F[offset, drift] = dt
    new_noise(step)[offset] = root * math.sqrt(white**2 + (wander * dt) ** 2 / 12.0)
    shared = new_noise(step)
    shared[offset], shared[drift] = root * wander * dt / 2.0, root * wander
    step.ahead[offset], step.ahead[drift] = x[offset] + dt * x[drift], x[drift]
    return True


@routine
def misfit(_: Struct, site: Site, reading: Reading, x: Vector, h: Vector) -> float:
    """z = the range + the clock's offset, whose index is the reading's axis.

    The Earth turns while the signal flies, which adds omega / c (s_x p_y - s_y p_x) for a satellite at s.
    """
    result = range_misfit(site, reading, x, h) - x[reading.axis]
    h[reading.axis] = 1.0
    if site.frame != LOCAL:
        dx, dy, _dz = sight(site, reading)
        result -= EARTH_RATE_OVER_C * (dx * site.point[1] - dy * site.point[0])
    return float(result)


class Pseudorange(LengthSensor, BeaconSensor):
    name, key = "pseudorange", "pseudoranges"
    headings = ("pseudorange",)
    rank = 4
    cautious = 5.0
    learned: ClassVar = {
        "clock.q_offset": Learned(6, 2, 0.1, implied=True),
        "clock.q_drift": Learned(7, 2, 0.1, implied=True),
    }
    geometry = ARRIVAL
    misfit = misfit
    Settings = PseudorangeSettings
    needs_block = True

    def process(self, settings: Any, beacons: Array) -> OwnProcess:
        return OwnProcess(
            {"clock": "m", "clock_drift": "m/s"},
            [1e14, 1e6],  # a receiver's clock may be 30 ms off
            transition,
            lambda first: Oscillator(offset=first, **dict(settings.clock)),
        )

    def source(self, context: Context, id: str) -> Source | None:
        source = super().source(context, id)
        if source and self.name not in context.sensors:
            message = "pseudoranges need clock states: add `sensors.pseudorange` to the model"
            raise FilterError("unsupported", message, source.path)
        return source and source._replace(axis=context.states.index("clock"))


KIND = Pseudorange()
