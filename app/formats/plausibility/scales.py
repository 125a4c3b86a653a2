"""Times and lengths in another unit than seconds and metres."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from navfilter.app.formats import fixes
from navfilter.app.formats.batches import Floats, Integers, Rows
from navfilter.app.formats.kinds import kinds_of, parse_id
from navfilter.app.formats.plausibility.codes import RANGE, of_kind

if TYPE_CHECKING:
    from navfilter.filters import Model


class Unit(NamedTuple):
    """A unit's symbol and name, and how many make a second or a metre."""

    symbol: str
    name: str
    per_base: float


TIME_UNITS = (
    Unit("ms", "milliseconds", 1e3),
    Unit("us", "microseconds", 1e6),
    Unit("ns", "nanoseconds", 1e9),
)
METRES = Unit("m", "metres", 1)
LENGTH_UNITS = (
    Unit("mm", "millimetres", 1e3),
    Unit("cm", "centimetres", 100),
    Unit("ft", "feet", 1 / 0.3048),
)
MILLENNIA = 1e11  # seconds; no clock reads this much

_POSIX = (1e9, 4.1e9)  # the years 2001 to 2099
_SPEEDS = (0.05, 50.0)  # m/s, from a slow robot to a fast car
_SETS = 25


def posix_unit(t: Floats) -> Unit | None:
    """The unit in which these times are dates of this century, at most an hour apart as a rule."""
    middle, step = float(np.median(t)), float(np.median(abs(np.diff(t)))) if len(t) > 1 else 0.0
    fitting = (
        u for u in TIME_UNITS if _POSIX[0] < middle / u.per_base < _POSIX[1] and step / u.per_base <= 3600
    )
    return next(fitting, None)


def series(readings: Rows, model: Model) -> Iterator[tuple[Integers, Floats]]:
    """For each source of lengths, the epochs that have it and its values in metres, at most 20 sources."""
    kinds = kinds_of(model)
    owners, counts = readings.owners, np.bincount(readings.index, minlength=len(readings.ids))
    for place in np.argsort(-counts, kind="stable")[:20].tolist():
        kind, component, _ = parse_id(readings.ids[place], kinds)
        if any(part.name == component and part.unit == "length" for part in kind.components):
            degrees = kind.name == fixes.POSITION and model.frame == "geodetic" and component != "2"
            own = readings.index == place
            yield owners[own], readings.value[own] * (111e3 if degrees else 1)


def speed(readings: Rows, model: Model) -> float:
    """The fastest steady change of any reading, for each unit of time; 0 if nothing moves.

    A reading moves if its median change over many epochs is over 3 times that over one. For noise they are equal.
    """
    speeds = [0.0]
    for epochs, x in series(readings, model):
        t, lag = readings.t[epochs], min(len(x) // 3, 50)
        if lag < 4:
            continue
        change, span = np.median(abs(x[lag:] - x[:-lag])), np.median(t[lag:] - t[:-lag])
        if span > 0 and change > 3 * np.median(abs(np.diff(x))):
            speeds.append(float(change / span))
    return max(speeds)


def counter_unit(t: Floats, moving: float) -> Unit | None:
    """The unit of a counter, if as seconds it gives a speed of under 5 cm/s, and in that unit a usual one."""
    steps = np.diff(t)
    if (t != t.round()).any() or _POSIX[0] < t[0] < _POSIX[1] or not (steps > 0).any():
        return None
    step = float(np.median(steps[steps > 0]))
    fitting = (
        u for u in TIME_UNITS if _SPEEDS[0] < moving * u.per_base < _SPEEDS[1] and step / u.per_base < 10
    )
    return next(fitting, None) if step > 1 else None


def positions_in_millimetres(readings: Rows, model: Model, moving: float) -> bool:
    """Whether whole-number positions in a local frame move faster than sound, and as millimetres do not."""
    values = readings.value[of_kind(readings, fixes.POSITION)]
    whole = len(values) == len(readings.value) and bool((values == values.round()).all())
    return model.frame == "local" and whole and 340 < moving < 1000 * _SPEEDS[1]


def range_unit(readings: Rows, model: Model) -> tuple[Unit, bool]:
    """The unit in which the ranges fit the beacons' geometry, and whether that is certain.

    Sets of ranges are each fitted with a position, in each unit. Metres are rejected if their median misfit is
    over a tenth of the beacons' spread, and over 5 times that of another unit (an F ratio of 25). That unit is
    certain if there are 5 sets or more, and it is 5 times better than every other; but feet never are,
    since a few faulty ranges can fit as feet.
    """
    sets = list(_range_sets(readings, model))
    if not sets:
        return METRES, False
    width = max(len(ranges) for _, ranges in sets)
    beacons = np.array([np.resize(points, (width, 3)) for points, _ in sets])  # short sets repeat their rows
    ranges = np.array([np.resize(ranges, width) for _, ranges in sets])
    height = None if model.axes == 3 else model.height or 0.0
    as_metres = np.median(_misfit(beacons, ranges, height))
    if as_metres <= 0.1 * np.median(np.linalg.norm(np.ptp(beacons, axis=1), axis=1)):
        return METRES, False
    misfits = {u: u.per_base * np.median(_misfit(beacons, ranges / u.per_base, height)) for u in LENGTH_UNITS}
    best, second, _ = sorted(misfits, key=misfits.__getitem__)
    if not as_metres > 5 * misfits[best]:
        return METRES, False
    return best, best.per_base > 10 and len(sets) >= 5 and bool(misfits[second] > 5 * misfits[best])


def _range_sets(readings: Rows, model: Model) -> Iterator[tuple[Floats, Floats]]:
    """Beacons (k, 3) and their ranges (k,), from runs of 3 to 8 consecutive ranges to different beacons."""
    if model.frame == "geodetic" or model.axes < 2:
        return
    entries = np.flatnonzero(of_kind(readings, RANGE))
    run: dict[int, tuple[list[float], float]] = {}
    for start in range(0, len(entries), max(8, len(entries) // _SETS)):
        for entry in entries[start : start + 8].tolist():
            place = int(readings.index[entry])
            if place in run:
                break
            point = model.beacons.get(readings.ids[place].partition(":")[2])
            if readings.at is not None and not np.isnan(readings.at[entry, 0]):
                point = [x for x in readings.at[entry].tolist() if not np.isnan(x)]
            if point and len(point) > 1:
                run[place] = [*point, model.height or 0.0][:3], readings.value[entry]
        if len(run) >= 3:
            yield np.array([point for point, _ in run.values()]), np.array([r for _, r in run.values()])
        run.clear()


def _misfit(beacons: Floats, ranges: Floats, height: float | None) -> Floats:
    """The RMS residual (sets,) of the best position for each set, by damped Gauss-Newton from six starts."""
    centre = beacons.mean(axis=1, keepdims=True)
    beacons, free = beacons - centre, np.array([1.0, 1.0, height is None])
    directions = np.vstack([np.eye(3), -np.eye(3)]) + 0.1
    p = directions[:, None, None, :] * ranges.mean(axis=1)[:, None, None]
    if height is not None:
        p[..., 2] = height - centre[..., 2]
    best = np.full(len(ranges), np.inf)
    for _ in range(30):
        offsets = p - beacons
        distances = np.linalg.norm(offsets, axis=-1) + 1e-12
        residuals = ranges - distances
        best = np.fmin(best, np.sqrt(np.mean(residuals**2, axis=-1)).min(axis=0))
        J = offsets / distances[..., None] * free
        normal = J.swapaxes(-1, -2) @ J + 1e-3 * np.eye(3)
        p = p + np.linalg.solve(normal, J.swapaxes(-1, -2) @ residuals[..., None]).swapaxes(-1, -2)
    return best
