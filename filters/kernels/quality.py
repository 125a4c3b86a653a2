"""Quality control: testing each observation, and noticing when the track itself is at fault.

For innovations v with covariance S, Baarda's statistic and the minimal detectable bias of observation i are

    w = (S^-1 v)_i / sqrt((S^-1)_ii),    MDB = sqrt(lambda_0 / (S^-1)_ii).
"""

from __future__ import annotations

import math

from navfilter.filters.kernels.factors import clear, copy_vector
from navfilter.filters.kernels.geodesy import locate
from navfilter.filters.kernels.records import (
    ADRIFT,
    BEARING,
    DOWNWEIGHTED,
    FLAG,
    PSEUDORANGE,
    RANGE,
    REJECT,
    REJECTED,
    RUNNING,
    SAMPLES,
    SKIPPED,
    SUSPECT,
    USED,
    WINDOW,
)
from navfilter.filters.kernels.sensors import sight, source_of, variance
from navfilter.filters.kernels.work import Work
from navfilter.filters.native import call, inline, kernel

FAILING = 2  # failures in a row after which a source counts as failing
STUCK = 5  # and after which a new fix is worth trying on its word alone
SETTLING = 20  # epochs of iterated updates after a fix or a gap


@inline
def _reflected(w: Work, j: int) -> bool:
    """A reflection only ever lengthens a path, so a range that reads long is doubted sooner."""
    return bool(w.results[j].w > w.reflections and source_of(w, j).kind <= PSEUDORANGE)


@inline
def w_test(w: Work, m: int, first: bool) -> int:
    """Write each row's statistics. Returns the worst row that the policy must act on, or -1."""
    worst, largest, suspects = -1, 0.0, 0
    for i in range(m):
        row = w.rows[i]
        result = w.results[row.entry]
        result.innovation, result.alpha = row.misfit, row.alpha
        if first:  # S_ii, from row i of M^-1
            spread, share = row.alpha, w.a
            for c in range(i - 1, -1, -1):
                total = -w.M[i, c]
                for between in range(c + 1, i):
                    total -= share[between] * w.M[between, c]
                share[c] = total
                if total != 0.0:
                    spread += total * total * w.rows[c].alpha
            result.sigma = math.sqrt(spread) if spread < math.inf else math.nan
        if result.status == USED:
            root = 1.0 / math.sqrt(row.weight) if row.weight > 0.0 else math.nan
            result.w, result.mdb = row.weighted * root, w.detectable * root
            blunder = abs(result.w) > w.critical
            if (blunder and w.policy != FLAG) or _reflected(w, row.entry):
                if abs(result.w) > largest:
                    worst, largest = i, abs(result.w)
            elif blunder:
                suspects += 1
    for i in range(m if suspects and worst < 0 else 0):
        result = w.results[w.rows[i].entry]
        if result.status == USED and abs(result.w) > w.critical:
            result.status = SUSPECT
    return worst


@kernel
def adapt(w: Work, m: int, worst: int) -> int:
    """Reject or downweight a row, and return how many are left."""
    row = w.rows[worst]
    result = w.results[row.entry]
    reflected = _reflected(w, row.entry)
    if w.policy != REJECT or abs(result.w) <= w.critical:
        # Under huber it then pulls on the state as one at the critical value would. A reflection's pull fades.
        result.status = DOWNWEIGHTED
        inflation = (result.w / w.reflections) ** 2.0 if reflected else abs(result.w) / w.critical
        row.variance += min((inflation - 1.0) / row.weight, 1e200)
        return m
    result.status = REJECTED
    clear(w.gains[row.entry], w.n)
    for i in range(worst, m - 1):
        row, following = w.rows[i], w.rows[i + 1]
        row.entry, row.misfit, row.variance = following.entry, following.misfit, following.variance
        copy_vector(w.H[i + 1], w.H[i], w.n)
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


@kernel
def check_gap(w: Work) -> None:
    """After an unusual pause, decide whether the prediction is still good enough to linearise about."""
    k, head = w.now.k, w.head
    reach, straight, count = w.extent, math.inf, 0
    locate(w, w.x)
    for j in range(w.bounds[k], w.bounds[k + 1]):
        kind, sigma, length = source_of(w, j).kind, math.sqrt(variance(w, j)), w.value[j]
        if kind == BEARING:
            dx, dy, dz = sight(w, j)
            length = math.sqrt(dx * dx + dy * dy + dz * dz)
            sigma = math.radians(sigma) * length
        if (kind == RANGE or kind == BEARING) and sigma < math.inf:
            # The position's variance up to which the curvature of this observation costs under three sigma.
            straight = min(straight, 6.0 * max(length, 0.1 * w.extent) * sigma)
            reach, count = max(reach, length), count + 1
    if count == 0:
        return
    call(w.covariance, w)
    spread = 0.0
    for i in range(w.axes):
        spread += w.covariances[k, i, i]
    if 9.0 * head.spread < spread < math.inf:
        hopeless = spread > 0.25 * reach * reach
        if hopeless or (spread > straight and count <= w.axes < head.seen):
            head.phase, head.due = ADRIFT, not hopeless
            head.trouble = head.wait = head.attempts = 0
        elif spread > straight:  # this epoch places the tag by itself, so iterating is enough
            head.settle = SETTLING


@inline
def _recent(w: Work, slot: int) -> bool:
    return bool(w.tally[slot].heard > 0 and w.head.heard - w.tally[slot].heard < 3 * min(w.head.seen, 64))


@kernel
def _check_lock(w: Work) -> None:
    """A gate alone locks out for good. When sources keep failing, ask whether a fresh fix explains them."""
    head = w.head
    heard = troubled = beacons = stuck = 0
    for slot in range(len(w.tally)):
        if _recent(w, slot):
            tally = w.tally[slot]
            heard += 1
            troubled += tally.streak > 0
            beacons += tally.streak >= FAILING and tally.kind <= BEARING
            stuck += tally.streak >= STUCK
    head.trouble = min(head.trouble + 1, WINDOW) if troubled else 0
    head.due = stuck > 0 or (beacons > 1 and 2 * beacons >= heard)
    lost = 2 * stuck > heard
    if not troubled or lost > head.lost:
        head.wait = head.attempts = 0
    head.lost = lost


@kernel
def _sample(w: Work) -> None:
    """Keep rounds of readings spread evenly over the run, halving them whenever the store is full."""
    head = w.head
    for slot in range(len(w.tally)):
        if head.samples == SAMPLES:
            for i in range(SAMPLES // 2):
                w.samples[slot, i] = w.samples[slot, 2 * i + 1]
        place = SAMPLES // 2 if head.samples == SAMPLES else head.samples
        fresh = w.tally[slot].heard > 0 and head.heard - w.tally[slot].heard < head.seen
        w.samples[slot, place] = w.tally[slot].value if fresh else math.nan
    if head.samples == SAMPLES:
        head.samples, head.stride = SAMPLES // 2, 2 * head.stride
    head.samples += 1


@inline
def account(w: Work) -> None:
    """Add the epoch's observations to the tallies, and watch for a lock-out."""
    k, head, failed = w.now.k, w.head, False
    for j in range(w.bounds[k], w.bounds[k + 1]):
        result, tally = w.results[j], w.tally[w.slot[w.index[j]]]
        if j == w.bounds[k]:
            head.heard += 1
        if result.status == SKIPPED:
            tally.skipped += 1
            continue
        head.seen += tally.heard == 0
        tally.heard, tally.value = head.heard, w.value[j]
        if result.status == USED:
            tally.used += 1
            tally.streak = 0
        else:
            tally.suspect += result.status == SUSPECT
            tally.downweighted += result.status == DOWNWEIGHTED
            tally.rejected += result.status == REJECTED
            tally.streak = 0 if abs(result.w) <= w.critical else tally.streak + 1
            failed = True
        if result.status != REJECTED and not math.isnan(result.residual):
            tally.residuals += result.residual
            tally.squares += result.residual * result.residual
    if w.bounds[k + 1] > w.bounds[k] and head.heard & (head.stride - 1) == 0:
        _sample(w)
    if w.restart and w.policy != FLAG and (failed or head.trouble > 0) and head.phase == RUNNING:
        _check_lock(w)
