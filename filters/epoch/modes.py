"""The interacting multiple model filter (Blom and Bar-Shalom): a filter for each mode, mixed before every step.

The track's own Gaussian is their mixture, with the spread of their states in its covariance. The modes are rows of
its `modes`, each [probability, x, d, U]: first as they are now, then as they were before the last update. A last row
has checksums of those two mixtures. So an update may be made again from the same prediction, and if a fix or a jump
has changed the track, every mode starts again from it. A Gaussian with no rows runs the widest mode alone.
"""

from __future__ import annotations

import math

from navfilter.filters.epoch.readings import Epoch
from navfilter.filters.epoch.system import Findings
from navfilter.filters.epoch.update import write_residuals
from navfilter.filters.epoch.variants import Variant, VariantRoom
from navfilter.filters.factors import gram_schmidt
from navfilter.filters.forms.base import Gaussian
from navfilter.filters.native import Vector, kernel, local, routine
from navfilter.filters.records import DOWNWEIGHTED, FLAG, INCONSISTENT, REJECTED, SKIPPED, UNDEFINED
from navfilter.filters.rows import add_scaled, clear, copy_matrix, copy_vector, dot
from navfilter.filters.site import locate

NOW, BEFORE = range(2)


@kernel
def _store(system: Variant, state: Gaussian, row: Vector, room: VariantRoom) -> None:
    n, factors = state.n, room.factors
    system.form.factor(state, factors, room.form)
    for j in range(n):
        row[1 + j], row[1 + n + j] = state.x[j], factors.d[j]
        for i in range(n):
            row[1 + (2 + j) * n + i] = factors.U[j, i]


@kernel
def _mix(system: Variant, state: Gaussian, bank: int, shares: Vector, room: VariantRoom) -> None:
    """state <- the mixture of one bank's modes: x = sum of share x_i, P = sum of share (P_i + (x_i - x)' (x_i - x))."""
    n, count, W, factors, weights = state.n, len(system.modes), room.form.W, room.factors, local()
    origin, held = state.modes[bank * count], 0
    for j in range(n):  # from the first mode's state, so that equal states mix to exactly that
        state.x[j] = 0.0
        for mode in range(count):
            state.x[j] += shares[mode] * (state.modes[bank * count + mode, 1 + j] - origin[1 + j])
        state.x[j] += origin[1 + j]
    for mode in range(count):
        if shares[mode] > 0.0:
            row = state.modes[bank * count + mode]
            copy_vector(factors.d, weights, held)
            copy_matrix(factors.U, W, held)
            for j in range(n):
                weights[held + j], W[held + n, j] = shares[mode] * row[1 + n + j], row[1 + j] - state.x[j]
                for i in range(n):
                    W[held + j, i] = row[1 + (2 + j) * n + i]
            weights[held + n] = shares[mode]
            gram_schmidt(W, weights, held + n + 1, factors.U, factors.d, n)
            held = n
    system.form.load(state, factors, room.form)


@kernel
def _fetch(system: Variant, state: Gaussian, row: Vector, room: VariantRoom) -> None:
    n, factors = state.n, room.factors
    for j in range(n):
        state.x[j], factors.d[j] = row[1 + j], row[1 + n + j]
        for i in range(n):
            factors.U[j, i] = row[1 + (2 + j) * n + i]
    system.form.load(state, factors, room.form)


@kernel
def _checksums(state: Gaussian) -> tuple[float, float]:
    of_state = of_covariance = 1.0
    for j in range(state.n):
        of_state += state.x[j] / (j + 1.5)
        of_covariance += math.log((abs(state.s[j]) + 1e-100) * (abs(state.S[j, j]) + 1e-100)) / (j + 1.5)
    return of_state, of_covariance


@kernel
def _recall(system: Variant, state: Gaussian, room: VariantRoom) -> None:
    """Make both banks hold the modes whose mixture the state is."""
    modes, count = state.modes, len(system.modes)
    sums, (first, second), source = modes[2 * count], _checksums(state), NOW
    if first != sums[0] or second != sums[1]:
        if first == sums[2] and second == sums[3]:
            source = BEFORE
        else:
            for mode in range(count):
                _store(system, state, modes[mode], room)
                modes[mode, 0] = modes[mode, 0] if sums[4] else 1.0 / count
    for mode in range(count):
        copy_vector(modes[source * count + mode], modes[(1 - source) * count + mode], len(sums))
    sums[0], sums[1], sums[2], sums[3], sums[4] = first, second, first, second, 1.0


@kernel
def _combine(system: Variant, state: Gaussian, shares: Vector, room: VariantRoom) -> None:
    """These are now the modes' probabilities, and the state is their mixture."""
    for mode in range(len(system.modes)):
        state.modes[mode, 0] = shares[mode]
    _mix(system, state, NOW, shares, room)
    sums = state.modes[2 * len(system.modes)]
    sums[0], sums[1] = _checksums(state)


@kernel
def _keep(mode: int, chance: float, away: Vector, room: VariantRoom) -> None:
    """Keep the step just taken, from a state that was `away` from the combined one."""
    step, room.chances[mode] = room.step, chance
    copy_matrix(step.F, room.F[mode], step.moving)
    for i in range(step.moving):
        room.ahead[mode, i] = step.ahead[i] - dot(step.F[i], away, step.moving)
        clear(room.G[mode, i], step.moving)
        if i < step.noises:
            copy_vector(step.G[i], room.G[mode, i], step.moving)


@routine
def predict(system: Variant, state: Gaussian, dt: float, inputs: Vector, room: VariantRoom) -> int:
    """Mix the modes, and predict each. Returns the marks.

    The mode is a Markov chain that leaves each of its r modes at the rate 1 / dwell, for any other alike. So the chance
    of going to one given other mode is (1 - exp(-r dt / ((r - 1) dwell))) / r.
    """
    n, count, marks, shares, chances = state.n, len(system.modes), 0, local(), local()
    combined, away = local(), local()
    if len(state.modes) == 0 or state.standing.rank < n:
        marks = system.mode_predict(system.widest, state, dt, inputs, room)
        clear(away, n)
        for mode in range(len(room.chances)):
            _keep(mode, 1.0 / len(room.chances), away, room)
        return marks
    _recall(system, state, room)
    copy_vector(state.x, combined, n)
    other = max(-math.expm1(-count * dt / ((count - 1) * system.dwell)) / count, 1e-200)
    for mode in range(count):
        chances[mode] = 0.0
        for i in range(count):
            shares[i] = state.modes[count + i, 0] * (1.0 - (count - 1) * other if i == mode else other)
            chances[mode] += shares[i]
        for i in range(count):
            shares[i] /= chances[mode]
        _mix(system, state, BEFORE, shares, room)
        for i in range(n):
            away[i] = state.x[i] - combined[i]
        room.step.cached = math.nan
        marks |= system.mode_predict(system.modes[mode], state, dt, inputs, room)
        if marks & UNDEFINED:
            return marks
        _keep(mode, chances[mode], away, room)
        _store(system, state, state.modes[mode], room)
    room.step.cached = math.nan
    _combine(system, state, chances, room)
    return marks


@kernel
def _judge(
    system: Variant, state: Gaussian, epoch: Epoch, iterations: int, findings: Findings, room: VariantRoom
) -> None:
    """Test the readings in each mode, and give each the least variance that any mode gives it.

    Likelihoods compare only over the same readings. And a manoeuvre is no outlier if one mode explains it.
    room.findings keeps the result of each reading in the mode that was kindest to it.
    """
    least, count = local(), len(system.modes)
    for mode in range(count):
        _fetch(system, state, state.modes[count + mode], room)
        system.mode_update(system.modes[mode], state, epoch, iterations, findings, room)
        if findings.outcome.marks & UNDEFINED:
            return
        row = 0
        for i in range(epoch.count):
            status, variance = findings.results[i].status, epoch.readings[i].variance
            variance = (
                math.inf
                if status == REJECTED
                else room.sweep.rows[row].variance
                if status == DOWNWEIGHTED
                else variance
            )
            row += status < REJECTED
            if mode == 0 or variance < least[i]:
                least[i], room.findings.results[i] = variance, findings.results[i]
    for i in range(epoch.count):
        epoch.readings[i].variance = least[i]


@kernel
def _report(
    system: Variant, state: Gaussian, epoch: Epoch, total: float, findings: Findings, room: VariantRoom
) -> None:
    """Test the readings against the mixed prediction, and put in the modes' verdicts and their mean gain."""
    n, count, chances = state.n, len(system.modes), local()
    for mode in range(count):
        chances[mode] = state.modes[count + mode, 0]
    _mix(system, state, BEFORE, chances, room)
    system.mode_update(system.lenient[0], state, epoch, 1, findings, room)
    clear(findings.correction, n)
    for i in range(epoch.count):
        if DOWNWEIGHTED <= room.findings.results[i].status <= REJECTED:
            findings.results[i] = room.findings.results[i]
            findings.outcome.marks |= INCONSISTENT if findings.results[i].status == REJECTED else 0
        if findings.results[i].status < REJECTED:
            for j in range(n):
                findings.gains[i, j] = room.gains[i, j] / total
            add_scaled(findings.correction, findings.results[i].innovation, findings.gains[i], n)


@routine
def update(
    system: Variant, state: Gaussian, epoch: Epoch, iterations: int, findings: Findings, room: VariantRoom
) -> float:
    """Update each mode, and weigh it by its likelihood. Returns the log of the mixture's likelihood.

    The statistics are those of the mixed prediction, and the gain is the mean of the modes' gains.
    """
    n, count, outcome = state.n, len(system.modes), findings.outcome
    if len(state.modes) == 0 or state.standing.rank < n or epoch.count == 0:
        return system.mode_update(system.widest, state, epoch, iterations, findings, room)
    given, predicted, shares, marks = local(), local(), local(), outcome.marks
    _recall(system, state, room)
    copy_vector(state.x, predicted, n)
    for i in range(epoch.count):
        given[i] = epoch.readings[i].variance
        room.findings.results[i].status = SKIPPED
        clear(room.gains[i], n)
    if system.rules.policy != FLAG or system.rules.reflections < math.inf:
        _judge(system, state, epoch, iterations, findings, room)
    best, total = -math.inf, 0.0
    for mode in range(count):
        _fetch(system, state, state.modes[count + mode], room)
        shares[mode] = math.log(max(state.modes[count + mode, 0], 1e-300))
        shares[mode] += system.mode_update(system.lenient[mode], state, epoch, iterations, findings, room)
        if outcome.marks & UNDEFINED:
            return 0.0
        _store(system, state, state.modes[mode], room)
        kept, weight = math.exp(min(best - shares[mode], 0.0)), math.exp(min(shares[mode] - best, 0.0))
        best, total = max(best, shares[mode]), kept * total + weight
        for i in range(epoch.count):
            for j in range(n):
                room.gains[i, j] = kept * room.gains[i, j] + weight * findings.gains[i, j]
    for mode in range(count):
        shares[mode] = math.exp(shares[mode] - best) / total
    outcome.marks = marks | (outcome.marks & ~INCONSISTENT)
    _report(system, state, epoch, total, findings, room)
    _combine(system, state, shares, room)
    locate(room.site, state.x)
    write_residuals(system, state.x, epoch, findings, room)
    for i in range(epoch.count):
        epoch.readings[i].variance = given[i]
    for j in range(n):  # the modes' change of weight also moves the state
        findings.shift[j] = state.x[j] - predicted[j] - findings.correction[j]
    return best + math.log(total)
