"""The two-filter smoother, with the backward filter in square-root information form.

The backward filter holds what the later observations say about an epoch's state, as equations B dx = z about the
filtered state. A step back puts dx_new = F dx + G' w into them and eliminates w. The smoothed estimate is the
filtered one, updated by these equations.

Nothing is ever multiplied by the inverse of F. The other smoothers do that in effect wherever there is no process
noise, and so turn their rounding into a wrong start for any mode that decays.
"""

from __future__ import annotations

import math

from navfilter.filters.epoch.readings import Observations
from navfilter.filters.epoch.system import Findings, Room, System
from navfilter.filters.forms import elimination
from navfilter.filters.forms.base import Gaussian
from navfilter.filters.forms.ud import bierman
from navfilter.filters.native import Matrix, Vector, kernel, local, routine
from navfilter.filters.records import REJECTED, ROOTED, UNDETERMINED
from navfilter.filters.rows import add_scaled, clear, copy_vector, dot
from navfilter.filters.smoothing.information import add_equation, fewest_noises, pull_back
from navfilter.filters.smoothing.trace import Smoothed, Trace, has_jump, write_row


@routine
def record_epoch(
    system: System,
    state: Gaussian,
    findings: Findings,
    P: Matrix,
    batch: Observations,
    k: int,
    trace: Trace,
    room: Room,
) -> None:
    """`trace.record_epoch`, and the epoch's observations as at most n equations about the filtered state.

    They are kept only if the update in room.sweep is all that changed the predicted state.
    """
    row = write_row(system, state, findings, P, batch, k, trace, room)
    n, sweep, entry, h, m = system.n, room.sweep, trace.entries[row], local(), 0
    entry.informed, correlated = 0, len(batch.band) > 0 and len(batch.band[0]) > 0
    for i in range(n):
        clear(trace.R[row, i], n)
        trace.z[row, i] = 0.0
        if findings.shift[i] != 0.0:
            return
    for i in range(entry.count):
        result, own = findings.results[i], sweep.rows[m]
        if result.status < REJECTED:
            if not (own.entry == i and own.alpha == result.alpha and own.misfit == result.innovation):
                return
            clear(h, n + 1)
            for c in range(0 if correlated else m, m + 1):
                weight = (sweep.L[m, c] if correlated else 1.0) / math.sqrt(own.pivot)
                add_scaled(h, weight, sweep.H[c], n)
                h[n] += weight * (sweep.rows[c].misfit - dot(sweep.H[c], findings.correction, n))
            add_equation(trace.R[row], trace.z[row], n, h, h[n])
            m += 1
    entry.informed = 1


@kernel
def _follow(U: Matrix, p: int, n: int, vector: Vector) -> None:
    """Set the first p states of a vector to their regression on the others, under the factor U."""
    rest = local()
    copy_vector(vector, rest, n)
    clear(rest, p)
    for j in range(n - 1, p - 1, -1):
        add_scaled(rest, -rest[j], U[j], j)
    for i in range(p):
        vector[i] = -rest[i]


@kernel
def _combine(U: Matrix, d: Vector, p: int, smoothed: Smoothed) -> None:
    """Update the filtered factors of states 0..p-1 by the backward equations.

    The other states are constant biases, whose smoothed values are already known. They enter through the
    sensitivity of the first states to them (Bierman X.3), so they may be undetermined in the filter.
    """
    n, factors, change, gain = len(d), smoothed.factors, smoothed.change, local()
    for j in range(n):
        if j < p:
            copy_vector(U[j], factors.U[j], n)
            factors.d[j] = d[j]
        else:
            _follow(U, p, n, factors.U[j])
    _follow(U, p, n, change)
    for i in range(p):  # the later equations concern the biases alone
        h = smoothed.B[i]
        bierman(factors.U, factors.d, p, h, 1.0, gain)
        add_scaled(change, smoothed.z[i] - dot(h, change, n), gain, p)
        for j in range(p, n):
            add_scaled(factors.U[j], -dot(h, factors.U[j], j + 1), gain, p)


@routine
def step_back(trace: Trace, row: int, later: int, constants: int, room: Room) -> None:
    """Carry the backward equations from the row `later` to this one, along room.step.

    Unless the row is ROOTED, this also writes its smoothed change and factors.
    """
    smoothed, step, scratch, h, marks = (
        trace.smoothed,
        room.step,
        room.form,
        local(),
        trace.entries[row].marks,
    )
    n, B, z = step.n, smoothed.B, smoothed.z
    for i in range(n):
        copy_vector(trace.R[later, i], h, n)
        add_equation(B, z, n, h, trace.z[later, i])
    for i in range(n):
        z[i] += dot(B[i], trace.change[later], n)
    if step.dt != 0.0 or has_jump(trace, later):
        least = elimination.LEAST_VARIANCE if elimination.near_overflow(B, 0, n) else 0.0
        for i in range(n):
            h[i] = trace.jump[later, i] + (least if i < step.moving else 0.0)
        p = fewest_noises(step, h, scratch)
        elimination.stack(B, z, n, p, scratch.W)
        for c in range(p):
            h[c] = c
        pull_back(step, p, h, scratch)
        elimination.keep_root(scratch.W, p, n, B, z)
    if not marks & ROOTED:
        add_scaled(smoothed.change, 1.0, trace.change[later], n)
        _combine(trace.S[row], trace.s[row], constants if marks & UNDETERMINED else n, smoothed)
