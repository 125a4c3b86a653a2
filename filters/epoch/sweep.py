"""Absorbing an epoch's observations one at a time, all linearised at the same point.

That factors the innovation covariance as S^-1 = M' diag(alpha)^-1 M, with M unit lower triangular. The joint
gain, the likelihood and every test statistic follow from M and the scalar gains, so S is never formed.
"""

from __future__ import annotations

import math

from navfilter.filters.epoch.readings import Epoch
from navfilter.filters.epoch.system import Findings, Room, Sweep, System
from navfilter.filters.factors import rank_one
from navfilter.filters.forms.base import Form, Gaussian
from navfilter.filters.native import Indices, Vector, inline, kernel, local, routine
from navfilter.filters.rows import add_scaled, clear, copy_vector, dot

LOG_TWO_PI = math.log(2.0 * math.pi)


@kernel
def whiten(epoch: Epoch, sweep: Sweep, i: int, h: Vector) -> float:
    """Take the earlier rows' noise out of row i and its Jacobian h (Bierman III.6). Returns its new misfit."""
    L, row, covariances = sweep.L, sweep.rows[i], local()
    for c in range(i):
        back = row.entry - sweep.rows[c].entry - 1
        covariances[c] = epoch.band[row.entry, back] if back < epoch.width else 0.0
    clear(L[i], i)
    L[i, i] = 1.0
    for c in range(i):
        shared = dot(L[c], covariances, c + 1)
        if shared != 0.0:
            add_scaled(L[i], -shared / sweep.rows[c].pivot, L[c], c + 1)
            row.pivot -= shared * shared / sweep.rows[c].pivot
    misfit = float(row.misfit)
    for c in range(i):
        sweep.M[i, c] = L[i, c]
        add_scaled(h, L[i, c], sweep.H[c], epoch.n)
        misfit += L[i, c] * sweep.rows[c].misfit
    return misfit


@inline
def absorb_rows(
    system: System, state: Gaussian, epoch: Epoch, m: int, findings: Findings, room: Room
) -> None:
    """Update the covariance by the m rows of room.sweep, and leave x as it is.

    Writes the correction, the joint gain, the NIS and, by row, S^-1 v and diag(S^-1).
    """
    n, sweep, scalar, gains = state.n, room.sweep, room.scalar, findings.gains
    correction, whitened, nis, dof, marks = scalar.correction, epoch.width > 0, 0.0, 0, 0
    clear(correction, n)
    for i in range(m):
        row = sweep.rows[i]
        copy_vector(sweep.H[i], scalar.h, n)
        row.pivot = row.variance
        innovation = (whiten(epoch, sweep, i, scalar.h) if whitened else row.misfit) - dot(
            scalar.h, correction, n
        )
        singular = state.standing.rank < n
        scalar.r, scalar.innovation = row.pivot, innovation
        marks |= system.form.absorb(state, scalar, room.form)
        if singular:
            add_scaled(correction, 1.0, scalar.change, n)
            innovation = scalar.innovation
        else:
            add_scaled(correction, innovation, scalar.gain, n)
        inverse = 1.0 / scalar.alpha  # zero for an observation spent on an undetermined direction
        row.alpha, row.weighted, row.weight = scalar.alpha, innovation * inverse, inverse
        nis += innovation * row.weighted
        dof += inverse > 0.0
        for c in range(i):
            earlier = sweep.rows[c]
            share = (sweep.M[i, c] if whitened else 0.0) - dot(scalar.h, gains[earlier.entry], n)
            sweep.M[i, c] = share
            add_scaled(gains[earlier.entry], share, scalar.gain, n)
            earlier.weighted += share * row.weighted
            earlier.weight += share * share * inverse
        copy_vector(scalar.gain, gains[row.entry], n)
        if len(system.considered) > 0:
            copy_vector(scalar.gain, sweep.scalar_gains[i], n)
    copy_vector(correction, findings.correction, n)
    outcome = findings.outcome
    for i in range(m if system.nuisance else 0):
        if sweep.H[i, system.nuisance] != 0.0:
            dof = max(dof - 1, 0)
            break
    outcome.nis, outcome.dof = nis, dof
    outcome.marks |= marks


@inline
def log_density(sweep: Sweep, m: int, nis: float) -> float:
    """-(v' S^-1 v + log det(2 pi S)) / 2, without the rows that were spent on undetermined directions."""
    total, product = nis, 1.0
    for i in range(m):
        alpha = sweep.rows[i].alpha
        if 1e-100 < alpha < 1e100 and 1e-100 < product < 1e100:  # one logarithm serves many rows
            total, product = total + LOG_TWO_PI, product * alpha
        elif alpha < math.inf:
            total += LOG_TWO_PI + math.log(alpha)
    return -0.5 * (total + math.log(product))


@routine
def consider(states: Indices, form: Form, state: Gaussian, m: int, findings: Findings, room: Room) -> None:
    """Schmidt's filter: leave these states as they were, and give back the variance that they lost."""
    n, sweep, lost = state.n, room.sweep, local()
    for c in range(len(states)):
        findings.correction[states[c]] = 0.0
        for i in range(m):
            findings.gains[sweep.rows[i].entry, states[c]] = 0.0
    if state.standing.rank < n:
        return
    findings.outcome.marks |= form.factor(state, room.factors, room.form)
    for i in range(m):
        if sweep.rows[i].alpha < math.inf:
            clear(lost, n)
            for c in range(len(states)):
                lost[states[c]] = sweep.scalar_gains[i, states[c]]
            rank_one(room.factors.U, room.factors.d, n, sweep.rows[i].alpha, lost)
    form.load(state, room.factors, room.form)
