"""The movement test: has a point that should be still, but for its process noise, slipped or crept?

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

from navfilter.filters.native import kernel
from navfilter.filters.tracking.evidence import (
    add_shifted,
    assign,
    cost,
    diagonal,
    erase,
    extract,
    move_origin,
    solve_for,
)
from navfilter.filters.tracking.movement import (
    BLOCKS,
    PENDING,
    Movement,
    absorb,
    compare,
    drop,
    drop_scatter,
    factor_of,
    loosen_before,
    settle,
)

STILL, SLIP, CREEP = range(3)

AGREEING = 3  # so that one or two stray readings are no movement
LEAST_DOF = 5  # of the variance factor, before anything is tested
LOOK_BACK = 4.0  # a fit ignores the process noise, so it spans only so many times the age of the movement
BETTER = 10.83  # chi-square at 0.1%
STEADY = 1200.0  # the F ratio of a trend. Few random walks ever come so near to a ramp
CRITICAL = (math.inf, 23.93, 27.63, 30.66)  # chi-square at one in a million, by the directions observed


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
        loosen_before(m, m.before, j)
        readings = 0.0
        for k in range(j, end):
            assign(m.window, 1.0 if k > j else 0.0, 1.0, m.evidence[k], a + 1)
            readings += m.spans[k].readings
        compare(m, m.before, m.window)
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
            _, more, more_dof = absorb(m, m.before, j)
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
    return first if gain > STEADY * max(factor_of(m), scatter / (a * (end - 2))) else -1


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
        least -= BETTER * factor_of(m)
    for j in range(oldest, end - AGREEING + 1):
        for kind in range(CREEP if sudden else SLIP, CREEP + 1):
            squares = _fit(m, oldest, j, end, kind)
            if squares < least:
                least, first, moved = squares, j, kind
    _fit(m, oldest, first, end, moved)
    for i in range(0 if sudden and moved == SLIP else a):
        m.size[i] = m.joint[a + i, 2 * a]
    ledger.since = spans[first].since
    drop(m, 0, end - 1)
    ledger.settled, ledger.pending = 1, ledger.settled + ledger.pending - end
    spans[0].since = spans[0].t  # one block stands for the new position
    assign(m.evidence[0], 0.0, 1.0, m.window, a + 1)
    for k in range(1 + ledger.pending):  # counting from the new position keeps the digits of the sums
        move_origin(m.evidence[k], m.size, a)
    for i in range(a):
        m.origin[i] += m.size[i]
    drop_scatter(m, 0)
    assign(m.reference, 0.0, 1.0, m.evidence[0], a + 1)
    erase(m.innovations[0], a + 1)
    return moved


@kernel
def sigmas_of(m: Movement) -> float:
    """The latest movement's size, in sigmas of the epoch that showed it."""
    square = 0.0
    for i in range(m.axes):
        for j in range(m.axes):
            square += m.size[i] * m.newest[i, j] * m.size[j]
    return math.sqrt(max(square, 0.0) / factor_of(m))


@kernel
def take_epoch(m: Movement) -> int:
    """Take in the epoch that stands after the pending ones. Returns STILL, SLIP or CREEP."""
    ledger = m.ledger
    assign(m.newest, 0.0, 1.0, m.evidence[ledger.settled + ledger.pending], m.axes + 1)
    ledger.pending += 1
    if ledger.pending > PENDING:
        settle(m)
    count = _slipped(m)
    if count == 0:
        found = _drifted(m)
        found = _trending(m) if found < 0 else found
        return STILL if found < 0 else _describe(m, found, ledger.settled, False)
    while ledger.pending > count:
        settle(m)
    moved = _describe(m, ledger.settled, ledger.settled + count, True)
    known, ledger.support = ledger.support >= AGREEING, ledger.support + count
    return moved if known else STILL  # else it was the first readings that were off
