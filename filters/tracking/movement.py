"""The movement test: has a point that should be still, but for its process noise, slipped or crept?

It keeps its own sums of the readings (see `evidence.py`), so it works alike with every form and outlier policy.
The latest epochs are pending. Older ones have settled into a reference, which is a filter of the position
alone, and into a history of blocks that grow with their age. So each epoch takes bounded work.

    A slip     The last 3 to 6 epochs differ from all before them, and at least three agree on that.
    The rest   The reference's innovations since some block began do not average 0. A step and a ramp are then
               fitted from each block on, and the best gives the date and the size.

    A trend    Process noise hides a slow creep from the innovations, and a fit makes it large enough to. So the
               history is also tested for a ramp that stands far above its own scatter about that ramp.

All are likelihood-ratio tests. Their statistics are divided by the variance factor of the readings where that is
above 1, so that understated sigmas raise no alarms.
"""

from __future__ import annotations

import math
from typing import Annotated, Any

from navfilter.filters.native import Cube, Items, Matrix, Struct, Vector, kernel, record
from navfilter.filters.tracking.evidence import (
    add_shifted,
    assign,
    cost,
    diagonal,
    erase,
    extract,
    loosen,
    solve_for,
)

STILL, SLIP, CREEP = range(3)

PENDING, BLOCKS = 6, 32
AGREEING = 3  # so that one or two stray readings are no movement
LEAST_DOF = 5  # of the variance factor, before anything is tested
MEMORY = 300.0  # degrees of freedom after which the variance factor begins to forget
STRAY = 16.0  # a cost above this, for each reading, is weighted down: four sigmas
LOOK_BACK = 4.0  # a fit ignores the process noise, so it spans only so many times the age of the movement
BETTER = 10.83  # chi-square at 0.1%
STEADY = 1200.0  # the F ratio of a trend. Few random walks ever come so near to a ramp
CRITICAL = (math.inf, 23.93, 27.63, 30.66)  # chi-square at one in a million, by the directions observed

# An epoch, or a block of them. `t` is their mean time, and `e`, `n`, `u` the process noise before an epoch.
SPAN = record("since t epochs readings e n u")
#   t, begun          the time of the last epoch; 1 once there has been one
#   squares, dof      their ratio is the variance factor
#   support           the weight of the epochs that have settled
#   wanders, turn     1 once there has been process noise; it counts the epochs, to try each start of a trend in turn
#   count             of movements; `since` and `kind` describe the latest
#   rate, until       the variance each second that follows a creep, and when it ends
LEDGER = record("t squares dof support since rate until", "begun settled pending count kind wanders turn")


class Movement(Struct):
    axes: int
    ledger: Annotated[Any, Items(LEDGER, 0)]
    origin: Vector  # positions are counted from here
    size: Vector  # of the latest movement
    total: Vector  # of all
    wander: Vector  # the process noise since the last readings
    reference: Matrix
    spans: Annotated[Any, Items(SPAN, 1)]  # the settled blocks, then the pending epochs
    evidence: Cube  # of each span, about the position
    innovations: Cube  # of each block, about a displacement from the reference as it then was
    schedule: Vector  # for smoothing only: see `monitoring.schedule`
    # Scratch
    newest: Matrix
    before: Matrix
    window: Matrix
    joint: Matrix
    scales: Vector
    old: Vector
    new: Vector


@kernel
def _factor(m: Movement) -> float:
    return float(max(1.0, m.ledger.squares / max(m.ledger.dof, 1.0)))


@kernel
def _compare(m: Movement, before: Matrix, after: Matrix) -> None:
    """joint = the evidence about a displacement between the two, with the position before it solved for."""
    a = m.axes
    erase(m.joint, 2 * a + 1)
    add_shifted(m.joint, before, 0.0, a)
    add_shifted(m.joint, after, 1.0, a)
    diagonal(m.joint, m.scales, a)
    solve_for(m.joint, 0, a, 2 * a + 1, m.scales)


@kernel
def _loosen_before(m: Movement, E: Matrix, k: int) -> None:
    span, factor = (
        m.spans[k],
        _factor(m),
    )  # the readings' weights are too large by that; the process noise is not
    m.new[0], m.new[1], m.new[2] = span.e / factor, span.n / factor, span.u / factor
    loosen(E, m.new, m.axes)


@kernel
def _absorb(m: Movement, E: Matrix, k: int) -> tuple[float, float, float]:
    """Add epoch k to the evidence E, whose least cost is 0 and stays so.

    Returns the epoch's weight, its cost (at most that of a stray one), and the degrees of freedom of that.
    """
    a, joint = m.axes, m.joint
    assign(joint, 0.0, 1.0, E, a + 1)
    diagonal(joint, m.scales, a)
    dof = m.spans[k].readings + solve_for(joint, 0, a, a + 1, m.scales)
    weight, squares = 1.0, 0.0
    for attempt in range(2):
        assign(joint, 0.0, 1.0, E, a + 1)
        assign(joint, 1.0, weight, m.evidence[k], a + 1)
        diagonal(joint, m.scales, a)
        rank = solve_for(joint, 0, a, a + 1, m.scales)
        if attempt == 0:
            dof -= rank
            most = STRAY * max(dof, 1.0) * _factor(m)
            squares = min(max(joint[a, a], 0.0), most)
            if joint[a, a] <= most:
                break
            weight = most / joint[a, a]
    assign(E, 1.0, weight, m.evidence[k], a + 1)
    E[a, a] -= joint[a, a]
    return weight, squares, float(dof)


@kernel
def _drop(m: Movement, first: int, count: int) -> None:
    """Close up the spans over `count` of them."""
    for k in range(first, m.ledger.settled + m.ledger.pending - count):
        span, source = m.spans[k], m.spans[k + count]
        span.since, span.t, span.epochs, span.readings = (
            source.since,
            source.t,
            source.epochs,
            source.readings,
        )
        span.e, span.n, span.u = source.e, source.n, source.u
        assign(m.evidence[k], 0.0, 1.0, m.evidence[k + count], m.axes + 1)
        assign(m.innovations[k], 0.0, 1.0, m.innovations[k + count], m.axes + 1)


@kernel
def _drop_scatter(m: Movement, k: int) -> None:
    """Make a block's least cost 0, so that a fit's cost is only that between the blocks."""
    a = m.axes
    assign(m.joint, 0.0, 1.0, m.evidence[k], a + 1)
    diagonal(m.joint, m.scales, a)
    solve_for(m.joint, 0, a, a + 1, m.scales)
    m.evidence[k, a, a] -= m.joint[a, a]


@kernel
def _settle(m: Movement) -> None:
    """Move the oldest pending epoch into the reference and the history."""
    a, ledger, spans = m.axes, m.ledger, m.spans
    k = ledger.settled
    _loosen_before(m, m.reference, k)
    assign(m.before, 0.0, 1.0, m.reference, a + 1)
    weight, squares, dof = _absorb(m, m.reference, k)
    assign(m.evidence[k], weight, 0.0, m.evidence[k], a + 1)
    _compare(m, m.before, m.evidence[k])
    extract(m.joint, a, m.innovations[k], a)
    _drop_scatter(m, k)
    keep = min(1.0, MEMORY / max(ledger.dof, 1.0))
    ledger.squares, ledger.dof = keep * ledger.squares + squares, keep * ledger.dof + dof
    ledger.support += weight
    ledger.settled, ledger.pending = k + 1, ledger.pending - 1
    if ledger.settled <= BLOCKS:
        return
    best, least, age = 0, math.inf, 1.0
    for j in range(k - 1, -1, -1):  # merge the two neighbours that are smallest for their age
        share = (spans[j].epochs + spans[j + 1].epochs) / age
        if share <= least:
            best, least = j, share
        age += spans[j + 1].epochs
    older, newer = spans[best], spans[best + 1]
    older.epochs += newer.epochs
    older.t += (newer.t - older.t) * newer.epochs / older.epochs
    assign(m.evidence[best], 1.0, 1.0, m.evidence[best + 1], a + 1)
    assign(m.innovations[best], 1.0, 1.0, m.innovations[best + 1], a + 1)
    _drop_scatter(m, best)
    _drop(m, best + 1, 1)
    ledger.settled -= 1


@kernel
def _excess(statistic: float, rank: int, squares: float, dof: float) -> float:
    """The statistic over its critical value.

    Where the readings contradict their sigmas, the variance factor is only an estimate. Then dof log(1 + T / dof)
    brings the statistic T back to about chi-square.
    """
    if dof < LEAST_DOF:
        return 0.0
    factor = max(squares / dof, 1.0)
    statistic = max(statistic, 0.0) / factor
    if factor > 1.0 + 3.0 * math.sqrt(2.0 / dof):
        statistic = dof * math.log(1.0 + statistic / dof)
    return statistic / CRITICAL[rank]


@kernel
def _slipped(m: Movement) -> int:
    """How many of the pending epochs follow a slip, whose size is then set; or 0."""
    a, ledger, joint = m.axes, m.ledger, m.joint
    last, end = 2 * a, ledger.settled + ledger.pending
    squares, dof, best, count = ledger.squares, ledger.dof, 1.0, 0
    assign(m.before, 0.0, 1.0, m.reference, a + 1)
    for j in range(ledger.settled, end):
        _loosen_before(m, m.before, j)
        readings = 0.0
        for k in range(j, end):
            assign(m.window, 1.0 if k > j else 0.0, 1.0, m.evidence[k], a + 1)
            readings += m.spans[k].readings
        _compare(m, m.before, m.window)
        unmoved = joint[last, last]
        rank = solve_for(joint, a, a, last + 1, m.scales)
        scatter = max(joint[last, last], 0.0)
        excess = _excess(unmoved - scatter, rank, squares + scatter, dof + readings - rank)
        if excess > best:  # only the likeliest date counts, even if too few epochs have come since
            for i in range(a):
                m.size[i] = joint[a + i, last]
                m.old[i], m.new[i] = joint[i, last], joint[i, last] + m.size[i]
            agreeing = 0
            for k in range(j, end):
                agreeing += cost(m.evidence[k], m.new, a) < cost(m.evidence[k], m.old, a)
            best, count = excess, end - j if agreeing >= AGREEING and 4 * agreeing >= 3 * (end - j) else 0
        if j < end - 1:
            _, more, more_dof = _absorb(m, m.before, j)
            squares, dof = squares + more, dof + more_dof
    return count


@kernel
def _drifted(m: Movement) -> int:
    """The block since which the innovations are furthest from averaging 0, if that is significant; or -1."""
    a, ledger, joint = m.axes, m.ledger, m.joint
    best, found, epochs = 1.0, -1, 0.0
    for j in range(ledger.settled - 1, -1, -1):
        assign(m.window, 1.0 if epochs else 0.0, 1.0, m.innovations[j], a + 1)
        epochs += m.spans[j].epochs
        if epochs >= PENDING:
            assign(joint, 0.0, 1.0, m.window, a + 1)
            diagonal(joint, m.scales, a)
            rank = solve_for(joint, 0, a, a + 1, m.scales)
            excess = _excess(m.window[a, a] - joint[a, a], rank, ledger.squares, ledger.dof)
            if excess > best:
                best, found = excess, j
    return found


@kernel
def _fit(m: Movement, oldest: int, first: int, end: int, kind: int) -> float:
    """Fit the spans from `oldest` to `end` with a position that was x - d until span `first`, and is x now.

    Returns the least cost. `joint` then holds d, and `window` the evidence about x.
    """
    a, spans, joint = m.axes, m.spans, m.joint
    start, now = spans[first].since, spans[end - 1].t
    erase(joint, 2 * a + 1)
    for k in range(oldest, end):
        done = (
            0.0
            if k < first
            else (spans[k].t - start) / (now - start)
            if kind == CREEP and now > start
            else 1.0
        )
        add_shifted(joint, m.evidence[k], done - 1.0, a)
    diagonal(joint, m.scales, a)
    solve_for(joint, a, a, 2 * a + 1, m.scales)
    extract(joint, 0, m.window, a)
    solve_for(joint, 0, a, 2 * a + 1, m.scales)
    m.window[a, a] -= joint[2 * a, 2 * a]
    return float(joint[2 * a, 2 * a])


@kernel
def _trending(m: Movement) -> int:
    """A block from which the history follows a ramp; or -1. One start is tried at each epoch."""
    a, ledger = m.axes, m.ledger
    end, ledger.turn = ledger.settled, ledger.turn + 1
    if not ledger.wanders or end < BLOCKS:
        return -1
    first = ledger.turn % (end - PENDING)
    scatter = _fit(m, 0, first, end, CREEP)
    gain = _fit(m, 0, 0, end, SLIP) - scatter  # a slip before the first block is no movement at all
    return first if gain > STEADY * max(_factor(m), scatter / (a * (end - 2))) else -1


@kernel
def _describe(m: Movement, found: int, end: int, sudden: bool) -> int:
    """Date and size a movement that shows from span `found` on, and make the new position the reference.

    A `sudden` one stays the slip that was found, unless a ramp fits significantly better.
    """
    a, ledger, spans = m.axes, m.ledger, m.spans
    oldest, now = found, spans[end - 1].t
    while oldest > 0 and now - spans[oldest].since <= LOOK_BACK * (now - spans[found].since):
        oldest -= 1
    least, first, moved = _fit(m, oldest, found, end, SLIP), found, SLIP
    if sudden:
        least -= BETTER * _factor(m)
    for j in range(oldest, end - AGREEING + 1):
        for kind in range(CREEP if sudden else SLIP, CREEP + 1):
            squares = _fit(m, oldest, j, end, kind)
            if squares < least:
                least, first, moved = squares, j, kind
    _fit(m, oldest, first, end, moved)
    for i in range(0 if sudden and moved == SLIP else a):
        m.size[i] = m.joint[a + i, 2 * a]
    ledger.since = spans[first].since
    _drop(m, 0, end - 1)
    ledger.settled, ledger.pending = 1, ledger.settled + ledger.pending - end
    spans[0].since = spans[0].t  # one block stands for the new position
    assign(m.reference, 0.0, 1.0, m.window, a + 1)
    assign(m.evidence[0], 0.0, 1.0, m.window, a + 1)
    erase(m.innovations[0], a + 1)
    return moved


@kernel
def sigmas_of(m: Movement) -> float:
    """The latest movement's size, in sigmas of the epoch that showed it."""
    square = 0.0
    for i in range(m.axes):
        for j in range(m.axes):
            square += m.size[i] * m.newest[i, j] * m.size[j]
    return math.sqrt(max(square, 0.0) / _factor(m))


@kernel
def take_epoch(m: Movement) -> int:
    """Take in the epoch that stands after the pending ones. Returns STILL, SLIP or CREEP."""
    ledger = m.ledger
    assign(m.newest, 0.0, 1.0, m.evidence[ledger.settled + ledger.pending], m.axes + 1)
    ledger.pending += 1
    if ledger.pending > PENDING:
        _settle(m)
    count = _slipped(m)
    if count == 0:
        found = _drifted(m)
        found = _trending(m) if found < 0 else found
        return STILL if found < 0 else _describe(m, found, ledger.settled, False)
    while ledger.pending > count:
        _settle(m)
    moved = _describe(m, ledger.settled, ledger.settled + count, True)
    known, ledger.support = ledger.support >= AGREEING, ledger.support + count
    return moved if known else STILL  # else it was the first readings that were off
