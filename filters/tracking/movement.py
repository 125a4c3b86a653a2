"""What the movement test (`changes.py`) remembers of the readings.

It keeps its own sums of them (see `evidence.py`), so it works alike with every form and outlier policy.
The latest epochs are pending. Older ones have settled into a reference, which is a filter of the position
alone, and into a history of blocks that grow with their age. So each epoch takes bounded work.
"""

from __future__ import annotations

import math
from typing import Annotated, Any

from navfilter.filters.native import Cube, Items, Matrix, Struct, Vector, kernel, record
from navfilter.filters.tracking.evidence import (
    add_shifted,
    assign,
    diagonal,
    erase,
    extract,
    loosen,
    solve_for,
)

PENDING, BLOCKS = 6, 32
MEMORY = 300.0  # degrees of freedom after which the variance factor begins to forget
STRAY = 16.0  # a cost above this, for each reading, is weighted down: four sigmas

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
def factor_of(m: Movement) -> float:
    """The variance factor of the readings, but at least 1."""
    return float(max(1.0, m.ledger.squares / max(m.ledger.dof, 1.0)))


@kernel
def compare(m: Movement, before: Matrix, after: Matrix) -> None:
    """joint = the evidence about a displacement between the two, with the position before it solved for."""
    a = m.axes
    erase(m.joint, 2 * a + 1)
    add_shifted(m.joint, before, 0.0, a)
    add_shifted(m.joint, after, 1.0, a)
    diagonal(m.joint, m.scales, a)
    solve_for(m.joint, 0, a, 2 * a + 1, m.scales)


@kernel
def loosen_before(m: Movement, E: Matrix, k: int) -> None:
    """Let the evidence E fade by the process noise before epoch k."""
    # The readings' weights are too large by the factor; the process noise is not.
    span, factor = m.spans[k], factor_of(m)
    m.new[0], m.new[1], m.new[2] = span.e / factor, span.n / factor, span.u / factor
    loosen(E, m.new, m.axes)


@kernel
def absorb(m: Movement, E: Matrix, k: int) -> tuple[float, float, float]:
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
            most = STRAY * max(dof, 1.0) * factor_of(m)
            squares = min(max(joint[a, a], 0.0), most)
            if joint[a, a] <= most:
                break
            weight = most / joint[a, a]
    assign(E, 1.0, weight, m.evidence[k], a + 1)
    E[a, a] -= joint[a, a]
    return weight, squares, float(dof)


@kernel
def drop(m: Movement, first: int, count: int) -> None:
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
def drop_scatter(m: Movement, k: int) -> None:
    """Make a block's least cost 0, so that a fit's cost is only that between the blocks."""
    a = m.axes
    assign(m.joint, 0.0, 1.0, m.evidence[k], a + 1)
    diagonal(m.joint, m.scales, a)
    solve_for(m.joint, 0, a, a + 1, m.scales)
    m.evidence[k, a, a] -= m.joint[a, a]


@kernel
def settle(m: Movement) -> None:
    """Move the oldest pending epoch into the reference and the history."""
    a, ledger, spans = m.axes, m.ledger, m.spans
    k = ledger.settled
    loosen_before(m, m.reference, k)
    assign(m.before, 0.0, 1.0, m.reference, a + 1)
    weight, squares, dof = absorb(m, m.reference, k)
    assign(m.evidence[k], weight, 0.0, m.evidence[k], a + 1)
    compare(m, m.before, m.evidence[k])
    extract(m.joint, a, m.innovations[k], a)
    drop_scatter(m, k)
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
    drop_scatter(m, best)
    drop(m, best + 1, 1)
    ledger.settled -= 1
