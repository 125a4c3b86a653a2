"""Errors that the data cannot show: a constant of each source, one that all lengths share, and a scale.

The filter does not weigh them. It carries the sensitivity S of its state to them, and reports the consider
covariance P + S S' (Bierman VIII). With e the errors of the readings for a unit of each,

    S <- F S at a time step,    S <- S + K (e - H S) at an update.
"""

from __future__ import annotations

import math

from navfilter.filters.epoch.readings import Epoch, Observations, inputs_of, observe
from navfilter.filters.epoch.system import Findings, Room, System
from navfilter.filters.forms.base import Gaussian
from navfilter.filters.motion.step import FACTORS, compute_step
from navfilter.filters.native import inline, local, routine
from navfilter.filters.noise.errors import growth
from navfilter.filters.noise.structs import HIDDEN, HIDDEN_SCALE, Noise, NoiseModel
from navfilter.filters.records import ARRIVAL, COORDINATE, FRESH, LENGTH, REJECTED
from navfilter.filters.rows import add_scaled, clear, copy_vector, dot
from navfilter.filters.site import locate


@inline
def _predict(
    model: NoiseModel, noise: Noise, system: System, batch: Observations, k: int, room: Room
) -> None:
    S, step, columns, moved = noise.sensitivity, noise.step, len(noise.sensitivity[0]), noise.bench.A
    copy_vector(room.step.factors, step.factors, FACTORS)
    step.cached = math.nan
    compute_step(system.dynamics, room.site, noise.last, noise.dt, inputs_of(batch, k), step)
    for i in range(step.moving):
        clear(moved[i], columns)
        for j in range(step.moving):
            if step.F[i, j] != 0.0:
                add_scaled(moved[i], step.F[i, j], S[j], columns)
    for i in range(system.n):
        if i < step.moving:
            copy_vector(moved[i], S[i], columns)
        else:
            decay = step.decay[i] if i < step.n else math.exp(-noise.dt * room.step.factors[FACTORS + i])
            for c in range(columns if i < step.n or i >= model.pool else 0):
                S[i, c] *= decay


@inline
def _update(
    model: NoiseModel,
    noise: Noise,
    system: System,
    state: Gaussian,
    epoch: Epoch,
    findings: Findings,
    room: Room,
) -> None:
    S, n, columns, h, left = noise.sensitivity, system.n, len(noise.sensitivity[0]), local(), noise.bench.B
    for i in range(epoch.count):
        reading, note = epoch.readings[i], noise.notes[i]
        if findings.results[i].status >= REJECTED:
            continue
        clear(left[i], columns)
        if reading.group >= 0:
            values, shared = noise.values[1 + reading.group], len(noise.slots) + 2 * reading.group
            size = values[HIDDEN] * growth(values, note)
            if note.state >= 0:
                left[i, note.state - model.pool] = size
            if reading.geometry == LENGTH or reading.geometry == ARRIVAL:
                left[i, shared] = size
            if reading.geometry == LENGTH and reading.sighted:
                left[i, shared + 1] = values[HIDDEN_SCALE] * note.length
        observe(system.sensors, room.site, epoch, i, state.x, room.scalar.h)
        copy_vector(room.scalar.h, h, n)
        for j in range(n):
            if h[j] != 0.0:
                add_scaled(left[i], -h[j], S[j], columns)
    for i in range(epoch.count):
        for j in range(n if findings.results[i].status < REJECTED else 0):
            if findings.gains[i, j] != 0.0:
                add_scaled(S[j], findings.gains[i, j], left[i], columns)


@inline
def _keep_fix_errors(noise: Noise, epoch: Epoch, findings: Findings, room: Room) -> None:
    """A track that follows fixes has at least their hidden error.

    When a fix's own sigma changes, the filter seems to see that error, and S falls. But it is then another error.
    """
    for i in range(epoch.count):
        if epoch.readings[i].sighted:
            return
    for i in range(epoch.count):
        reading = epoch.readings[i]
        if reading.geometry == COORDINATE and reading.group >= 0 and findings.results[i].status < REJECTED:
            values, axis = noise.values[1 + reading.group], reading.axis
            size = values[HIDDEN] * growth(values, noise.notes[i])
            room.hidden[axis, axis] = max(room.hidden[axis, axis], size * size)


@routine
def carry(
    model: NoiseModel,
    noise: Noise,
    system: System,
    batch: Observations,
    k: int,
    state: Gaussian,
    epoch: Epoch,
    findings: Findings,
    room: Room,
) -> None:
    """Follow epoch k, whose covariance is in room.P, and write S S' over the shown states to room.hidden."""
    S, shown, columns, sized = noise.sensitivity, system.shown, len(noise.sensitivity[0]), False
    for j in range(len(noise.slots)):
        noise.slots[j].variance = min(room.P[model.pool + j, model.pool + j], 1.0)
    for g in range(len(model.groups)):
        sized |= noise.values[1 + g, HIDDEN] > 0.0 or noise.values[1 + g, HIDDEN_SCALE] > 0.0
    if findings.outcome.marks & FRESH or not sized or not abs(dot(S[0], S[0], columns)) < 1e200:
        for i in range(system.n):
            clear(S[i], columns)
    elif noise.dt > 0.0:
        _predict(model, noise, system, batch, k, room)
    locate(room.site, state.x)
    if sized:
        _update(model, noise, system, state, epoch, findings, room)
    for i in range(shown):
        for j in range(i + 1):
            room.hidden[i, j] = room.hidden[j, i] = dot(S[i], S[j], columns) if sized else 0.0
    if sized:
        _keep_fix_errors(noise, epoch, findings, room)
    copy_vector(state.x, noise.last, shown)
