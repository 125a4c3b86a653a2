"""The likelihood of a candidate and its derivatives, from small filters that run side by side.

Lane 0 has the candidate's values, and each further lane has one of them a little larger. All are linearised on the
track of the real filter, the guide, so they cannot get lost and their differences are smooth. An innovation v with
the variance S, and d = v^2 / S, has the density

    (1 - GROSS) normal(v; S) + GROSS Cauchy(v; WIDE sqrt(S)).

The expected information of a reading is dv dv' / S + dlogS dlogS' / 2.
"""

from __future__ import annotations

import math

from navfilter.filters.epoch.readings import Epoch, observe
from navfilter.filters.epoch.sweep import whiten
from navfilter.filters.epoch.system import Room, System
from navfilter.filters.motion.step import FACTORS, Step, compute_step
from navfilter.filters.native import Matrix, Vector, inline, kernel, local
from navfilter.filters.noise.errors import linearised
from navfilter.filters.noise.structs import (
    LASTING,
    MEDIAN,
    OFFSET,
    SCALE,
    SIGMA,
    TAU,
    Candidate,
    Noise,
    NoiseModel,
)
from navfilter.filters.records import LENGTH
from navfilter.filters.rows import add_scaled, clear, copy_vector, dot
from navfilter.filters.site import locate

NUDGE = 1e-4  # of a parameter's logarithm
GROSS = 0.003  # a larger share would let a fit ignore what the filter must follow
WIDE = 3.0
DOUBT = 9.0  # the factor on the guide's covariance, for lanes that start from it
STEEPEST = 30.0  # a derivative of one reading beyond this is lost precision, or a discontinuity


@inline
def packed(i: int, j: int) -> int:
    """Where entry (i, j) of a lower triangle lies, for j <= i."""
    return (i * (i + 1) >> 1) + j


@inline
def size_of(model: NoiseModel, noise: Noise, candidate: Candidate) -> int:
    """How many of the first states a candidate's lanes carry now."""
    return min(len(candidate.x[0]), model.pool + noise.progress.filled)


@inline
def estimates(noise: Noise, candidate: Candidate, which: int) -> bool:
    """Whether a candidate has the state for SCALE or for OFFSET."""
    return bool(candidate.standing.tests == which or (noise.contest.offset if which else noise.contest.scale))


@kernel
def restart(model: NoiseModel, candidate: Candidate, shown: int, moving: int, guide: Matrix) -> None:
    """Begin the lanes again at the guide, which has this covariance. A constant that is being tested is kept."""
    for lane in range(len(candidate.x)):
        x, P = candidate.x[lane], candidate.P[lane]
        for i in range(len(x)):
            kept = candidate.standing.primed and shown <= i < model.pool
            variance = P[packed(i, i)] if kept else model.priors[i - shown] if i >= shown else 0.0
            for j in range(i + 1):
                P[packed(i, j)] = guide[i, j] * (DOUBT if i < moving else 1.0) if i < shown else 0.0
            if i >= shown:
                P[packed(i, i)] = variance
            if not kept:
                x[i] = 0.0
    candidate.standing.primed = 1


@kernel
def _predict(step: Step, decay: Vector, size: int, point: Vector, x: Vector, P: Vector, A: Matrix) -> None:
    """x <- F x + f(guide) - point and P <- F P F' + Q. `decay` is that of the states that are not moving."""
    moving, F, row = step.moving, step.F, local()
    copy_vector(x, row, moving)
    for i in range(moving):
        x[i] = dot(F[i], row, moving) + (step.ahead[i] - point[i])
        clear(A[i], moving)
        for c in range(moving):
            for j in range(moving if F[i, c] != 0.0 else 0):
                A[i, j] += F[i, c] * P[packed(max(c, j), min(c, j))]
    for i in range(moving):
        for j in range(i + 1):
            P[packed(i, j)] = dot(A[i], F[j], moving)
    for c in range(step.noises):
        for i in range(moving):
            for j in range(i + 1 if step.G[c, i] != 0.0 else 0):
                P[packed(i, j)] += step.G[c, i] * step.G[c, j]
    for i in range(moving, size):
        first, m = packed(i, 0), decay[i]
        for j in range(moving):
            row[j] = m * P[first + j]
        for j in range(moving):
            P[first + j] = dot(F[j], row, moving)
        for j in range(moving, i + 1):
            P[first + j] *= m * decay[j]
        P[first + i] += step.drive[i] if i < step.n else 1.0 - m * m
        x[i] = m * x[i] + (step.ahead[i] - point[i] if i < step.n else 0.0)


@kernel
def _decays(model: NoiseModel, noise: Noise, values: Matrix, size: int, decay: Vector) -> None:
    for i in range(noise.step.moving, size):
        decay[i] = noise.step.decay[i] if i < noise.step.n else 1.0
    for g in range(len(model.groups) if noise.dt > 0.0 else 0):
        group = model.groups[g]
        if group.count and (not group.open or noise.contest.main == 1 + g):
            kept = math.exp(-noise.dt / values[1 + g, TAU])
            for j in range(group.first, min(group.first + group.count, size - model.pool)):
                decay[model.pool + j] = 0.0 if noise.taken[j] else kept


@kernel
def linearise(
    noise: Noise, system: System, epoch: Epoch, guide: Vector, correction: Vector, room: Room
) -> None:
    """Each reading's misfit and row, without the errors that the lanes have their own states for.

    The guide's state after an epoch that does not fix the position follows that epoch's noise, which would flatter
    the likelihood. So such an epoch is linearised at the guide's prediction.
    """
    bench, sweep = noise.bench, room.sweep
    for i in range(noise.step.n):
        bench.point[i] = guide[i] if epoch.count > room.site.axes else guide[i] - correction[i]
    locate(room.site, bench.point)
    for i in range(epoch.count):
        reading, note = epoch.readings[i], noise.notes[i]
        note.misfit = (
            observe(system.sensors, room.site, epoch, i, bench.point, bench.base[i]) + reading.constant
        )
        if reading.variance == math.inf:
            note.misfit = math.nan
    for i in range(epoch.count if epoch.width > 0 else 0):
        row = sweep.rows[i]
        row.entry, row.pivot = i, min(noise.notes[i].white ** 2, 1e200)
        whiten(epoch, sweep, i, room.scalar.h)


@inline
def _rows(
    model: NoiseModel, noise: Noise, candidate: Candidate, lane: int, size: int, epoch: Epoch, room: Room
) -> None:
    """The lane's own rows y = H x + noise of variance r."""
    bench, x, P, shown = noise.bench, candidate.x[lane], candidate.P[lane], noise.step.n
    for i in range(epoch.count):
        reading, note, h = epoch.readings[i], noise.notes[i], bench.H[i]
        y, r, rest = note.misfit, note.white * note.white, 0.0
        for j in range(size):
            h[j] = bench.base[i, j] if j < shown else 0.0
        if reading.group >= 0:
            row = 1 + reading.group
            values = candidate.values[row]
            r *= (values[SIGMA] / noise.values[row, SIGMA]) ** 2
            if values[LASTING] > 0.0 or values[MEDIAN] > 0.0:
                u = note.state
                mean, variance = (x[u], P[packed(u, u)]) if u >= 0 else (0.0, 1.0)
                constant, slope, rest = linearised(
                    values, model.groups[reading.group].jitter, note, mean, variance
                )
                y -= constant
                if u >= 0:
                    h[u] = slope
            if row == noise.contest.main and model.calibration >= 0 and reading.geometry == LENGTH:
                if estimates(noise, candidate, SCALE):
                    for j in range(room.site.axes):
                        h[j] *= 1.0 + x[model.calibration + SCALE]
                    h[model.calibration + SCALE] = reading.value - note.misfit
                if estimates(noise, candidate, OFFSET):
                    h[model.calibration + OFFSET] = 1.0
        if epoch.width > 0:
            r *= room.sweep.rows[i].pivot / note.white**2
        bench.y[i], bench.r[i] = y, r + rest
    for i in range(epoch.count - 1 if epoch.width > 0 else 0, 0, -1):
        for c in range(i):
            if room.sweep.L[i, c] != 0.0:
                add_scaled(bench.H[i], room.sweep.L[i, c], bench.H[c], size)
                bench.y[i] += room.sweep.L[i, c] * bench.y[c]


@inline
def _mixture(d: float) -> tuple[float, float]:
    """The two terms of the density of an innovation, times sqrt(S)."""
    return (
        (1.0 - GROSS) * math.exp(-0.5 * d) / math.sqrt(2.0 * math.pi),
        GROSS / (math.pi * WIDE * (1.0 + d / WIDE**2)),
    )


@kernel
def _update(noise: Noise, candidate: Candidate, lane: int, size: int, count: int, spent: int) -> None:
    """Absorb the rows, each as far as it is likely to be no outlier. Nothing can test the row `spent`."""
    bench, x, P, Ph = noise.bench, candidate.x[lane], candidate.P[lane], local()
    for i in range(count):
        h, v, S = bench.H[i], bench.y[i], bench.r[i]
        bench.innovations[lane, i] = math.nan
        if math.isnan(v):
            continue
        clear(Ph, size)
        for c in range(size):
            if h[c] != 0.0:
                first, slope = packed(c, 0), h[c]
                v -= slope * x[c]
                for j in range(c):
                    Ph[j] += slope * P[first + j]
                for j in range(c, size):
                    Ph[j] += slope * P[first + c]
                    first += j + 1
        S += dot(h, Ph, size)
        bench.innovations[lane, i], bench.variances[lane, i] = v, S
        d, trust = v * v / S, bench.trust[i]
        if lane == 0:
            normal, gross = _mixture(d)
            fine, wide = normal / (normal + gross), 1.0 / (WIDE**2 + d)
            trust.d, trust.weight = d, fine + (1.0 - fine) * wide
            trust.slope = (1.0 - fine) * (fine * (wide - 0.5) * (1.0 - wide) - wide * wide)
        weight, first = (trust.weight + trust.slope * (d - trust.d) if i != spent else 1.0) / S, 0
        for c in range(size):
            gain = weight * Ph[c]
            x[c] += gain * v
            for j in range(c + 1):
                P[first + j] -= gain * Ph[j]
            first += c + 1


@kernel
def _add_scores(noise: Noise, candidate: Candidate, count: int, spent: int) -> float:
    """Add the epoch to the candidate's sums. Returns its log-likelihood, or NaN if the lanes have broken down."""
    bench, standing, total, dv, dS = noise.bench, candidate.standing, 0.0, local(), local()
    for i in range(count):
        if i == spent or (math.isnan(bench.y[i]) and math.isnan(noise.notes[i].misfit)):
            continue
        v, S = bench.innovations[0, i], bench.variances[0, i]
        d = v * v / S
        if not (0.0 < S < 1e250 and d < 1e250):
            return math.nan
        normal, gross = _mixture(d)
        root, pull = math.sqrt(S), (normal + 2.0 * gross / (WIDE**2 + d)) / (normal + gross)
        total += math.log((normal + gross) / root)
        standing.seen += 1
        standing.strays += gross / (normal + gross)
        standing.level += math.log(min(max(d, 1e-8), 1e8))
        standing.alarm += (min(d, 9.0) - standing.alarm) / 16.0
        for p in range(standing.count):
            dv[p] = (bench.innovations[1 + p, i] - v) / (NUDGE * root)
            dS[p] = (bench.variances[1 + p, i] / S - 1.0) / NUDGE
            if not (abs(dv[p]) < STEEPEST and abs(dS[p]) < STEEPEST):
                dv[p] = dS[p] = 0.0
            candidate.score[p] += 0.5 * (pull * d - 1.0) * dS[p] - pull * v / root * dv[p]
            for c in range(p + 1):
                candidate.information[p, c] += dv[p] * dv[c] + 0.5 * dS[p] * dS[c]
    return total


@kernel
def run_lanes(
    model: NoiseModel,
    noise: Noise,
    candidate: Candidate,
    system: System,
    inputs: Vector,
    epoch: Epoch,
    guide: Vector,
    room: Room,
) -> float:
    """One epoch of a candidate, from the guide's state noise.last to its state `guide`. Returns `_add_scores`."""
    step, bench, decay, values = noise.step, noise.bench, local(), candidate.values
    size, moved = size_of(model, noise, candidate), True
    spent = -1  # the first of the readings that share an unknown offset only sets it
    for i in range(epoch.count - 1 if system.nuisance else -1, -1, -1):
        if bench.base[i, system.nuisance] != 0.0 and not math.isnan(noise.notes[i].misfit):
            spent = i
    for lane in range(1 + candidate.standing.count):
        parameter = candidate.parameters[max(lane - 1, 0)]
        kept = values[parameter.row, parameter.column]
        if lane:
            values[parameter.row, parameter.column] = kept * (1.0 + NUDGE)
        x = candidate.x[lane]
        if noise.dt > 0.0:
            if moved or parameter.row == 0:
                copy_vector(values[0], step.factors, FACTORS)
                step.cached, moved = math.nan, lane > 0 and parameter.row == 0
                compute_step(system.dynamics, room.site, noise.last, noise.dt, inputs, step)
            _decays(model, noise, values, size, decay)
            _predict(step, decay, size, bench.point, x, candidate.P[lane], bench.A)
        else:
            for i in range(step.n):
                x[i] += noise.last[i] - bench.point[i]
        _rows(model, noise, candidate, lane, size, epoch, room)
        _update(noise, candidate, lane, size, epoch.count, spent)
        for i in range(step.n):
            x[i] += bench.point[i] - guide[i]
        values[parameter.row, parameter.column] = kept
    return _add_scores(noise, candidate, epoch.count, spent)
