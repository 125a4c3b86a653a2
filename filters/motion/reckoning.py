"""From odometry as it arrives to what each step of the filter must do.

Distance and turn are two channels, each with its own times. Between readings a channel goes on at its last rate, and
the next reading corrects that. A channel that is silent for too long is late: its rate is then no longer known.
All this depends on the epochs alone, and on no state.
"""

from __future__ import annotations

import math
from typing import Annotated, Any

from navfilter.filters.native import Items, Matrix, Struct, Vector, inline, kernel, record, routine

# The numbers of an odometry input: those that are sent, and then those that `reckon` works out.
#   MOVED, RATE  a new reading's distance, or NaN, and its speed
#   COASTED      the time from the reading before to the start of the step
#   PACE         the usual time between readings
#   LATE         how much of the step the distance is late for
#   OVERDUE      1 if it has been late since the reading before
#   TURNED       the turn in this step
#   SWEPT        the turn since the distance's reading before
#   BLIND        the variance of the heading, in square radians, that a late turn adds in this step
#   COMPASS      the last compass reading, turned by the odometry since; NaN before the first
DISTANCE, TURN, SPEED, TURN_RATE = range(4)
MOVED, RATE, COASTED, PACE, LATE, OVERDUE, TURNED, SWEPT, BLIND, COMPASS, WIDTH = range(4, 15)

PATIENCE = 3.0  # usual intervals after which a channel is late
FIRST_PATIENCE = 1.5  # seconds, until its usual interval is known
WANDER = 2.0  # seconds in which a heading with no odometry is mostly lost

# `since` is the time from its last reading, and `assumed` what the last rate has given over that time.
CHANNEL = record("since pace rate assumed", "heard")
RECKONING = record("swept compass", "compassed")


class Reckoner(Struct):
    """Its part of a track's memory."""

    channels: Annotated[Any, Items(CHANNEL, 1)]
    held: Annotated[Any, Items(RECKONING, 0)]


FIELDS = [("channels", CHANNEL, (2,)), ("held", RECKONING, (1,))]


@inline
def _limit(channel: Any) -> float:
    return float(PATIENCE * channel.pace) if channel.pace > 0.0 else FIRST_PATIENCE


@kernel
def _take(channel: Any, amount: float, rate: float, dt: float) -> tuple[float, float]:
    """Move a channel on by dt, to a reading if there is one. Returns its amount, or NaN, and the step's late time.

    A rate that comes after a gap speaks only for one usual interval.
    """
    since, limit = channel.since + dt, _limit(channel)
    late = min(max(since - limit, 0.0), dt)
    if math.isnan(amount) and math.isnan(rate):
        channel.since, channel.assumed = since, channel.assumed + channel.rate * (dt - late)
        return math.nan, late
    gap = since > limit if channel.pace > 0.0 else channel.since > limit and not channel.heard
    if math.isnan(amount):
        amount = rate * (channel.pace if gap else since) + (channel.assumed if gap else 0.0)
    if not math.isnan(rate):
        channel.rate = rate
    elif since > 0.1 * channel.pace:  # readings that arrive in a burst give no rate
        channel.rate = amount / since
    if channel.heard and since > 0.0:
        channel.pace += (min(since, limit) - channel.pace) / 8.0 if channel.pace > 0.0 else since
    channel.since, channel.assumed, channel.heard = 0.0, 0.0, 1
    return amount, late if gap else 0.0


@routine
def reckon(own: Reckoner, before: float, t: Vector, compass: Vector, rows: Matrix) -> None:
    """Fill in each epoch's row. `before` is the track's time, and `compass` is empty or has NaN for no reading."""
    along, about, held = own.channels[0], own.channels[1], own.held
    for k in range(len(t)):
        row, dt, before = rows[k], t[k] - before if t[k] > before else 0.0, t[k]
        silent, assumed = max(about.since - _limit(about), 0.0), about.assumed
        turn, late = _take(about, row[TURN], row[TURN_RATE], dt)
        row[TURNED] = (about.assumed if math.isnan(turn) else turn) - assumed
        row[BLIND] = 2.0 * math.exp(-silent / WANDER) * -math.expm1(-late / WANDER)
        row[COASTED], row[OVERDUE] = along.since, 1.0 if along.since + dt > _limit(along) else 0.0
        row[MOVED], row[LATE] = _take(along, row[DISTANCE], row[SPEED], dt)
        row[RATE], row[PACE] = along.rate, along.pace if along.pace > 0.0 else FIRST_PATIENCE / PATIENCE
        row[SWEPT] = held.swept + row[TURNED]
        held.swept = row[SWEPT] if math.isnan(row[MOVED]) else 0.0
        held.compass += row[TURNED]
        if len(compass) > 0 and not math.isnan(compass[k]):
            held.compass, held.compassed = compass[k], 1
        row[COMPASS] = held.compass if held.compassed else math.nan
