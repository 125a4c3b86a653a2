"""Watching a still point: each epoch's readings go to the movement test, and its findings become events."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from navfilter.filters.epoch.readings import Epoch, observe
from navfilter.filters.epoch.system import Findings, Room, System
from navfilter.filters.forms.base import Gaussian
from navfilter.filters.matrices import Array
from navfilter.filters.native import Vector, kernel, routine
from navfilter.filters.rows import dot
from navfilter.filters.site import locate
from navfilter.filters.tracking.changes import CREEP, SLIP, STILL, sigmas_of, take_epoch
from navfilter.filters.tracking.evidence import erase
from navfilter.filters.tracking.jumps import widen_state
from navfilter.filters.tracking.movement import BLOCKS, LEDGER, PENDING, SPAN, Movement

FAR = 1e14  # variances between the origin and the point, beyond which the sums would lose their digits
RELEASE = 100.0  # to follow a slip, the position's sigma is raised to so many times its size
LASTING = 3.0  # a creep is taken to go on for so many times as long as it took to show


def movement_fields(axes: int) -> list[tuple[Any, ...]]:
    """What a track remembers for the test, as the fields of a record. With 0 axes there is no test."""
    spans, square = (BLOCKS + PENDING + 2 if axes else 0), (axes + 1, axes + 1)
    vectors = [(name, np.float64, (axes,)) for name in ("origin", "size", "total", "wander")]
    arrays = [(name, np.float64, (spans, *square)) for name in ("evidence", "innovations")]
    return [
        ("ledger", LEDGER, (1,)),
        *vectors,
        ("reference", np.float64, square),
        ("spans", SPAN, (spans,)),
        *arrays,
    ]


def bound(fields: Any) -> Movement:
    """The struct that works on such a record."""
    scratch = {name: np.zeros((4, 4)) for name in ("newest", "before", "window")} | {
        "joint": np.zeros((7, 7))
    }
    vectors = {name: np.zeros(4) for name in ("scales", "old", "new")}
    return Movement(
        axes=len(fields["origin"]),
        **{name: fields[name] for name in fields.dtype.names},
        **scratch,
        **vectors,
    )


def counts_fit(fields: Any) -> bool:
    """Whether the counts in a record that came from outside lie within its arrays."""
    return bool(
        0 <= fields["ledger"]["settled"][0] <= BLOCKS and 0 <= fields["ledger"]["pending"][0] <= PENDING
    )


@kernel
def _summed(system: System, x: Vector, epoch: Epoch, room: Room, m: Movement) -> int:
    """Put the epoch's readings, as linear in the position about x, after the pending ones. Returns how many."""
    a, count, h = m.axes, 0, room.scalar.h
    E, row = m.evidence[m.ledger.settled + m.ledger.pending], m.scales
    erase(E, a + 1)
    locate(room.site, x)
    for i in range(epoch.count):
        misfit, variance = observe(system.sensors, room.site, epoch, i, x, h), epoch.readings[i].variance
        reach, slope = 0.0, 0.0
        for j in range(a):
            row[j] = h[j]
            reach += h[j] * (x[j] - m.origin[j])
            slope += abs(h[j])
        if slope > 0.0 and (misfit * misfit + reach * reach) / variance < 1e100 and variance < math.inf:
            if reach * reach > FAR * variance:
                return -1
            row[a] = misfit + reach
            for j in range(a + 1):
                for k in range(a + 1):
                    E[j, k] += row[j] * row[k] / variance
            count += 1
    return count


@kernel
def _tested(system: System, x: Vector, epoch: Epoch, t: float, room: Room, m: Movement) -> int:
    """Put an epoch, whose predicted state is x, to the test. Returns STILL, SLIP or CREEP."""
    a, ledger = m.axes, m.ledger
    count = _summed(system, x, epoch, room, m) if ledger.begun else -1
    if count < 0:
        ledger.begun, ledger.settled, ledger.pending, ledger.support = 1, 0, 0, 0.0
        erase(m.reference, a + 1)
        for i in range(a):
            m.origin[i] = x[i]
        count = _summed(system, x, epoch, room, m)
    if count <= 0:
        return STILL
    span = m.spans[ledger.settled + ledger.pending]
    span.since, span.t, span.epochs, span.readings = t, t, 1.0, count
    span.e, span.n, span.u = m.wander[0], m.wander[min(1, a - 1)], m.wander[a - 1]
    moved = take_epoch(m)
    for i in range(a):
        m.wander[i] = 0.0
        m.total[i] += m.size[i] if moved != STILL else 0.0
    if moved != STILL:
        ledger.count, ledger.kind = ledger.count + 1, moved
    return moved


@routine
def watch(
    system: System,
    state: Gaussian,
    epoch: Epoch,
    t: float,
    k: int,
    follow: int,
    findings: Findings,
    room: Room,
    m: Movement,
) -> int:
    """Test epoch k, between its prediction and its update. Returns STILL, SLIP or CREEP.

    To `follow` a slip, the state takes that step, with a variance so large that the past no longer counts. A creep
    of size d in the time T is followed as a random walk of d sigma / T, where sigma is that of one epoch.
    Where there is a `schedule`, that says all.
    """
    ledger, step = m.ledger, room.step
    elapsed, ledger.t = t - ledger.t, t
    for i in range(m.axes if ledger.begun and step.dt == elapsed > 0.0 else 0):
        for c in range(step.noises):
            m.wander[i] += step.G[c, i] * step.G[c, i]
        ledger.wanders |= m.wander[i] > 0.0
    variance = ledger.rate * max(min(elapsed, ledger.until - t + elapsed), 0.0)
    moved = _tested(system, state.x, epoch, t, room, m)
    square = dot(m.size, m.size, m.axes)
    if moved == SLIP:
        variance = RELEASE * RELEASE * square
    elif moved == CREEP and t > ledger.since:
        ledger.rate = square / max(sigmas_of(m), 1.0) / (t - ledger.since)
        ledger.until, variance = t + LASTING * (t - ledger.since), square
    scheduled = len(m.schedule) > 0
    variance = m.schedule[k] if scheduled else variance
    for i in range(m.axes if follow and variance > 0.0 else 0):
        shift = m.size[i] if moved == SLIP and not scheduled else 0.0
        widen_state(system, state, i, shift, variance, findings, room)
    return moved


def schedule(t: Array, movements: Sequence[tuple[Any, Array]]) -> Array:
    """The variance that each epoch needs, for a run that follows each movement from when it began.

    `movements` has the ledger and the size as they were when each was found.
    """
    variances = np.zeros(len(t))
    for ledger, size in movements:
        since, until = ledger.since, ledger.until
        if ledger.kind == SLIP or ledger.t <= since:
            variances[np.searchsorted(t, since)] += RELEASE * RELEASE * float(size @ size)
        else:
            first, stop = max(int(np.searchsorted(t, since)), 1), int(np.searchsorted(t, until)) + 1
            walk = ledger.rate * np.diff(t[first - 1 : stop].clip(since, until))
            variances[first:stop] = np.maximum(variances[first:stop], walk)
    return variances


def moved_event(m: Movement) -> dict[str, Any]:
    """The event for the latest movement."""
    kind = "creep" if m.ledger.kind == CREEP else "slip"
    return {"type": "moved", "since": float(m.ledger.since), "size": m.size.tolist(), "kind": kind}
