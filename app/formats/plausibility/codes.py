"""Values that devices write where they have no reading."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from navfilter.app.formats import fixes
from navfilter.app.formats.batches import Rows
from navfilter.app.formats.kinds import kinds_of, parse_id
from navfilter.app.formats.notes import Notes
from navfilter.app.formats.options import Options

if TYPE_CHECKING:
    from navfilter.filters import Model

Mask = NDArray[np.bool_]

RANGE = "range"
_LARGEST = [*(10**k - d for k in range(3, 10) for d in (0, 1)), *(2**k - 1 for k in (8, 15, 16, 24, 31, 32))]
# The largest number of a field, in metres, centimetres or millimetres; and the usual negative codes.
_CODES = np.array([-1, -99, -999, -9999, -32768, *(n / by for n in _LARGEST for by in (1, 100, 1000))])
_FAR = 5  # times the median range


def of_kind(readings: Rows, name: str) -> Mask:
    """Which observations are of this kind, or have this id."""
    return np.array([name in (id, id.partition(":")[0]) for id in readings.ids], bool)[readings.index]


class Codes:
    """Finds the readings that are none, batch after batch."""

    def __init__(self, model: Model, notes: Notes, options: Options, live: bool) -> None:
        self._model, self._notes, self._options = model, notes, options
        self._kinds = kinds_of(model)
        self._median = np.nan
        self._elsewhere = live  # whether the track is known, or presumed, to be far from 0° N, 0° E

    def absent(self, readings: Rows, zeros: bool) -> Mask:
        """Ranges that equal a usual code and are negative or far beyond the others; with `zeros`, those of 0."""
        ranges, value = of_kind(readings, RANGE), readings.value
        if not ranges.any():
            return ranges
        zero = ranges & (value == 0) & zeros
        self._count(readings, zero, "range", "of exactly 0, which means no reading")
        others = value[:4096][(ranges & (value > 0))[:4096]]
        if len(others := others[~_is_code(others)]):
            self._median = float(np.median(others))
        coded = ranges & ((value < 0) | (value > _FAR * self._median))
        coded[coded] = _is_code(value[coded])
        for code in np.unique(value[coded]).tolist():
            why = f"of {code:.10g}, a usual code for no reading"
            self._count(readings, coded & (value == code), "range", why)
        return np.asarray(zero | coded)

    def unlisted(self, readings: Rows) -> Mask:
        """With `skip_unknown`, the readings of beacons that neither the model nor the reading places."""
        if not self._options.skip_unknown:
            return np.zeros(len(readings.value), bool)
        meanings = [parse_id(id, self._kinds) for id in readings.ids]
        strange = [kind.to_beacon and beacon not in self._model.beacons for kind, _, beacon in meanings]
        found = np.array(strange, bool)[readings.index]
        if readings.at is not None:
            found &= np.isnan(readings.at[:, 0])
        for place in np.unique(readings.index[found]).tolist():
            why = f"of the unlisted beacon {meanings[place][2][:60]!r}"
            self._count(readings, found & (readings.index == place), "reading", why)
        return found

    def null_island(self, readings: Rows) -> Mask:
        """The epochs whose fix is exactly 0° N, 0° E, while other fixes are over a degree from there."""
        epochs, model = np.zeros(len(readings), bool), self._model
        if model.frame == "local":
            return epochs
        axes = (1, 2) if model.frame == "ecef" else (0, 1)
        first, second = (of_kind(readings, f"{fixes.POSITION}:{axis}") for axis in axes)
        first = first & np.append(second[1:], False)[: len(first)]
        if not first.any():
            return epochs
        points = np.column_stack([readings.value[first], readings.value[np.roll(first, 1)]])
        island = fixes.null_island(model)
        there = (points == island).all(axis=1)
        if not there.all():
            degree = 1 if model.frame == "geodetic" else 111e3
            self._elsewhere = bool(abs(points[~there] - island).max(axis=1).min() > degree)
        if self._elsewhere and there.any():
            epochs[readings.owners[first][there]] = True
            line = int(readings.lines[epochs][0])
            self._notes.skip("row", "at latitude 0, longitude 0, which means no fix", line, int(epochs.sum()))
        return epochs

    def _count(self, readings: Rows, found: Mask, what: str, why: str) -> None:
        if found.any():
            self._notes.skip(
                what, why, int(readings.lines[readings.owners[found.argmax()]]), int(found.sum())
            )


def _is_code(values: NDArray[np.float64]) -> Mask:
    return np.isin(values.round(6), _CODES.round(6))
