"""The measurement update of one filter, in any form: linearise, absorb, test, and do it again if need be."""

from __future__ import annotations

import math

from navfilter.filters.epoch import outliers
from navfilter.filters.epoch.readings import Epoch, observe
from navfilter.filters.epoch.sweep import absorb_rows, log_density
from navfilter.filters.epoch.system import Findings, Room, System, skip
from navfilter.filters.forms.base import Gaussian
from navfilter.filters.native import Vector, inline, kernel, local, routine
from navfilter.filters.records import (
    FINE,
    FLAG,
    INCONSISTENT,
    ON_BEACON,
    SKIPPED,
    UNDEFINED,
    USED,
    WEIGHTLESS,
)
from navfilter.filters.rows import add_scaled, copy_matrix, copy_vector, dot
from navfilter.filters.site import locate

CONVERGED = 1e-6  # sigmas by which no predicted observation moves any more


@inline
def _linearise(system: System, x: Vector, epoch: Epoch, findings: Findings, room: Room) -> int:
    """Fill the sweep's rows with the usable observations at x, and return how many there are."""
    m, sweep, room.site.fault = 0, room.sweep, 0
    locate(room.site, x)
    for i in range(epoch.count):
        row = sweep.rows[m]
        row.entry, row.variance = i, epoch.readings[i].variance
        row.misfit = observe(system.sensors, room.site, epoch, i, x, sweep.H[m])
        if row.variance == math.inf:
            skip(findings, i, WEIGHTLESS)
        elif math.isnan(row.misfit):
            skip(findings, i, ON_BEACON)
        else:
            findings.results[i].status, findings.results[i].reason = USED, FINE
            m += 1
    return m


@kernel
def _relinearise(system: System, x: Vector, epoch: Epoch, m: int, correction: Vector, room: Room) -> bool:
    """Move the linearisation to x + correction. False, with nothing changed, once it has converged."""
    n, sweep, h, change, moved = system.n, room.sweep, room.scalar.h, local(), False
    for i in range(n):
        change[i] = x[i] + correction[i] - sweep.point[i]
    for i in range(m):
        moved |= dot(sweep.H[i], change, n) ** 2 > CONVERGED**2 * sweep.rows[i].variance
    if moved:
        for i in range(n):
            sweep.point[i] = x[i] + correction[i]
        locate(room.site, sweep.point)
        for i in range(m):
            misfit = observe(system.sensors, room.site, epoch, sweep.rows[i].entry, sweep.point, h)
            if not math.isnan(misfit):
                copy_vector(h, sweep.H[i], n)
                sweep.rows[i].misfit = misfit + dot(h, correction, n)
    return moved


@inline
def write_residuals(system: System, x: Vector, epoch: Epoch, findings: Findings, room: Room) -> None:
    """Each reading that was not skipped, less its prediction at the new state x, where the site has been located."""
    room.site.values_only = 1
    for i in range(epoch.count):
        if findings.results[i].status != SKIPPED:
            findings.results[i].residual = observe(system.sensors, room.site, epoch, i, x, room.scalar.h)
    room.site.values_only = 0


@routine
def update(
    system: System, state: Gaussian, epoch: Epoch, iterations: int, findings: Findings, room: Room
) -> float:
    """x <- x + K (z - h(x)) and P <- P - K H P, for the observations that pass their tests.

    It linearises at most `iterations` times. Returns the log-likelihood of the observations that it used, and
    leaves the site located at the new state.
    """
    n, rules, sweep, outcome = state.n, system.rules, room.sweep, findings.outcome
    m, rank = _linearise(system, state.x, epoch, findings, room), state.standing.rank
    if room.site.fault:
        outcome.marks |= UNDEFINED
        return 0.0
    if rules.policy != FLAG or iterations > 1 or rules.reflections < math.inf:
        copy_matrix(state.S, sweep.S, n)
        copy_vector(state.s, sweep.s, n)
        copy_vector(state.x, sweep.point, n)
    left, untested = iterations, True
    while True:
        absorb_rows(system, state, epoch, m, findings, room)
        left -= 1
        if left == 0 or not _relinearise(system, state.x, epoch, m, findings.correction, room):
            if untested:
                outliers.innovation_sigmas(sweep, m, findings)
                # The first limit is that for one degree of freedom, and spares the series.
                if (
                    outcome.nis > rules.critical**2
                    and outliers.chi_square_tail(outcome.nis, outcome.dof) < rules.alpha
                ):
                    outcome.marks |= INCONSISTENT
            worst = outliers.w_test(rules, epoch, sweep, m, findings)
            if worst < 0:
                break
            m, left, untested = outliers.adapt(rules, epoch, sweep, m, worst, findings), iterations, False
        copy_matrix(sweep.S, state.S, n)
        copy_vector(sweep.s, state.s, n)
        state.standing.rank = rank
    if len(system.considered) > 0 and m > 0:
        system.consider(system.considered, system.form, state, m, findings, room)
    add_scaled(state.x, 1.0, findings.correction, n)
    locate(room.site, state.x)
    write_residuals(system, state.x, epoch, findings, room)
    return log_density(sweep, m, outcome.nis)
