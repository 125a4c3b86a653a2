"""The backward pass over a trace.

A FRESH epoch, such as a fix, breaks the run into stretches. Each is smoothed by itself. The epochs before a
fix that had no estimate, were lost, or that it overrules, are predicted backwards from it.

The two-filter smoother serves for as long as the rows are informed. Otherwise each row is smoothed from the next,
by `rts.py` or, if it is ROOTED, by `information.py`.
"""

from __future__ import annotations

import math

from navfilter.filters.epoch.navigation import no_navigation
from navfilter.filters.epoch.system import Outputs, Room, System, no_estimate
from navfilter.filters.factors import expand
from navfilter.filters.motion.step import compute_step, elapsed, stand_still
from navfilter.filters.native import Vector, inline, kernel, routine
from navfilter.filters.records import COASTING, FRESH, LOST, ROOTED, STARTING, TRACKING, UNDETERMINED
from navfilter.filters.rows import add_scaled, clear, copy_matrix, copy_vector
from navfilter.filters.site import locate
from navfilter.filters.smoothing import rts
from navfilter.filters.smoothing.information import EQUATIONS, FACTORS, NOTHING, ROOT
from navfilter.filters.smoothing.trace import Smoother, Trace, has_jump


@inline
def _transition(system: System, x: Vector, dt: float, trace: Trace, later: int, room: Room) -> None:
    room.step.dt = dt
    if len(trace.factors) > 0:
        copy_vector(trace.factors[later], room.step.factors, len(room.step.factors))
        room.step.cached = math.nan
    if dt != 0.0:
        compute_step(system.dynamics, room.site, x, dt, trace.inputs[later], room.step)
    elif has_jump(trace, later):
        stand_still(room.step)


@inline
def _write(
    trace: Trace, row: int, end: int, rooted: bool, found: bool, shown: int, k: int, out: Outputs, room: Room
) -> None:
    """The smoothed estimate of a row, whose stretch ends at the row `end`, as estimate k.

    An epoch that was starting, or lost and `found` again, is vouched for once its motion is determined.
    """
    smoothed, entry, outcome, motion = trace.smoothed, trace.entries[row], out.outcomes[k], room.step.motion
    P = room.P if len(trace.hidden) > 0 else out.covariances[k]
    n, known = len(smoothed.x), True
    copy_vector(smoothed.x, out.states[k], shown)
    if rooted:
        copy_matrix(smoothed.P, P, n)
    else:
        expand(smoothed.factors.U, smoothed.factors.d, smoothed.root.n, P)
        for i in range(n if trace.entries[end].marks & UNDETERMINED else 0):
            if trace.variances[end, i] == math.inf:
                P[i, i] = math.inf
    # Hidden errors move the smoother as they do the filter.
    for i in range(shown if len(trace.hidden) > 0 else 0):
        for j in range(shown):
            out.covariances[k, i, j] = (
                P[i, j] + trace.hidden[end if math.isnan(trace.x[row, 0]) else row, i, j]
            )
    if entry.status == STARTING or (entry.status == LOST and found):
        for i in range(motion):
            known &= P[i, i] < math.inf
        if known:
            outcome.status = TRACKING if entry.count > 0 else COASTING
            outcome.marks |= UNDETERMINED  # its correction and gain are still undefined


@kernel
def _navigate(system: System, trace: Trace, first: int, stop: int, out: Outputs, room: Room) -> None:
    odometer = trace.smoothed.odometer
    odometer.x = math.nan
    for k in range(first, stop):
        if out.outcomes[k].status == STARTING:
            no_navigation(out.navigation[k])
        else:
            locate(room.site, out.states[k])
            system.navigate(
                room.site, system.order, odometer, out.states[k], out.covariances[k], out.navigation[k]
            )


@inline
def _backward(
    system: System, smoother: Smoother, trace: Trace, lagged: int, out: Outputs, room: Room
) -> None:
    n, smoothed, rows = system.n, trace.smoothed, len(trace.entries)
    carried = broken = was_rooted = found = informed = False
    row = later = end = (trace.written.epochs - 1) % rows  # `end` is the newest row of this stretch
    overruled = rows  # the oldest epoch that the stretch's fix explains
    for k in range(rows - 1, -1, -1):
        entry = trace.entries[row]
        rooted, empty = entry.marks & ROOTED != 0, math.isnan(trace.x[row, 0])
        dt = elapsed(system.dynamics, entry.t, trace.entries[later].t) if carried else 0.0
        filling = carried and broken and (empty or entry.status == LOST or k >= overruled)
        if filling and system.order > 0 and not trace.entries[end].marks & UNDETERMINED:
            if not trace.entries[later].marks & FRESH:
                rts.undo_jumps(trace.jump[later], trace.jump_mean[later], smoothed)
            _transition(system, smoothed.x, -dt, trace, later, room)
            if dt != 0.0:
                rts.predict_back(room.step, smoothed, room.form)
            rooted = False
        elif empty:
            carried = False
        else:
            linked = carried and not broken
            informed = informed and trace.entries[later].informed != 0 if linked else len(trace.R) > 0
            if linked:
                _transition(system, trace.x[row], dt, trace, later, room)
            else:
                end, smoothed.root.standing.rank = row, 0 if entry.marks & UNDETERMINED else n
                for i in range(n if informed else 0):
                    clear(smoothed.B[i], n)
                    smoothed.z[i] = 0.0
            if linked and informed:
                smoother.two_filter(trace, row, later, smoother.constants, room)
            if rooted:
                known = (EQUATIONS if informed else ROOT if was_rooted else FACTORS) if linked else NOTHING
                smoother.root_step(trace, row, later, known, smoothed.root.standing.rank < n, room)
            elif linked and not informed:
                add_scaled(smoothed.change, 1.0, trace.change[later], n)
                if dt != 0.0 or has_jump(trace, later):
                    rts.step_back(
                        trace.S[row], trace.s[row], room.step, trace.jump[later], smoothed, room.form
                    )
            elif not linked:
                copy_matrix(trace.S[row], smoothed.factors.U, n)
                copy_vector(trace.s[row], smoothed.factors.d, n)
                clear(smoothed.change, n)
            for i in range(n):
                smoothed.x[i] = trace.x[row, i] + smoothed.change[i]
            overruled = k - entry.back
            carried, broken, was_rooted = True, entry.marks & FRESH != 0, rooted
        if lagged < 0 or k == 0:
            if carried:
                _write(trace, row, end, rooted, found and lagged < 0, system.shown, max(lagged, k), out, room)
            else:
                no_estimate(system.shown, max(lagged, k), out)
        found |= entry.status != LOST
        later, row = row, row - 1 if row else rows - 1


@routine
def smooth(system: System, smoother: Smoother, trace: Trace, lagged: int, out: Outputs, room: Room) -> None:
    """Smooth a full trace. With `lagged` -1, every row's estimate replaces the filtered one in `out`.

    Otherwise that of the oldest row is written as estimate `lagged`, with a `seq` of 0 until the ring is full.
    """
    rows = len(trace.entries)
    if lagged >= 0:
        oldest, outcome = trace.entries[trace.written.epochs % rows], out.outcomes[lagged]
        full = trace.written.epochs >= rows
        out.t[lagged], out.seq[lagged] = oldest.t if full else math.nan, oldest.seq if full else 0
        outcome.status, outcome.marks = oldest.status if full else STARTING, oldest.marks if full else 0
        trace.smoothed.odometer.run = 0.0
        if not full:
            no_estimate(system.shown, lagged, out)
            no_navigation(out.navigation[lagged])
            return
    _backward(system, smoother, trace, lagged, out, room)
    if system.order > 0:
        _navigate(system, trace, max(lagged, 0), rows if lagged < 0 else lagged + 1, out, room)
