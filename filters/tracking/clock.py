"""Steps of a receiver's clock, which lengthen every pseudorange of an epoch alike."""

from __future__ import annotations

import math

from navfilter.filters.epoch.readings import observe
from navfilter.filters.native import Vector, kernel, local, routine
from navfilter.filters.records import CLOCK_STEP
from navfilter.filters.site import locate
from navfilter.filters.tracking.doubt import note
from navfilter.filters.tracking.jumps import widen_state
from navfilter.filters.tracking.track import Program, TrackState

CERTAIN = 10.0  # sigmas. Real clocks and reflections have long tails, and a real step is thousands


@kernel
def _median(values: Vector, count: int) -> float:
    for i in range(1, count):
        while i > 0 and values[i] < values[i - 1]:
            values[i], values[i - 1] = values[i - 1], values[i]
            i -= 1
    return float(0.5 * (values[(count - 1) // 2] + values[count // 2]))


@routine
def check_clock(program: Program, track: TrackState) -> None:
    """Before the update: is the median innovation too large for the prediction, and for the scatter about it?

    Then the clock is moved by that median, and left to be estimated afresh.
    """
    system, state, epoch, room, clock = program.system, track.state, track.epoch, track.room, program.clock
    misfits, count, noise, h = local(), 0, 0.0, room.scalar.h
    locate(room.site, state.x)
    for i in range(epoch.count):
        misfit = observe(system.sensors, room.site, epoch, i, state.x, h)
        if h[clock] == 1.0 and epoch.readings[i].variance < math.inf and not math.isnan(misfit):
            misfits[count], count, noise = misfit, count + 1, noise + epoch.readings[i].variance
    if count < 2 or state.standing.rank < state.n:
        return
    size = _median(misfits, count)
    for i in range(count):
        misfits[i] = abs(misfits[i] - size)
    variance = noise / count
    if size * size < CERTAIN * CERTAIN * max(variance, (1.4826 * _median(misfits, count)) ** 2):
        return
    P = track.doubt.P
    system.form.covariance(state, P, room.form)
    for i in range(room.site.axes):
        variance += P[i, i]
    if size * size > CERTAIN * CERTAIN * (variance + P[clock, clock]):
        if track.doubt.contest.alive:
            widen_state(system, track.doubt.rival, clock, size, size * size, track.doubt.findings, room)
        widen_state(system, state, clock, size, size * size, track.findings, room)
        note(track.doubt, track.findings, track.k, CLOCK_STEP, size, 0.0, 0.0)
