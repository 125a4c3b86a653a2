"""TDOA as times of arrival: ranges with one unknown offset in each epoch.

The offset is a state that each step forgets. So the readings stay independent, and a blunder in any one is tested for
alone. An epoch's readings are counted from halfway between the two middle ones, which keeps that state within the
size of the site. Counted from one of them, that one would always be zero, as if it had stuck.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from navfilter.filters.context import Context
from navfilter.filters.matrices import Array, Integers
from navfilter.filters.motion.step import Step, new_noise
from navfilter.filters.native import Struct, Vector, routine
from navfilter.filters.records import ARRIVAL, Reading
from navfilter.filters.sensors.base import OwnProcess
from navfilter.filters.sensors.collector import Collector
from navfilter.filters.sensors.timing import TimingSensor, TimingSettings, add_length
from navfilter.filters.site import Site

OFFSET = "arrival.offset"
VAGUE = 100.0  # the offset's prior sigma, in widths of the site
UNLISTED = 1e3  # metres across a site whose beacons are not listed
TRACE = 1e-6  # of the offset that a step keeps, since the information forms need the inverse of F


class Offset(Struct):
    state: int
    sigma: float  # its prior, for the transition
    per_metre: float  # for the misfit


@routine
def transition(offset: Offset, site: Site, x: Vector, inputs: Vector, step: Step) -> bool:
    """Any step, however short, leads to a new offset."""
    i = offset.state
    if step.dt != 0.0:
        step.F[i, i], new_noise(step)[i] = TRACE, offset.sigma
    step.ahead[i] = step.F[i, i] * x[i]
    return True


@routine
def misfit(offset: Offset, site: Site, reading: Reading, x: Vector, h: Vector) -> float:
    """z = (|beacon - p| + offset) / speed."""
    h[offset.state] = offset.per_metre
    length = add_length(site, reading.x, reading.y, reading.z, offset.per_metre, h)
    return float(reading.value - offset.per_metre * (length + x[offset.state]))


class Arrival(TimingSensor):
    name, key = "arrival", "arrivals"
    headings = ("arrival", "toa", "arrival_time")
    geometry = ARRIVAL
    misfit = misfit
    Settings = TimingSettings

    def process(self, settings: Any, beacons: Array) -> OwnProcess:
        sigma = (
            VAGUE * (float(np.linalg.norm(np.ptp(beacons, axis=0))) if len(beacons) else 0.0)
            or VAGUE * UNLISTED
        )
        return OwnProcess(
            {OFFSET: "m"},
            [sigma**2],
            transition,
            lambda first: Offset(state=first, sigma=sigma),
            nuisance=True,
        )

    def parameters(self, context: Context) -> Struct:
        return Offset(state=context.states.index(OFFSET), per_metre=self.per_metre(context))

    def decode(self, out: Collector, item: Any) -> None:
        first = len(out.value)
        super().decode(out, item)
        if ranked := sorted(map(float, out.value[first:])):
            middle = (ranked[max(len(ranked) // 2 - 1, 0)] + ranked[len(ranked) // 2]) / 2
            out.value[first:] = [value - middle for value in out.value[first:]]

    def relate(
        self, context: Context, bounds: Integers, axes: Integers, values: Array
    ) -> tuple[Array, Array | None]:
        own = np.flatnonzero(axes >= 0)
        epochs = np.searchsorted(bounds, own, side="right")
        _, firsts, counts = np.unique(epochs, return_index=True, return_counts=True)
        ranked, centred = values[own][np.lexsort((values[own], epochs))], values.copy()
        middles = (ranked[firsts + np.maximum(counts // 2 - 1, 0)] + ranked[firsts + counts // 2]) / 2
        centred[own] -= np.repeat(middles, counts)
        return centred, None


KIND = Arrival()
