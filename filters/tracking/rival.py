"""A second hypothesis, filtered beside the track until the data decide between them.

This is Wald's sequential test. Each epoch adds the difference of the two log-likelihoods to the rival's log odds.
It takes the track's place when they favour it, and is dropped when they are decisively against it.
"""

from __future__ import annotations

import math

from navfilter.filters.epoch.readings import Epoch
from navfilter.filters.epoch.sweep import LOG_TWO_PI
from navfilter.filters.epoch.system import Findings
from navfilter.filters.factors import decompose
from navfilter.filters.native import kernel, local, routine
from navfilter.filters.records import AMBIGUOUS, FRESH, MOST_BACK, REJECTED
from navfilter.filters.rows import add_scaled, clear, copy_vector
from navfilter.filters.site import locate
from navfilter.filters.tracking.curvature import checked_update
from navfilter.filters.tracking.doubt import copy_gaussian, note
from navfilter.filters.tracking.track import Program, TrackState

DECISIVE = 12.5  # log odds: those of a 5 sigma event
FADING = 0.99  # for each epoch. Two filters in weak geometry differ slightly by their own errors, which must not add up
LEAD = 2.0  # log odds by which the rival must be ahead to take over, so that equals do not alternate
OUTSIDE = 2.5  # sigmas from the track, beyond which its covariance does not cover the rival
SAME = 0.3  # sigmas in every state of the motion, within which the two have become one


@kernel
def _evidence(epoch: Epoch, findings: Findings, critical: float) -> float:
    """The log-likelihood, with each rejected observation counted as one that only just passed."""
    total = float(findings.outcome.log_likelihood)
    for i in range(epoch.count):
        result = findings.results[i]
        if result.status == REJECTED and result.sigma > 0.0:
            total -= 0.5 * (critical * critical + LOG_TWO_PI) + math.log(result.sigma)
    return total


@routine
def update_rival(program: Program, track: TrackState) -> None:
    """The rival's update. It comes before the track's own, whose rows then stay in the room."""
    findings = track.doubt.findings
    findings.outcome.marks = findings.outcome.back = 0
    clear(findings.jump, findings.n)
    track.doubt.inflation = 1.0
    checked_update(program, track, track.doubt.rival, findings)


@kernel
def _exchange(track: TrackState) -> None:
    """The rival becomes the track. The smoother is told that it overrules the epochs since they parted."""
    doubt, own, other = track.doubt, track.findings, track.doubt.findings
    copy_gaussian(track.state, doubt.prior)
    copy_gaussian(doubt.rival, track.state)
    copy_gaussian(doubt.prior, doubt.rival)
    doubt.rival.standing.log_weight, doubt.covered = -doubt.rival.standing.log_weight, 0
    copy_vector(other.correction, own.correction, own.n)
    for i in range(track.epoch.count):
        own.results[i] = other.results[i]
        copy_vector(other.gains[i], own.gains[i], own.n)
    outcome = own.outcome
    outcome.nis, outcome.dof, outcome.log_likelihood = (
        other.outcome.nis,
        other.outcome.dof,
        other.outcome.log_likelihood,
    )
    outcome.marks, outcome.back = other.outcome.marks | FRESH, min(doubt.contest.age + 1, MOST_BACK)
    locate(track.room.site, track.state.x)


@routine
def compare(program: Program, track: TrackState, updated: bool) -> None:
    """Weigh the rival, if both have just been `updated`. Then drop it, or say where it is if it lies outside."""
    system, doubt, room, head = program.system, track.doubt, track.room, track.head
    standing, axes, away = doubt.rival.standing, room.site.axes, local()
    doubt.contest.age += 1
    if updated and doubt.contest.age > 1:  # a new rival has had no update of its own
        critical = system.rules.critical
        odds = _evidence(track.epoch, doubt.findings, critical) - _evidence(
            track.epoch, track.findings, critical
        )
        # Where the noise is understated, so is the doubt. And the curvature that was added to the two differs.
        odds /= min(doubt.inflation, 10.0)
        standing.log_weight = FADING * standing.log_weight + odds / min(
            max(head.nis / max(head.dof, 10), 1.0), 10.0
        )
        if standing.log_weight > LEAD:
            _exchange(track)
    if not doubt.covered:
        track.findings.outcome.marks |= system.form.covariance(track.state, doubt.P, room.form)
        doubt.covered = 1
    same = True
    for i in range(room.step.motion):
        away[i] = doubt.rival.x[i] - track.state.x[i]
        same &= away[i] * away[i] < SAME * SAME * doubt.P[i, i]
    if same or not standing.log_weight > -DECISIVE:
        doubt.contest.alive = 0
        return
    U, d, square = room.factors.U, room.factors.d, 0.0
    decompose(doubt.P, axes, U, d)
    for j in range(axes - 1, -1, -1):
        square += away[j] * away[j] / max(d[j], 1e-300)
        add_scaled(away, -away[j], U[j], j)
    if square > OUTSIDE * OUTSIDE:
        x = doubt.rival.x
        note(doubt, track.findings, track.k, AMBIGUOUS, x[0], x[min(1, axes - 1)], x[axes - 1])
        head.guesses += 1
