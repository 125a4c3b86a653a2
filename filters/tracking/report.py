"""The end of an epoch: the track's status, and its row of the estimates."""

from __future__ import annotations

import math

from navfilter.filters.epoch.navigation import no_navigation
from navfilter.filters.epoch.system import Outputs, System, no_estimate
from navfilter.filters.native import Matrix, inline
from navfilter.filters.records import (
    COASTING,
    LOST,
    STARTING,
    TRACKING,
    UNDETERMINED,
)
from navfilter.filters.rows import copy_matrix, copy_vector
from navfilter.filters.tracking import phases
from navfilter.filters.tracking.track import TrackState


@inline
def _status(system: System, track: TrackState, used: bool, P: Matrix) -> int:
    """The status of a track that has a state, whose covariance is P; or -1 if it has overflowed."""
    now, x, known = track.now, track.state.x, True
    for i in range(system.n):
        if not (abs(P[i, i]) < 1e280 and abs(x[i]) < 1e140):
            if not (track.findings.outcome.marks & UNDETERMINED and P[i, i] == math.inf):
                return -1
            known &= i >= track.room.step.motion
    if not known:
        return STARTING
    if used:
        if track.head.t != now.t_used:
            now.pace, now.t_used = track.head.t - now.t_used, track.head.t
        spread = 0.0
        for i in range(track.room.site.axes):
            spread += P[i, i]
        now.spread = spread
    return LOST if phases.is_lost(now) else TRACKING if used else COASTING


@inline
def report(system: System, track: TrackState, used: bool, first: int, out: Outputs) -> int:
    """Write the epoch's estimate, with its observations' results from row `first`. Returns `_status`."""
    n, k, findings, room = system.shown, track.k, track.findings, track.room
    outcome, P, status = findings.outcome, out.covariances[k], STARTING
    seeking = track.now.phase == phases.SEEKING
    if seeking:
        no_estimate(n, k, out)
    else:
        copy_vector(track.state.x, out.states[k], n)
        if len(room.hidden) > 0:
            for i in range(n):
                for j in range(n):
                    P[i, j] = room.P[i, j] + room.hidden[i, j]
        elif track.doubt.covered:
            copy_matrix(track.doubt.P, P, n)
        else:
            outcome.marks |= system.form.covariance(track.state, P, room.form)
        status = _status(system, track, used, room.P if len(room.hidden) > 0 else P)
    if status == STARTING:
        no_navigation(out.navigation[k])
    elif system.order > 0:
        system.navigate(room.site, system.order, track.odometer, track.state.x, P, out.navigation[k])
    outcome.status, outcome.nis = status, outcome.nis if outcome.dof > 0 else math.nan
    row = out.outcomes[k]  # by field, since a wide load would wait for the stores that have just been made
    row.nis, row.log_likelihood, row.dof = outcome.nis, outcome.log_likelihood, outcome.dof
    row.status, row.marks, row.back = status, outcome.marks, outcome.back
    if len(out.modes) > 0:
        modes, count = track.state.modes, len(out.modes[k])
        for i in range(count):
            out.modes[k, i] = modes[i, 0] if modes[2 * count, 4] else 1.0 / count
    if len(out.corrections) > 0:
        copy_vector(out.states[k] if seeking else findings.correction, out.corrections[k], n)
    for i in range(track.epoch.count if len(out.results) > 0 else 0):
        out.results[first + i] = findings.results[i]
    for i in range(track.epoch.count if len(out.gains) > 0 else 0):
        copy_vector(findings.gains[i], out.gains[first + i], n)
    return status
