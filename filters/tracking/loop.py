"""The epoch loop: predict, test, update, report. Every estimate comes from here."""

from __future__ import annotations

import math

from navfilter.filters.epoch.readings import Observations, gather, inputs_of
from navfilter.filters.epoch.system import Outputs, skip
from navfilter.filters.forms.base import Gaussian
from navfilter.filters.motion.step import elapsed
from navfilter.filters.native import inline, kernel, routine
from navfilter.filters.noise.structs import NO_STATE, PREDICTED, STATE
from navfilter.filters.records import (
    COASTING,
    COORDINATE,
    FLAG,
    INACCURATE,
    LOST,
    MAP,
    NO_FIX,
    REJECTED,
    SINGULAR,
    STARTING,
    TRACKING,
    UNDEFINED,
    UNDETERMINED,
)
from navfilter.filters.rows import clear
from navfilter.filters.sensors.edm import keep_weather
from navfilter.filters.site import locate
from navfilter.filters.tracking import phases, tallies
from navfilter.filters.tracking.curvature import checked_update, has_failed
from navfilter.filters.tracking.doubt import NOTES, copy_gaussian
from navfilter.filters.tracking.gaps import check_gap
from navfilter.filters.tracking.report import report
from navfilter.filters.tracking.screening import report_barred, screen
from navfilter.filters.tracking.track import Program, TrackState

# Why the loop has returned. After UNFINISHED, every epoch is filtered, but there are notes, undetermined states or
# a window for Python to see to. The others are about epoch track.k.
DONE, UNFINISHED = range(2)
NEEDS_FIX, MOVED, NOTES_FULL, DETERMINED = range(2, 6)  # the model's own form can then take over from `srif`
BACKWARDS, TOO_LONG, OVERFLOW, NO_INVERSE, OUT_OF_DOMAIN = range(6, 11)  # the epoch is refused

# How it goes on with its first epoch: from the beginning, or after NEEDS_FIX without a fix or with one.
BEGIN, CARRY_ON, FIXED = range(3)

WILD = 1e5  # metres by which a fix is too far from the prediction to be of the same track
FASTEST = 1e3  # and metres more for each second since the last


@kernel
def _weigh(program: Program, track: TrackState, batch: Observations, resume: int) -> None:
    """Give the epoch's readings their errors."""
    having = PREDICTED if resume != BEGIN else NO_STATE if track.now.phase == phases.SEEKING else STATE
    dt = elapsed(program.system.dynamics, track.head.t, batch.t[track.k])
    errors = program.errors
    errors.weigh(errors, track.noise, batch, track.k, dt, having, track.state, track.epoch, track.room)


@kernel
def _learn(program: Program, track: TrackState, batch: Observations, updated: bool) -> None:
    """Learn from the epoch, and leave the whole covariance in room.P and that of the hidden errors in room.hidden."""
    errors, system, state, room, k = program.errors, program.system, track.state, track.room, track.k
    if errors.learns:
        errors.learn(errors, track.noise, system, batch, k, updated, state, track.epoch, track.findings, room)
    track.findings.outcome.marks |= system.form.covariance(state, room.P, room.form)
    errors.carry(errors, track.noise, system, batch, k, state, track.epoch, track.findings, room)


@inline
def _predict(program: Program, track: TrackState, batch: Observations) -> int:
    """Bring the track to the epoch's time. Returns DONE, or why it cannot."""
    head, outcome, k = track.head, track.findings.outcome, track.k
    dt = elapsed(program.system.dynamics, head.t, batch.t[k])  # NaN if the track has no time yet
    if dt < 0.0:
        return BACKWARDS
    if dt > program.max_step:
        return TOO_LONG
    head.t, outcome.marks, outcome.back, outcome.log_likelihood = batch.t[k], 0, 0, 0.0
    clear(track.findings.shift, track.state.n)
    clear(track.findings.jump, track.state.n)
    clear(track.findings.jump_mean, track.state.n)
    if dt > 0.0 and track.now.phase != phases.SEEKING:
        if track.doubt.contest.alive:
            program.predict(program.system, track.doubt.rival, dt, inputs_of(batch, k), track.room)
        outcome.marks = program.predict(program.system, track.state, dt, inputs_of(batch, k), track.room)
    return NO_INVERSE if outcome.marks & SINGULAR else OUT_OF_DOMAIN if outcome.marks & UNDEFINED else DONE


@kernel
def _check_gap(program: Program, track: TrackState, predicted: Gaussian, paused: bool) -> bool:
    """Whether the prediction is too vague to be updated, so that the track now waits for a fix."""
    if program.restart and program.system.order > 0:
        sources = track.tallies.hearing.seen if paused else 0
        check_gap(program.system, predicted, track.epoch, program.extent, sources, track.now, track.room)
    if phases.is_updated(track.now):
        return False
    track.doubt.contest.alive = 0
    return True


@inline
def _needs_fix(program: Program, track: TrackState) -> bool:
    now = track.now
    paused = 0.0 < 4.0 * now.pace < track.head.t - now.t_used
    unproven = program.curving and track.head.tracking == 0  # a model's `initial`
    if (paused or unproven) and phases.is_updated(now):
        _check_gap(program, track, track.state, paused)
    return phases.fix_is_due(now)


@kernel
def _is_wild(program: Program, track: TrackState) -> bool:
    """Whether a fix on the map has been used that cannot be of this track, or the track rests on one such fix."""
    limit, wild = WILD + FASTEST * (track.head.t - track.now.t_used), False
    for i in range(track.epoch.count):
        result = track.findings.results[i]
        if track.epoch.readings[i].geometry == COORDINATE and abs(result.innovation) > limit:
            doubted = program.system.rules.policy == FLAG or track.head.tracking == 1
            wild |= doubted and not abs(result.w) <= program.system.rules.critical
    return wild


@inline
def _update(program: Program, track: TrackState) -> bool:
    """Update the track and its rival. Returns False if that has shown that a fix is needed in its place."""
    doubt, state = track.doubt, track.state
    if program.clock >= 0:
        program.check_clock(program, track)
    if doubt.contest.alive:
        program.update_rival(program, track)
    sound = checked_update(program, track, state, track.findings)
    if not sound and program.curving and has_failed(track.epoch, track.findings):
        # From a vague prediction, iterating may have ended in a false minimum.
        if _check_gap(program, track, doubt.prior, False):
            copy_gaussian(doubt.prior, state)
            return False
        locate(track.room.site, state.x)
    if track.room.site.frame == MAP and program.restart and _is_wild(program, track):
        phases.on_nothing_known(track.now)
        return False
    if doubt.covered and program.contested and (program.sided or not sound):
        program.check_plane(program, track, sound)
    if doubt.contest.alive:
        program.compare(program, track, True)
    return True


@kernel
def _hold(track: TrackState) -> None:
    """An epoch with nothing to compare its observations with. They wait in the window for a fix."""
    findings = track.findings
    for i in range(track.epoch.count):
        skip(findings, i, NO_FIX)
    clear(findings.correction, findings.n)
    findings.outcome.dof = 0
    phases.on_held(track.now, track.epoch.count)


@inline
def _watch(program: Program, track: TrackState, fixed: bool) -> bool:
    """Whether the epoch shows that a still point has moved. That needs a position from an earlier epoch."""
    state = track.state
    if not (track.head.tracking and phases.is_updated(track.now) and state.standing.rank == state.n):
        return False
    follow, t = 0 if fixed else program.follows, track.head.t
    moved = program.watch(
        program.system, state, track.epoch, t, track.k, follow, track.findings, track.room, track.movement
    )
    return moved != 0


@inline
def _finish(program: Program, track: TrackState, fixed: bool) -> bool:
    """Finish an epoch that was updated, fixed, or neither. Returns whether any observation was used."""
    now, findings, used = track.now, track.findings, fixed
    if phases.is_updated(now) and not fixed:
        for i in range(track.epoch.count):
            used |= findings.results[i].status < REJECTED
        now.settle -= used and now.settle > 0
    else:
        if not fixed:
            _hold(track)
        if now.phase != phases.SEEKING:
            locate(track.room.site, track.state.x)
        if track.doubt.contest.alive:
            program.compare(program, track, False)
    return used


@inline
def _count(program: Program, track: TrackState) -> None:
    """Add the epoch to the tallies and the sums, and watch for a lock-out."""
    head, outcome, rules = track.head, track.findings.outcome, program.system.rules
    if outcome.dof > 0:
        head.nis += outcome.nis
        head.dof += outcome.dof
        head.tested += 1
        head.high += outcome.nis > outcome.dof - 0.6  # about the median of a chi-square
    failed = tallies.add_epoch(track.tallies, track.epoch, track.findings, rules.critical)
    if (
        (failed or track.now.window > 0)
        and program.restart
        and rules.policy != FLAG
        and phases.is_updated(track.now)
    ):
        tallies.watch_for_lock_out(track.tallies, track.now)


@routine
def run(
    program: Program,
    track: TrackState,
    batch: Observations,
    out: Outputs,
    lagged: Outputs,
    first: int,
    stop: int,
    resume: int,
) -> int:
    """Filter the epochs from `first` to `stop`, unless Python is needed before that. Returns why it stopped."""
    system, head, room = program.system, track.head, track.room
    room.site.height, room.step.cached = system.height, math.nan
    track.marks = track.marks if first else 0
    for k in range(first, stop):
        track.k = k
        gather(batch, k, track.epoch)
        if program.weather >= 0:
            keep_weather(inputs_of(batch, k), program.weather, room.site.weather)
        if program.modelled:
            _weigh(program, track, batch, resume)
        barred, track.doubt.covered = screen(track.tallies, track.epoch), 0
        if resume == BEGIN:
            track.moved = -1
            signal = _predict(program, track, batch)
            if signal != DONE:
                return signal
            if track.epoch.count > 0 and _needs_fix(program, track):
                return NEEDS_FIX
        if program.watched and track.moved < 0:
            track.moved = _watch(program, track, resume == FIXED)
        updated = resume != FIXED and phases.is_updated(track.now)
        if updated and not _update(program, track) and phases.fix_is_due(track.now):
            track.findings.outcome.marks, track.findings.outcome.log_likelihood = 0, 0.0
            return NEEDS_FIX
        if track.findings.outcome.marks & UNDEFINED:
            return OUT_OF_DOMAIN
        used, resume = _finish(program, track, resume == FIXED), BEGIN
        if barred:
            report_barred(system, track.state.x, updated, track.epoch, track.findings, room)
        if program.modelled and track.now.phase != phases.SEEKING:
            _learn(program, track, batch, updated)
        _count(program, track)
        if (
            used
            and not updated
            and program.sided
            and program.contested
            and track.state.standing.rank == system.n
        ):
            system.form.covariance(track.state, track.doubt.P, room.form)  # a fix, too, is held to its side
            program.check_plane(program, track, True)
        status = report(system, track, used, batch.bounds[k], out)
        if status < 0:
            return OVERFLOW
        if program.traced:
            program.record(
                system, track.state, track.findings, out.covariances[k], batch, k, track.trace, room
            )
        if program.lag:
            program.smooth(system, program.smoother, track.trace, k, lagged, room)
            track.marks |= lagged.outcomes[k].marks
        head.starting += status == STARTING
        head.tracking += status == TRACKING
        head.coasting += status == COASTING
        head.lost += status == LOST
        head.inaccurate += track.findings.outcome.marks & INACCURATE
        track.marks |= track.findings.outcome.marks
        if head.borrowed and track.state.standing.rank == system.n:
            return DETERMINED
        if track.moved > 0:
            return MOVED
        if track.doubt.noted > NOTES - 4:
            return NOTES_FULL
    return UNFINISHED if track.doubt.noted or track.now.window or track.marks & UNDETERMINED else DONE
