"""One epoch's measurement update, for any form.

Observations are absorbed one at a time, all linearised at the same point. That factors the innovation
covariance as S^-1 = M' diag(alpha)^-1 M, with M unit lower triangular. The joint gain and every test
statistic follow from M and the scalar gains, so S is never formed or inverted.
"""

from __future__ import annotations

import math

from navfilter.filters.kernels import quality
from navfilter.filters.kernels.factors import add_scaled, clear, copy_matrix, copy_vector, dot, rank_one
from navfilter.filters.kernels.geodesy import locate
from navfilter.filters.kernels.records import FINE, FLAG, INCONSISTENT, ON_BEACON, SKIPPED, USED, WEIGHTLESS
from navfilter.filters.kernels.sensors import observe, variance
from navfilter.filters.kernels.work import Work
from navfilter.filters.native import call, inline, kernel, local, routine

SETTLING_ITERATIONS = 20
CONVERGED = 1e-6  # sigmas by which no predicted observation moves any more


@kernel
def skip(w: Work, j: int, reason: int) -> None:
    result = w.results[j]
    result.status, result.reason = SKIPPED, reason
    result.innovation = result.sigma = result.residual = result.w = result.mdb = result.alpha = math.nan
    clear(w.gains[j], w.n)


@inline
def _linearise(w: Work) -> int:
    """Fill w.rows and w.H with the usable observations, and return how many there are."""
    m = 0
    locate(w, w.x)
    for j in range(w.bounds[w.now.k], w.bounds[w.now.k + 1]):
        row = w.rows[m]
        row.entry, row.variance, row.misfit = j, variance(w, j), observe(w, j, w.x, w.H[m])
        if row.variance == math.inf:
            skip(w, j, WEIGHTLESS)
        elif math.isnan(row.misfit):
            skip(w, j, ON_BEACON)
        else:
            w.results[j].status, w.results[j].reason = USED, FINE
            m += 1
    return m


@kernel
def _relinearise(w: Work, m: int) -> bool:
    """Move the linearisation to the corrected state. False, with nothing changed, once it has converged."""
    correction, trial, moved = w.corrections[w.now.k], w.a, False
    for i in range(w.n):
        trial[i] = w.x[i] + correction[i]
        w.b[i] = trial[i] - w.ahead[i]
    for i in range(m):
        moved |= dot(w.H[i], w.b, w.n) ** 2 > CONVERGED**2 * w.rows[i].variance
    if moved:
        copy_vector(trial, w.ahead, w.n)
        locate(w, trial)
        for i in range(m):
            misfit = observe(w, w.rows[i].entry, trial, w.h)
            if not math.isnan(misfit):
                copy_vector(w.h, w.H[i], w.n)
                w.rows[i].misfit = misfit + dot(w.h, correction, w.n)
    return moved


@kernel
def _whiten(w: Work, i: int) -> float:
    """Take the earlier observations' noise out of observation i (Bierman III.6). Returns its new misfit."""
    L, row = w.L, w.rows[i]
    for c in range(i):
        back = row.entry - w.rows[c].entry - 1
        w.a[c] = w.band[row.entry, back] if back < len(w.band[0]) else 0.0
    clear(L[i], i)
    L[i, i] = 1.0
    for c in range(i):
        shared = dot(L[c], w.a, c + 1)
        if shared != 0.0:
            add_scaled(L[i], -shared / w.rows[c].pivot, L[c], c + 1)
            row.pivot -= shared * shared / w.rows[c].pivot
    misfit = float(row.misfit)
    for c in range(i):
        w.M[i, c] = L[i, c]
        add_scaled(w.h, L[i, c], w.H[c], w.n)
        misfit += L[i, c] * w.rows[c].misfit
    return misfit


@inline
def _sweep(w: Work, m: int) -> None:
    """Absorb the m rows. Writes the correction, the joint gain, the NIS, and S^-1 v and diag(S^-1) by row."""
    n, now, M = w.n, w.now, w.M
    correction, nis, dof = w.corrections[now.k], 0.0, 0
    clear(correction, n)
    for i in range(m):
        row = w.rows[i]
        copy_vector(w.H[i], w.h, n)
        row.pivot = row.variance
        whitened = len(w.band) > 0
        innovation = (_whiten(w, i) if whitened else row.misfit) - dot(w.h, correction, n)
        blind = w.head.rank < n
        now.r, now.innovation = row.pivot, innovation
        call(w.absorb, w)
        if blind:
            add_scaled(correction, 1.0, w.step, n)
            innovation = now.innovation
        else:
            add_scaled(correction, innovation, w.gain, n)
        inverse = 1.0 / now.alpha  # zero for an observation spent on an undetermined direction
        row.alpha, row.weighted, row.weight = now.alpha, innovation * inverse, inverse
        nis += innovation * row.weighted
        dof += inverse > 0.0
        for c in range(i):
            earlier = w.rows[c]
            share = (M[i, c] if whitened else 0.0) - dot(w.h, w.gains[earlier.entry], n)
            M[i, c] = share
            add_scaled(w.gains[earlier.entry], share, w.gain, n)
            earlier.weighted += share * row.weighted
            earlier.weight += share * share * inverse
        copy_vector(w.gain, w.gains[row.entry], n)
        if w.consider:
            copy_vector(w.gain, w.scalar_gains[i], n)
    w.outcomes[now.k].nis, w.outcomes[now.k].dof = nis, dof


@routine
def consider(w: Work) -> None:
    """Schmidt's filter: leave the consider states as they were, and give back the variance they gained."""
    n, m = w.n, w.now.rows
    for c in range(len(w.considered)):
        w.corrections[w.now.k, w.considered[c]] = 0.0
        for i in range(m):
            w.gains[w.rows[i].entry, w.considered[c]] = 0.0
    if w.head.rank < n:
        return
    call(w.factor, w)
    for i in range(m):
        if w.rows[i].alpha < math.inf:
            clear(w.a, n)
            for c in range(len(w.considered)):
                w.a[w.considered[c]] = w.scalar_gains[i, w.considered[c]]
            rank_one(w.U, w.d, n, w.rows[i].alpha, w.a)
    call(w.load, w)


@inline
def update(w: Work) -> int:
    """Test and apply the observations of epoch w.now.k. Returns how many were used."""
    n, head, outcome = w.n, w.head, w.outcomes[w.now.k]
    m, rank = _linearise(w), head.rank
    iterations = max(w.iterations, SETTLING_ITERATIONS if head.settle > 0 else 1)
    if w.policy != FLAG or iterations > 1 or w.reflections < math.inf:
        copy_matrix(w.S, w.saved_S, n)
        copy_vector(w.s, w.saved_s, n)
        copy_vector(w.x, w.ahead, n)
    left, untested = iterations, True
    while True:
        _sweep(w, m)
        left -= 1
        if left == 0 or not _relinearise(w, m):
            if untested and outcome.nis > w.critical * w.critical:  # the limit for one degree of freedom
                w.now.marks |= (
                    INCONSISTENT if quality.chi_square_tail(outcome.nis, outcome.dof) < w.alpha else 0
                )
            worst = quality.w_test(w, m, untested)
            if worst < 0:
                break
            m, left, untested = quality.adapt(w, m, worst), iterations, False
        copy_matrix(w.saved_S, w.S, n)
        copy_vector(w.saved_s, w.s, n)
        head.rank = rank
    if w.consider and m > 0:
        w.now.rows = m
        call(w.consider, w)
    add_scaled(w.x, 1.0, w.corrections[w.now.k], n)
    locate(w, w.x)
    unused = local()  # so that the compiler can leave out the Jacobian
    for j in range(w.bounds[w.now.k], w.bounds[w.now.k + 1]):
        if w.results[j].status != SKIPPED:
            w.results[j].residual = observe(w, j, w.x, unused)
    return m
