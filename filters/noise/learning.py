"""Learning as the epochs come: each candidate learns its values, and the filter follows the likeliest.

Candidates are compared by the likelihood of their predictions, which charges each for what it had to learn. One that
falls behind sleeps, for ever longer, so that a settled track pays for little more than its leader.
"""

from __future__ import annotations

import math

from navfilter.filters.epoch.readings import Epoch, Observations, inputs_of
from navfilter.filters.epoch.system import Findings, Room, System
from navfilter.filters.factors import decompose
from navfilter.filters.forms.base import Gaussian
from navfilter.filters.motion.step import FACTORS
from navfilter.filters.native import inline, kernel, local, routine
from navfilter.filters.noise import lanes, scoring
from navfilter.filters.noise.errors import hidden_size
from navfilter.filters.noise.lanes import packed
from navfilter.filters.noise.structs import (
    HIDDEN,
    HIDDEN_SCALE,
    LASTING,
    MEDIAN,
    OFFSET,
    POSITIVE,
    SCALE,
    SIGMA,
    SYMMETRIC,
    WHITE,
    Candidate,
    Noise,
    NoiseModel,
)
from navfilter.filters.records import FRESH
from navfilter.filters.rows import add_scaled, clear, copy_vector
from navfilter.filters.site import locate

# Differences of log-likelihood.
EVIDENCE = 15.0  # that a lasting error needs over white noise
MARGIN = 5.0  # by which a candidate takes the lead
HOPELESS = 40.0  # behind the leader, for each source, at which it sleeps

CAUTIOUS = 200  # readings over which white noise comes to be favoured
TRIAL = 2000  # readings that a candidate stays awake without gaining
NAP = 500  # readings of its first sleep. Each of the next five is twice as long
SIGNIFICANT = 4.0  # sigmas of a calibration error
SEPARATED = 4.0  # the same, for its sigma from one round of readings
UNSEEN_SCALE = 0.01  # the most scale error that is carried where none is estimated
SETTLE = 2  # epochs for which lanes keep to the guide after a start, while its velocity is unknown


@kernel
def calibration(model: NoiseModel, noise: Noise, candidate: Candidate) -> tuple[float, float, float]:
    """The error that a candidate tests for, its sigma, and the sigma that one reading of each source would give.

    Errors that last can feign a calibration error of that last size, however many readings there are.
    """
    i = model.calibration + candidate.standing.tests
    variance = candidate.P[0, packed(i, i)]
    information = max(1.0 / variance - 1.0 / model.priors[i - noise.step.n], 1e-300)
    rounds = max(candidate.standing.seen / max(noise.progress.filled, 1), 1.0)
    return candidate.x[0, i], math.sqrt(variance), math.sqrt(rounds / information)


@inline
def is_separated(value: float, sigma: float, round_sigma: float) -> bool:
    """Whether a `calibration` error is beyond what any error of the readings could feign."""
    return abs(value) > max(SEPARATED * round_sigma, SIGNIFICANT * sigma)


@kernel
def _test_calibration(model: NoiseModel, noise: Noise, candidate: Candidate, likeliest: bool) -> None:
    """Admit the error that a candidate tests for if it is the `likeliest` of them, or drop it if it has faded."""
    contest, which = noise.contest, candidate.standing.tests
    value, sigma, round_sigma = calibration(model, noise, candidate)
    admitted = contest.offset if which == OFFSET else contest.scale
    if which == SCALE:
        contest.reach = round_sigma
    if candidate.standing.seen < CAUTIOUS or not (admitted or likeliest):
        return
    separated = is_separated(value * (1.5 if admitted else 1.0), sigma, round_sigma)
    contest.scale, contest.offset = (
        (contest.scale, int(separated)) if which == OFFSET else (int(separated), contest.offset)
    )


@inline
def _hopeless(noise: Noise) -> float:
    return float(HOPELESS * max(noise.progress.filled, 4))


@inline
def _handicap(model: NoiseModel, noise: Noise, candidate: Candidate, leader: Candidate) -> float:
    """What a candidate gives the leader for each reading."""
    own, other = candidate.standing.form, leader.standing.form
    leaning = model.groups[noise.contest.main - 1].leaning if noise.contest.main else 0.0
    return float(leaning) * (
        int(own == SYMMETRIC and other == POSITIVE) - int(own == POSITIVE and other == SYMMETRIC)
    )


@inline
def _merit(noise: Noise, candidate: Candidate) -> float:
    favour = EVIDENCE * (2.0 * min(noise.progress.readings / CAUTIOUS, 1.0) - 1.0)
    return float(candidate.standing.lead + (favour if candidate.standing.form == WHITE else 0.0))


@kernel
def _begin(model: NoiseModel, noise: Noise) -> None:
    """Once the pace of the readings is known, enlist each group that has been heard."""
    progress, contest = noise.progress, noise.contest
    if not progress.paces and not contest.main:
        progress.pace = noise.dt
    if not progress.pace > 0.0:
        return
    for c in range(len(noise.candidates)):
        candidate = noise.candidates[c]
        if not contest.paced and model.damping >= 0:  # a velocity must outlast the step to be of any use
            candidate.values[0, model.damping] = min(1.0, 0.5 / progress.pace)
        for g in range(len(model.groups)):
            if model.groups[g].learned and noise.usage[g].heard and not noise.usage[g].enlisted:
                scoring.enlist(model, noise, candidate, 1 + g)
    for g in range(len(model.groups)):
        noise.usage[g].enlisted = noise.usage[g].heard > 0
    contest.paced = 1


@kernel
def _wake(model: NoiseModel, noise: Noise, candidate: Candidate) -> None:
    """A new trial. Against white noise, a lasting error starts small."""
    standing, leader, main = candidate.standing, noise.candidates[noise.contest.leader], noise.contest.main
    standing.sleep, standing.lead, standing.woken, standing.alarm = (
        0,
        -_hopeless(noise) / 3.0,
        standing.seen,
        1.0,
    )
    if leader.standing.form == WHITE:
        copy_vector(leader.values[0], candidate.values[0], FACTORS)
        candidate.values[main, SIGMA] = leader.values[main, SIGMA]
        if standing.form != WHITE:
            candidate.values[main, MEDIAN if candidate.values[main, MEDIAN] > 0.0 else LASTING] = (
                0.3 * leader.values[main, SIGMA]
            )
    scoring.forget(candidate, 0.1)


@kernel
def _judge(model: NoiseModel, noise: Noise) -> None:
    """Choose the leader, admit a calibration error that geometry separates, and send the hopeless to sleep."""
    contest, candidates = noise.contest, noise.candidates
    best = white = contest.leader
    for c in range(len(candidates)):
        standing = candidates[c].standing
        if not standing.sleep and standing.seen - standing.woken >= scoring.BLOCK:
            if _merit(noise, candidates[c]) > _merit(noise, candidates[best]) + (
                MARGIN if best == contest.leader else 0.0
            ):
                best = c
            if standing.tests >= 0 and (
                candidates[white].standing.tests < 0 or standing.lead > candidates[white].standing.lead
            ):
                white = c
    for c in range(len(candidates)):
        if candidates[c].standing.tests >= 0 and not candidates[c].standing.sleep:
            _test_calibration(model, noise, candidates[c], c == white)
    contest.leader, lead = best, candidates[best].standing.lead
    for c in range(len(candidates)):
        standing = candidates[c].standing
        standing.lead = max(standing.lead - lead, -_hopeless(noise))
        if c == best:
            standing.woken, standing.naps = standing.seen - scoring.BLOCK, 0
        failed = standing.lead <= -_hopeless(noise) or standing.seen - standing.woken > TRIAL
        if failed and not standing.sleep and standing.seen > scoring.EARLY:
            standing.sleep = noise.progress.readings + (NAP << min(standing.naps, 5))
            standing.naps += 1


@kernel
def _load(
    model: NoiseModel, noise: Noise, system: System, state: Gaussian, findings: Findings, room: Room
) -> None:
    """Put the leader's state into the filter, given that a calibration error which is not estimated is zero."""
    leader, n, shown, P, x = noise.candidates[noise.contest.leader], system.n, system.shown, room.P, local()
    size, column = len(leader.x[0]), local()
    for i in range(n):
        x[i] = leader.x[0, i] if i < size else 0.0
        for j in range(i + 1):
            P[i, j] = P[j, i] = leader.P[0, packed(i, j)] if i < size else 1.0 if i == j else 0.0
    for which in range(2 if model.calibration >= 0 else 0):
        c = model.calibration + which
        if not (noise.progress.offset if which else noise.progress.scale):
            copy_vector(P[c], column, n)
            add_scaled(x, -x[c] / column[c], column, n)
            for i in range(n):
                add_scaled(P[i], -column[i] / column[c], column, n)
            P[c, c] = model.priors[c - shown]
    decompose(P, n, room.factors.U, room.factors.d)
    for i in range(n):
        if not (room.factors.d[i] > 0.0 and math.isfinite(x[i])):
            return
    system.form.load(state, room.factors, room.form)
    for i in range(n):
        change = x[i] if i < shown else x[i] - state.x[i]
        state.x[i] += change
        findings.shift[i] += change
    for c in range(len(noise.candidates)):
        for lane in range(len(noise.candidates[c].x)):
            add_scaled(noise.candidates[c].x[lane], -1.0, x, shown)
    findings.outcome.marks |= FRESH


@kernel
def _follow(model: NoiseModel, noise: Noise) -> bool:
    """Give the filter the leader's values. Says whether that changes which calibration errors it estimates."""
    contest, progress, leader = noise.contest, noise.progress, noise.candidates[noise.contest.leader]
    before, progress.scale, progress.offset = (
        progress.scale + 2 * progress.offset,
        contest.scale,
        contest.offset,
    )
    if leader.standing.tests >= 0:  # the noise is white, so the plain test holds
        value, sigma, _ = calibration(model, noise, leader)
        if abs(value) > sigma * SIGNIFICANT / (2.0 if before >> leader.standing.tests & 1 else 1.0):
            progress.scale |= leader.standing.tests == SCALE
            progress.offset |= leader.standing.tests == OFFSET
    copy_vector(leader.values[0], noise.values[0], FACTORS)
    for g in range(len(model.groups)):
        if noise.usage[g].enlisted:
            copy_vector(leader.values[1 + g], noise.values[1 + g], HIDDEN)
    if contest.main:
        values = noise.values[contest.main]
        values[HIDDEN] = hidden_size(
            values, noise.usage[contest.main - 1], model.groups[contest.main - 1].claimed
        )
        unseen = values[HIDDEN] > 0.0 and model.calibration >= 0 and not progress.scale
        values[HIDDEN_SCALE] = min(UNSEEN_SCALE, contest.reach) if unseen else 0.0
    return bool(before != progress.scale + 2 * progress.offset)


@routine
def learn(
    model: NoiseModel,
    noise: Noise,
    system: System,
    batch: Observations,
    k: int,
    updated: int,
    state: Gaussian,
    epoch: Epoch,
    findings: Findings,
    room: Room,
) -> None:
    """Learn from epoch k, after the filter has taken it. It was `updated`, or else held or used for a fix."""
    contest, candidates, moving = noise.contest, noise.candidates, noise.step.moving
    _begin(model, noise)
    shifted = False
    for i in range(room.site.axes):
        # Modes shift the state at every update, as their probabilities change.
        shifted |= (findings.shift[i] != 0.0 and len(state.modes) == 0) or findings.jump_mean[i] != 0.0
    if (
        not updated
        or not contest.paced
        or shifted
        or findings.outcome.marks & FRESH
        or state.standing.rank < system.n
    ):
        contest.idle = SETTLE + 1
    was, releveled, known, gains = contest.leader, False, False, local()
    if not contest.idle:
        lanes.linearise(noise, system, epoch, state.x, findings.correction, room)
    clear(gains, len(candidates))
    for c in range(len(candidates) if state.standing.rank == system.n else 0):
        candidate, standing = candidates[c], candidates[c].standing
        fresh = contest.idle > 0 and not standing.sleep
        if standing.sleep and noise.progress.readings >= standing.sleep:
            _wake(model, noise, candidate)
            fresh = True
        if not fresh and not standing.sleep:
            gains[c] = lanes.run_lanes(
                model, noise, candidate, system, inputs_of(batch, k), epoch, state.x, room
            )
            fresh = math.isnan(gains[c])
            if fresh:
                standing.primed = 0
            elif scoring.relevel(model, candidate, moving):
                releveled |= c == was
            else:
                scoring.take_step(model, noise, candidate)
        if fresh:
            if not known:
                system.form.covariance(state, room.P, room.form)
            lanes.restart(model, candidate, system.shown, moving, room.P)
            known, gains[c] = True, math.nan
    if contest.idle:
        contest.idle -= epoch.count > 0
    elif not math.isnan(gains[was]):
        for c in range(len(candidates)):
            if not candidates[c].standing.sleep and not math.isnan(gains[c]):
                handicap = _handicap(model, noise, candidates[c], candidates[was]) * epoch.count
                candidates[c].standing.lead += gains[c] - gains[was] - handicap
        _judge(model, noise)
    changed = _follow(model, noise) or releveled or contest.leader != was
    if changed and not contest.idle and len(system.considered) == 0:
        _load(model, noise, system, state, findings, room)
    locate(room.site, state.x)
