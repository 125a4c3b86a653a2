"""One target's times in a file: counters that wrap, wrong dates, restarts, and times rounded to a second."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from navfilter.app.formats.batches import Batch, Floats, Rows
from navfilter.app.formats.notes import Notes
from navfilter.app.formats.plausibility import scales
from navfilter.app.formats.source import spot
from navfilter.app.formats.units import DAY

if TYPE_CHECKING:
    from navfilter.filters import Model

_ROLLOVER = 1024 * 7  # days
_PERIODS = {
    **{
        f"a {bits}-bit counter of {unit.name} wrapped": 2**bits / unit.per_base
        for bits in (16, 24, 31, 32)
        for unit in scales.TIME_UNITS
    },
    **{f"a {bits}-bit counter wrapped": float(2**bits) for bits in (16, 32)},
    "the time of day passed midnight": float(DAY),
    "the time of the week began again": 7.0 * DAY,
}
_SIGNIFICANT = 3.0  # sigmas


class Jump(NamedTuple):
    """The seconds to add to the times after a jump, and its cause."""

    seconds: float
    cause: str


def typical_step(t: Floats) -> float:
    """The median of the steps forward, or NaN."""
    steps = np.diff(t)
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else math.nan


def wrap(before: float, after: float, typical: float) -> Jump | None:
    """The counter whose period makes this step back an ordinary one. Chance does that 1 time in 100 at most."""
    for cause, period in _PERIODS.items():
        window = max(period / 1000, 5 * typical)
        if window <= period / 100 and after < before <= period and 0 <= after + period - before <= window:
            return Jump(period, cause)
    return None


def wrong_date(before: float, after: float, typical: float) -> Jump | None:
    """A jump of whole days while the time of day runs on. Chance does that 1 time in 100 at most."""
    window = 2.5 * typical
    days = math.floor((after - before + 1e-6) / DAY)
    if not (days and window <= DAY / 100 and after - before - days * DAY <= window):
        return None
    if days % _ROLLOVER == 0:
        return Jump(-days * DAY, "the GPS week number rolled over, and the date jumped by 1,024 weeks")
    return Jump(-days * DAY, f"the date jumped by {days:+,} day{'s' * (abs(days) > 1)} while the time ran on")


def cause_of_step(before: float, after: float) -> str:
    """Why a time may have gone back from `before` to `after`, or "" if nothing suggests itself."""
    if before > scales.MILLENNIA > after:
        return "the earlier time seems not to have been in seconds"
    jump = wrap(before, after, 0.1) or wrong_date(before, after, 60.0)
    return f"it seems that {jump.cause}" if jump else ""


def is_regular(t: Floats) -> bool:
    """Whether `in_order` would leave these times alone, and say nothing."""
    steps = np.diff(t)
    long = np.flatnonzero(steps > DAY - 1)[:1000].tolist()
    typical = typical_step(t) if long else math.nan
    return not (steps < 0).any() and not any(wrong_date(t[k], t[k + 1], typical) for k in long)


def in_order(batch: Batch, model: Model, notes: Notes) -> Batch:
    """One target's epochs, as they stood in a file, in their true order of time."""
    if is_regular(batch.t):
        return batch
    typical = typical_step(batch.t)
    back = np.flatnonzero(np.diff(batch.t) < 0)
    if len(back) <= 2 + len(batch) / 5 and typical > 0:  # more is a shuffled file
        batch = batch.at_times(_dates_mended(_unwrapped(batch, typical, notes), batch, typical, notes))
        back = np.flatnonzero(np.diff(batch.t) < 0)
    if not len(back):
        return batch
    t, k = batch.t, back[0]
    found = f"at {spot(batch.lines[k + 1])} the time goes back from {t[k]:.13g} to {t[k + 1]:.13g}"
    restarts = back[t[back] - t[back + 1] > 5 * typical]
    if 0 < len(restarts) <= len(batch) / 5 and _is_smoother_unsorted(batch.readings(model), model):
        shifts = np.zeros(len(t))
        shifts[restarts + 1] = t[restarts] + typical - t[restarts + 1]
        batch = batch.at_times(t + np.cumsum(shifts))
        lines = ", ".join(spot(line) for line in batch.lines[restarts[:3] + 1]) + ", ..." * (
            len(restarts) > 3
        )
        notes.remark(
            f"the clock restarted at {lines}; the later times were moved to follow on with no gap. "
            "If there was a gap, split the file there",
            topic="restart",
        )
    else:
        notes.remark(
            f"the times were not in order, and have been sorted ({found}; "
            "if the clock restarted there, split the file)",
            topic="order",
        )
    return batch.take(np.argsort(batch.t, kind="stable"))


def _unwrapped(batch: Batch, typical: float, notes: Notes) -> Floats:
    t, shifts = batch.t, np.zeros(len(batch))
    for k in np.flatnonzero(np.diff(t) < 0).tolist():
        if jump := wrap(t[k], t[k + 1], typical):
            shifts[k + 1] = jump.seconds
            notes.remark(f"{jump.cause} at {spot(batch.lines[k + 1])}; the times run on", topic=jump.cause)
    return t + np.cumsum(shifts)


def _dates_mended(t: Floats, batch: Batch, typical: float, notes: Notes) -> Floats:
    """The date that most epochs have is taken as true, or the later one after a rollover of the week."""
    steps = np.diff(t)
    long = np.flatnonzero(abs(steps) > DAY / 2).tolist()
    jumps = {k: jump for k in long if (jump := wrong_date(t[k], t[k + 1], typical))}
    if not jumps:
        return t
    first = next(iter(jumps))
    found = f"at {spot(batch.lines[first + 1])} {jumps[first].cause}"
    if all(jump.seconds < 0 and jump.seconds % (_ROLLOVER * DAY) for jump in jumps.values()):
        notes.remark(f"{found}; if there was no such gap, correct the date", topic="date")
        return t
    shifts = np.zeros(len(t))
    shifts[[k + 1 for k in jumps]] = [jump.seconds for jump in jumps.values()]
    levels, counts = np.unique(shifts := np.cumsum(shifts), return_counts=True)
    rollover = all(level % (_ROLLOVER * DAY) == 0 for level in levels) and counts[0] > 1
    notes.remark(f"{found}; the dates were corrected to give one run", topic="date")
    return np.asarray(t + (shifts - levels[0 if rollover else counts.argmax()]))


def _is_smoother_unsorted(readings: Rows, model: Model) -> bool:
    """A sign test: is a reading nearer to the one before it in the file than to the one before it in time?"""
    nearer = farther = 0
    for epochs, x in scales.series(readings, model):
        order = np.argsort(readings.t[epochs], kind="stable")
        moved = (order[1:] != order[:-1] + 1) & (order[1:] > 0)
        own, in_time = order[1:][moved], order[:-1][moved]
        gain = abs(x[own] - x[in_time]) - abs(x[own] - x[own - 1])
        nearer, farther = nearer + int((gain > 0).sum()), farther + int((gain < 0).sum())
    return nearer - farther > _SIGNIFICANT * math.sqrt(nearer + farther)


def is_rounded(readings: Rows, model: Model) -> bool:
    """Whether readings that share a whole second were taken one after another.

    The change within a second is regressed on the change between the seconds on either side. The slope is 1
    if they were spread over it, and 0 if they were simultaneous. It must be above 0.5, and significant.
    """
    if (readings.t != readings.t.round()).any():
        return False
    within, between = [np.zeros(0)], [np.zeros(0)]
    for epochs, x in scales.series(readings, model):
        t = readings.t[epochs]
        starts = np.flatnonzero(np.diff(t, prepend=np.nan) != 0)
        sizes = np.diff(starts, append=len(t))
        if len(starts) < 3 or np.median(sizes) < 2:
            continue
        means, inner = np.add.reduceat(x, starts) / sizes, slice(1, -1)
        usable = (sizes[inner] > 1) & (t[starts[2:]] - t[starts[:-2]] == 2)
        first, size = starts[inner][usable], sizes[inner][usable]
        within.append((x[first + size - 1] - x[first]) * size / (size - 1))
        between.append((means[2:] - means[:-2])[usable] / 2)
    w, v = np.concatenate(within), np.concatenate(between)
    if len(v) < 3 or not v @ v > 0:
        return False
    slope = w @ v / (v @ v)
    error = np.sqrt(np.sum((w - slope * v) ** 2) / (len(v) - 1) / (v @ v))
    return float(slope) > max(0.5, _SIGNIFICANT * float(error))


def spread(batch: Batch) -> Batch:
    """The epochs of each whole second, evenly over that second. Those of the first come at its end."""
    batch = batch.joined(distinct=True)
    starts = np.flatnonzero(np.diff(batch.t, prepend=np.nan) != 0)
    sizes = np.diff(starts, append=len(batch))
    slots, skipped = sizes.copy(), np.zeros(len(sizes))
    slots[[0, -1]] = np.maximum(sizes[[0, -1]], round(float(np.median(sizes))))
    skipped[0] = slots[0] - sizes[0]
    places = np.arange(len(batch)) + np.repeat(skipped - starts, sizes)
    return batch.at_times(batch.t + places / np.repeat(slots, sizes))
