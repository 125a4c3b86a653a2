"""Testing each observation, and what the policy does with one that fails.

For innovations v with covariance S, Baarda's statistic and the minimal detectable bias of observation i are

    w = (S^-1 v)_i / sqrt((S^-1)_ii),    MDB = sqrt(lambda_0 / (S^-1)_ii).
"""

from __future__ import annotations

import math

from navfilter.filters.epoch.readings import Epoch
from navfilter.filters.epoch.system import Findings, Rules, Sweep
from navfilter.filters.native import inline, kernel, local
from navfilter.filters.records import (
    ARRIVAL,
    DOWNWEIGHTED,
    FLAG,
    LENGTH,
    REJECT,
    REJECTED,
    SUSPECT,
    USED,
    Reading,
    Result,
)
from navfilter.filters.rows import clear, copy_vector


@inline
def _reflected(rules: Rules, reading: Reading, result: Result) -> bool:
    """A reflection only ever lengthens a path, so a range that reads long is doubted sooner."""
    return bool(result.w > rules.reflections and (reading.geometry == LENGTH or reading.geometry == ARRIVAL))


@inline
def innovation_sigmas(sweep: Sweep, m: int, findings: Findings) -> None:
    """Write sqrt(S_ii) for each row, from row i of M^-1."""
    share = local()
    for i in range(m):
        spread = sweep.rows[i].alpha
        for c in range(i - 1, -1, -1):
            total = -sweep.M[i, c]
            for between in range(c + 1, i):
                total -= share[between] * sweep.M[between, c]
            share[c] = total
            if total != 0.0:
                spread += total * total * sweep.rows[c].alpha
        findings.results[sweep.rows[i].entry].sigma = math.sqrt(spread) if spread < math.inf else math.nan


@inline
def w_test(rules: Rules, epoch: Epoch, sweep: Sweep, m: int, findings: Findings) -> int:
    """Write each row's statistics. Returns the worst row that the policy must act on, or -1."""
    worst, largest, suspects = -1, 0.0, 0
    for i in range(m):
        row = sweep.rows[i]
        result = findings.results[row.entry]
        result.innovation, result.alpha = row.misfit, row.alpha
        if result.status == USED:
            root = 1.0 / math.sqrt(row.weight) if row.weight > 0.0 else math.nan
            result.w, result.mdb = row.weighted * root, rules.detectable * root
            blunder = abs(result.w) > rules.critical
            if (blunder and rules.policy != FLAG) or _reflected(rules, epoch.readings[row.entry], result):
                if abs(result.w) > largest:
                    worst, largest = i, abs(result.w)
            elif blunder:
                suspects += 1
    for i in range(m if suspects and worst < 0 else 0):
        result = findings.results[sweep.rows[i].entry]
        if result.status == USED and abs(result.w) > rules.critical:
            result.status = SUSPECT
    return worst


@kernel
def adapt(rules: Rules, epoch: Epoch, sweep: Sweep, m: int, worst: int, findings: Findings) -> int:
    """Reject or downweight a row, and return how many are left."""
    row = sweep.rows[worst]
    result = findings.results[row.entry]
    if rules.policy != REJECT or abs(result.w) <= rules.critical:
        # Under huber it then pulls on the state as one at the critical value would. A reflection's pull fades.
        result.status = DOWNWEIGHTED
        reflected = _reflected(rules, epoch.readings[row.entry], result)
        inflation = (result.w / rules.reflections) ** 2.0 if reflected else abs(result.w) / rules.critical
        row.variance += min((inflation - 1.0) / row.weight, 1e200)
        return m
    result.status = REJECTED
    clear(findings.gains[row.entry], findings.n)
    for i in range(worst, m - 1):
        row, following = sweep.rows[i], sweep.rows[i + 1]
        row.entry, row.misfit, row.variance = following.entry, following.misfit, following.variance
        copy_vector(sweep.H[i + 1], sweep.H[i], findings.n)
    return m - 1


@kernel
def chi_square_tail(value: float, dof: int) -> float:
    """The chance of a larger value. For whole degrees of freedom the series is finite."""
    half, odd = 0.5 * min(value, 1e4), dof % 2
    total = math.erfc(math.sqrt(half)) if odd else 0.0
    term = math.exp(-half) * (2.0 * math.sqrt(half / math.pi) if odd else 1.0)
    for i in range(1, dof // 2 + 1):
        total += term
        term *= half / (i + 0.5 * odd)
    return total
