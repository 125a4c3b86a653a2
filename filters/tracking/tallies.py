"""What each source has read and how its tests went, and from that whether the track itself is at fault."""

from __future__ import annotations

import math
from typing import Annotated, Any

import numpy as np

from navfilter.filters.epoch.readings import Epoch
from navfilter.filters.epoch.system import Findings
from navfilter.filters.native import Items, Matrix, Struct, inline, kernel, record
from navfilter.filters.records import (
    DOWNWEIGHTED,
    NO_READING,
    REJECTED,
    SKIPPED,
    STUCK,
    SUSPECT,
    USED,
    Reading,
)
from navfilter.filters.tracking import phases

SAMPLES = 24  # rounds of readings kept for the summary
FAILING = 2  # failures in a row after which a source counts as failing
PERSISTENT = 5  # and after which a new fix is worth trying on its word alone

MEMORY = 100  # readings over which a source's rate of repeats is averaged

# One for each observation id that a track has seen. Times here are counts of the epochs that had observations.
#   value, w        its last reading and that one's test, made to a beacon at x, y, z
#   heard, last     when it was last tested, and when it last came
#   streak          its failures in a row
#   changed         when its value last changed; `repeats` have come since
#   rate, usual     the recent share of repeats in its `readings`: now, and when it last changed
#   resolution      the smallest change so far
#   stuck, empty    the readings that were barred as stuck, and as zero
#   w_before, ...   its last w that was used, and the sums of `summary/correlation.py`
_COUNTS = record(
    "residuals squares value w x y z rate usual resolution w_before w_squares w_products w_spread",
    "used suspect downweighted rejected skipped streak heard last sighted "
    "readings changed repeats stuck stuck_now empty",
)
TALLY = np.dtype((np.record, np.dtype([("samples", "f8", SAMPLES), *_COUNTS.descr], align=True)), align=True)

# `heard` counts the epochs that had observations, and `seen` the ids that have been tested.
# A round of readings is sampled every `stride` epochs, and `samples` are held.
HEARING = record("", "heard seen stride samples")


class Tallies(Struct):
    count: int
    hearing: Annotated[Any, Items(HEARING, 0)]
    rows: Annotated[Any, Items(TALLY, 1)]
    samples: Matrix  # the same rows as plain numbers, of which the samples are the first


@inline
def is_recent(tallies: Tallies, slot: int) -> bool:
    """Whether this is a sound beacon that was heard in the last two rounds."""
    tally = tallies.rows[slot]
    fresh = tallies.hearing.heard - tally.last < 2 * min(tallies.count, 8)
    return bool(fresh and tally.sighted and not (tally.streak or tally.stuck_now))


@kernel
def recent_beacons(tallies: Tallies) -> int:
    """How many such beacons there are."""
    count = 0
    for slot in range(tallies.count):
        count += is_recent(tallies, slot)
    return count


@kernel
def watch_for_lock_out(tallies: Tallies, now: phases.Phase) -> None:
    """A gate alone locks out for good. When sources keep failing, a fresh fix must be asked to explain them."""
    heard = troubled = beacons = persistent = 0
    for slot in range(tallies.count):
        tally = tallies.rows[slot]
        recent = tally.heard > 0 and tallies.hearing.heard - tally.heard < 3 * min(tallies.hearing.seen, 64)
        if recent and not tally.stuck_now:
            heard += 1
            troubled += tally.streak > 0
            beacons += tally.streak >= FAILING and tally.sighted != 0
            persistent += tally.streak >= PERSISTENT
    failing = persistent > 0 or (beacons > 1 and 2 * beacons >= heard)
    phases.on_tested(now, troubled > 0, failing, 2 * persistent > heard)


@kernel
def _sample(tallies: Tallies) -> None:
    """Keep rounds of readings spread evenly over the run, halving them whenever the store is full."""
    hearing, samples = tallies.hearing, tallies.samples
    for slot in range(tallies.count):
        if hearing.samples == SAMPLES:
            for i in range(SAMPLES // 2):
                samples[slot, i] = samples[slot, 2 * i + 1]
        tally, place = tallies.rows[slot], SAMPLES // 2 if hearing.samples == SAMPLES else hearing.samples
        fresh = tally.heard > 0 and not tally.stuck_now and hearing.heard - tally.heard < hearing.seen
        samples[slot, place] = tally.value if fresh else math.nan
    if hearing.samples == SAMPLES:
        hearing.samples, hearing.stride = SAMPLES // 2, 2 * hearing.stride
    hearing.samples += 1


@inline
def _add_value(tally: Any, reading: Reading, now: int) -> None:
    """Keep what `screening.py` needs to know of a beacon's readings."""
    change = abs(reading.value - tally.value) if tally.readings > 0 else math.nan
    tally.rate += ((change == 0.0) - tally.rate) * (
        1.0 / MEMORY if tally.readings >= MEMORY else 1.0 / (tally.readings + 1)
    )
    tally.readings, tally.last, tally.stuck_now = tally.readings + 1, now, reading.barred == STUCK
    tally.x, tally.y, tally.z, tally.sighted = reading.x, reading.y, reading.z, 1
    tally.stuck += tally.stuck_now
    if change == 0.0:
        tally.repeats += 1
        return
    tally.changed, tally.repeats, tally.usual = now, 0, tally.rate
    if change < tally.resolution or (tally.resolution == 0.0 and change > 0.0):
        tally.resolution = change


@inline
def add_epoch(tallies: Tallies, epoch: Epoch, findings: Findings, critical: float) -> bool:
    """Add an epoch's observations. Returns whether any was not simply used."""
    hearing, failed = tallies.hearing, False
    hearing.heard += epoch.count > 0
    for i in range(epoch.count):
        reading, result = epoch.readings[i], findings.results[i]
        tally = tallies.rows[reading.slot]
        if reading.barred == NO_READING:
            tally.empty += 1
        elif reading.variance < math.inf or reading.barred:
            if reading.sighted:
                _add_value(tally, reading, hearing.heard)
            tally.value, tally.w = reading.value, result.w
        if result.status == SKIPPED:
            tally.skipped += 1
            continue
        hearing.seen += tally.heard == 0
        tally.heard = hearing.heard
        if result.status == USED:
            tally.used += 1
            tally.streak = 0
        else:
            tally.suspect += result.status == SUSPECT
            tally.downweighted += result.status == DOWNWEIGHTED
            tally.rejected += result.status == REJECTED
            reflected = reading.constant != 0.0 and result.w > 0.0
            tally.streak = 0 if abs(result.w) <= critical or reading.barred or reflected else tally.streak + 1
            failed = True
        w = result.w if result.status != REJECTED and result.alpha > 0.0 and abs(result.w) < 1e50 else 0.0
        w = min(max(w, -critical), critical)
        tally.w_squares += w * w
        tally.w_products += w * tally.w_before
        tally.w_spread += (w * tally.w_before) ** 2
        tally.w_before = w
        if result.status != REJECTED and not math.isnan(result.residual):
            tally.residuals += result.residual
            tally.squares += result.residual * result.residual
    if epoch.count > 0 and hearing.heard & (hearing.stride - 1) == 0:
        _sample(tallies)
    return failed
