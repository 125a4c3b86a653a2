"""The error of one reading, with u the unit Gauss-Markov state of its source and w its weight:

    w sigma white  +  w lasting u  +  median ratio^growth exp(spread u)

The sources that are heard share a pool of such states.
"""

from __future__ import annotations

import math
from typing import Any

from navfilter.filters.epoch.readings import Epoch, Observations
from navfilter.filters.native import Vector, inline, kernel
from navfilter.filters.noise.structs import GROWTH, LASTING, MEDIAN, SIGMA, SPREAD, Noise, NoiseModel
from navfilter.filters.records import LENGTH, Reading
from navfilter.filters.sensors.beacons import sight
from navfilter.filters.site import Site

STALE = 4  # rounds of the whole pool that a source must have missed before another takes its state
SMOOTHED = 20.0  # times less scatter than a fix's own sigma, from which the receiver must have filtered it
PERSISTING = 2.0  # the factor on what the linearisation of an excess leaves: it repeats at the next reading
UNPOOLED = 3.0  # the factor on the variance of a lasting error that has no state, and so is taken as white


@inline
def growth(values: Vector, note: Any) -> float:
    """How many times the stated hidden error a reading has. Beside an excess it grows half as fast as that."""
    if values[MEDIAN] > 0.0:
        return math.exp(0.5 * math.log(values[GROWTH]) * note.ratio)
    return float(note.weight)


@inline
def hidden_size(values: Vector, usage: Any, claimed: float) -> float:
    """The hidden error to state, so that for a usual reading it is as large as the lasting one.

    A receiver smooths its fixes, so their scatter says little of their error. If they show that, by errors that last
    or by far less scatter than their own sigmas, they keep those sigmas, or else the `claimed` one.
    """
    size = values[LASTING] + values[MEDIAN] * math.exp(0.5 * math.log(values[GROWTH]) * usage.ratio)
    if claimed > 0.0 and (size > 0.0 or SMOOTHED * values[SIGMA] < usage.reference):
        return float(max(size, claimed if math.isnan(usage.reference) else usage.reference))
    return float(size)


@kernel
def linearised(
    values: Vector, jitter: float, note: Any, mean: float, variance: float
) -> tuple[float, float, float]:
    """The lasting error as a + b u + white noise, for u with this mean and variance. Returns a, b and that variance.

    The excess e = m exp(k u) has the mean E = m exp(k mean + k^2 variance / 2). Its regression on u has the slope
    k E, and leaves E^2 (exp(k^2 variance) - 1 - k^2 variance). `jitter` is the share that changes at each reading.
    """
    constant, slope, rest = 0.0, note.weight * values[LASTING], 0.0
    if values[MEDIAN] > 0.0:
        k = values[SPREAD]
        spread = k * k * variance
        excess = values[MEDIAN] * math.exp(
            min(math.log(values[GROWTH]) * note.ratio + k * mean + 0.5 * spread, 40.0)
        )
        slope = k * excess
        constant, rest = excess - slope * mean, PERSISTING * excess * excess * (math.expm1(spread) - spread)
    rest += jitter * jitter * slope * slope
    if note.state < 0:
        return constant, 0.0, UNPOOLED * (rest + slope * slope)
    return constant, slope, rest


@kernel
def _slot(model: NoiseModel, noise: Noise, reading: Reading, t: float, dt: float, taken: Vector) -> int:
    """The slot of a reading's source, or -1. One that is taken from another source is marked in `taken`."""
    group, progress, oldest = model.groups[reading.group], noise.progress, -1
    for j in range(group.first, group.first + group.count):
        slot = noise.slots[j]
        if slot.owner == reading.slot + 1:
            if t > slot.t:
                age = min(t - slot.t, 4.0 * progress.pace) if progress.paces else t - slot.t
                progress.paces += 1
                progress.pace += (age - progress.pace) / min(progress.paces, 100)
            slot.t, slot.heard = t, progress.readings
            return j
        if oldest < 0 or slot.heard < noise.slots[oldest].heard:
            oldest = j
    if oldest < 0:
        return -1
    slot = noise.slots[oldest]
    if slot.owner:  # only a time step can clear a state
        if not dt > 0.0 or progress.readings - slot.heard < STALE * group.count:
            return -1
        taken[oldest] = 1.0
    slot.owner, slot.t, slot.heard = reading.slot + 1, t, progress.readings
    progress.filled = max(progress.filled, oldest + 1)
    return oldest


@kernel
def take_notes(
    model: NoiseModel,
    noise: Noise,
    batch: Observations,
    k: int,
    dt: float,
    site: Site,
    placed: bool,
    epoch: Epoch,
) -> None:
    """Note each reading's weight, length and state, and give it the variance of its white noise.

    The site has been located if `placed`. noise.taken marks the slots that have changed hands.
    """
    for j in range(len(noise.slots)):
        noise.taken[j] = 0.0
    for i in range(epoch.count):
        reading, note = epoch.readings[i], noise.notes[i]
        note.state, note.weight, note.ratio, note.length = -1, 1.0, 0.0, abs(reading.value)
        note.factor = 1.0
        note.white = given = math.sqrt(reading.variance)
        if reading.group < 0 or given == math.inf:
            continue
        group, usage = model.groups[reading.group], noise.usage[reading.group]
        own = len(batch.sigma) > 0 and not math.isnan(batch.sigma[batch.bounds[k] + i])
        if own and math.isnan(usage.reference):
            usage.reference = given
        relative = given / (usage.reference if own else group.nominal)
        note.white, note.weight = (
            relative * noise.values[1 + reading.group, SIGMA],
            relative if group.weighted else 1.0,
        )
        note.ratio = math.log(note.weight)
        if reading.geometry == LENGTH and reading.sighted:
            if placed:
                dx, dy, dz = sight(site, reading)
                note.length = math.sqrt(dx * dx + dy * dy + dz * dz)
            if usage.heard == 0 and group.open:
                usage.reach = max(usage.reach, note.length)
            note.ratio = math.log(max(note.length / usage.reach, 1e-3))
        usage.heard += 1
        usage.ratio += (note.ratio - usage.ratio) / min(usage.heard, 10_000)
        noise.progress.readings += 1
        if not group.open or noise.contest.main == 1 + reading.group:
            slot = _slot(model, noise, reading, batch.t[k], dt, noise.taken)
            note.state = model.pool + slot if slot >= 0 else -1
        reading.variance = note.white * note.white
        note.factor = note.white / given
    for i in range(epoch.count if epoch.width > 0 else 0):
        for c in range(min(epoch.width, i)):
            epoch.band[i, c] *= noise.notes[i].factor * noise.notes[i - 1 - c].factor
