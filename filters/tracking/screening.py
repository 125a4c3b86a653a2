"""Readings that are no measurement: a range of exactly 0, and the last value of a source that has stuck.

A stuck source drags a filter along before it fails a gate, so it is told by its repeats. If a live source repeats
its value with the chance p, it does so n times running with the chance p^n. That is multiplied by the chance of
its last w. p is the sources' recent rate of repeats, and at least that of a still point, resolution /
(2 sqrt(pi) sigma). Where readings are so coarse that repeats are usual, they must have failed their test.
"""

from __future__ import annotations

import math

from navfilter.filters.epoch.readings import Epoch, observe
from navfilter.filters.epoch.system import Findings, Room, System
from navfilter.filters.native import Vector, inline, kernel
from navfilter.filters.records import LENGTH, NO_READING, REJECTED, STUCK, Reading
from navfilter.filters.rows import dot
from navfilter.filters.tracking.tallies import FAILING, Tallies

UNLIKELY = 1e-5  # the chance of a run of repeats at which its source counts as stuck
COARSE = 0.25  # the chance of a repeat from which readings count as coarse


@kernel
def _is_stuck(tallies: Tallies, reading: Reading) -> bool:
    """For a reading that repeats its source's last."""
    own = tallies.rows[reading.slot]
    if own.stuck_now:
        return True
    others, changed, rate, resolution = 0, 0, 0.0, float(own.resolution)
    for slot in range(tallies.count):
        other = tallies.rows[slot]
        if slot != reading.slot and other.sighted and other.last > own.changed and not other.stuck_now:
            others, changed, rate = others + 1, changed + (other.changed > own.changed), rate + other.rate
            resolution = (
                other.resolution if resolution == 0.0 or 0.0 < other.resolution < resolution else resolution
            )
    if 2 * changed <= others:
        return False
    chance = max((own.usual + rate) / (others + 1), resolution / math.sqrt(4.0 * math.pi * reading.variance))
    if chance > COARSE:
        return bool(own.streak >= FAILING and own.repeats >= FAILING)
    return bool(
        chance ** float(own.repeats + 1)
        * (math.erfc(abs(own.w) / math.sqrt(2.0)) if own.repeats > 0 and not math.isnan(own.w) else 1.0)
        < UNLIKELY
    )


@inline
def screen(tallies: Tallies, epoch: Epoch) -> bool:
    """Bar such readings, by an infinite variance. Returns whether there are any."""
    found = False
    for i in range(epoch.count):
        reading = epoch.readings[i]
        reading.barred = 0
        if reading.sighted:
            if reading.value == 0.0 and reading.geometry == LENGTH:
                reading.barred = NO_READING
            elif reading.value == tallies.rows[reading.slot].value and reading.variance < math.inf:
                reading.barred = STUCK if _is_stuck(tallies, reading) else 0
            if reading.barred:
                reading.variance, found = math.inf, True
    return found


@kernel
def report_barred(
    system: System, x: Vector, tested: bool, epoch: Epoch, findings: Findings, room: Room
) -> None:
    """Give each barred reading its reason. If the epoch was `tested` against the state x, a stuck one is rejected."""
    for i in range(epoch.count):
        reading, result = epoch.readings[i], findings.results[i]
        if reading.barred:
            result.reason = reading.barred
            if reading.barred == STUCK and tested:
                result.status = REJECTED
                result.residual = observe(system.sensors, room.site, epoch, i, x, room.scalar.h)
                result.innovation = result.residual + dot(room.scalar.h, findings.correction, findings.n)
