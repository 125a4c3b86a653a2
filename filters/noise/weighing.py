"""Before an epoch: the noise of its step and of its readings, from the values that hold now."""

from __future__ import annotations

import math

from navfilter.filters.epoch.readings import Epoch, Observations
from navfilter.filters.epoch.system import Room
from navfilter.filters.forms.base import Gaussian
from navfilter.filters.motion.step import FACTORS
from navfilter.filters.native import inline, kernel, routine
from navfilter.filters.noise.errors import linearised, take_notes
from navfilter.filters.noise.structs import (
    LASTING,
    MEDIAN,
    NO_STATE,
    OFFSET,
    PREDICTED,
    SCALE,
    SIGMA,
    TAU,
    Noise,
    NoiseModel,
)
from navfilter.filters.records import LENGTH
from navfilter.filters.rows import copy_vector
from navfilter.filters.site import locate

CAUTION = 0.02  # the share of a first range that its sigma starts from
CLEARED = 18.0  # time constants in one step, after which a state is at its prior. Information forms need F's inverse


@kernel
def _first_hearing(model: NoiseModel, noise: Noise, batch: Observations, k: int, epoch: Epoch) -> None:
    """A learned sigma starts from the first reading. The first open group that is heard is the main one."""
    main = 0
    for i in range(epoch.count):
        reading = epoch.readings[i]
        if reading.group < 0 or reading.variance == math.inf:
            continue
        group, usage = model.groups[reading.group], noise.usage[reading.group]
        if group.open and (main == 0 or reading.group < main - 1):
            main = 1 + reading.group
        own = len(batch.sigma) > 0 and not math.isnan(batch.sigma[batch.bounds[k] + i])
        if group.learned and usage.heard == 0 and math.isnan(usage.reference):
            values = noise.values[1 + reading.group]
            if own:
                usage.reference = values[SIGMA] = math.sqrt(reading.variance)
            elif reading.geometry == LENGTH and group.lengthens:
                values[SIGMA] = max(values[SIGMA], CAUTION * abs(reading.value))
    if main and not noise.contest.main:
        noise.contest.main, noise.values[main, LASTING] = main, noise.values[main, SIGMA]


@inline
def _set_factors(model: NoiseModel, noise: Noise, dt: float, room: Room) -> None:
    """The step's factors. A slot that has changed hands decays to its prior, and leaves the hidden errors."""
    factors = room.step.factors
    copy_vector(noise.values[0], factors, FACTORS)
    room.step.cached = math.nan
    for g in range(len(model.groups)):
        group = model.groups[g]
        for j in range(group.first, group.first + group.count):
            if not group.open or noise.contest.main == 1 + g or not noise.contest.main:
                rate = 1.0 / noise.values[1 + g, TAU]
                if dt > 0.0:
                    rate = CLEARED / dt if noise.taken[j] else min(rate, CLEARED / dt)
                factors[FACTORS + model.pool + j] = rate
    for j in range(len(noise.slots)):
        for i in range(len(noise.sensitivity) if noise.taken[j] else 0):
            noise.sensitivity[i, j] = 0.0


@routine
def weigh(
    model: NoiseModel,
    noise: Noise,
    batch: Observations,
    k: int,
    dt: float,
    having: int,
    state: Gaussian,
    epoch: Epoch,
    room: Room,
) -> None:
    """Give epoch k's readings their variances and their lasting errors, for a state that is dt seconds before it."""
    placed, progress = having != NO_STATE, noise.progress
    if having != PREDICTED:
        noise.dt = dt if dt > 0.0 else 0.0
    if model.learns:
        _first_hearing(model, noise, batch, k, epoch)
    if placed:
        locate(room.site, state.x)
    take_notes(model, noise, batch, k, dt, room.site, placed, epoch)
    _set_factors(model, noise, dt, room)
    for i in range(epoch.count):
        reading, note, mean, variance = epoch.readings[i], noise.notes[i], 0.0, 1.0
        if reading.group < 0 or reading.variance == math.inf:
            continue
        values = noise.values[1 + reading.group]
        if values[LASTING] > 0.0 or values[MEDIAN] > 0.0:
            if note.state >= 0 and placed:
                decay = math.exp(-dt * room.step.factors[FACTORS + note.state]) if dt > 0.0 else 1.0
                mean = decay * state.x[note.state]
                variance -= decay * decay * (1.0 - noise.slots[note.state - model.pool].variance)
            reading.constant, reading.slope, rest = linearised(
                values, model.groups[reading.group].jitter, note, mean, variance
            )
            reading.lasting = note.state
            reading.variance += rest
        if noise.contest.main == 1 + reading.group and reading.geometry == LENGTH:
            if progress.scale:
                reading.scale = model.calibration + SCALE
            if progress.offset:
                reading.offset = model.calibration + OFFSET
