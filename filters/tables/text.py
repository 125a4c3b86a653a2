"""Estimates as JSON text: byte for byte that of `to_dicts`, in under half the time.

Most estimates of a run differ only in their numbers. For those, all the numbers are printed at once
and put into one template, which is made from the dictionary of the first of them.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from navfilter.filters.records import CROSSED
from navfilter.filters.tables.beacons import epochs_of, placed
from navfilter.filters.tables.estimates import Estimates
from navfilter.filters.tables.results import TESTS
from navfilter.filters.tables.template import HOLE, WHOLE, filled

Fields = Collection[str] | None
Places = NDArray[np.intp]

_FEW = 48  # up to here, dictionaries are as quick
_ARRAYS = ("seq", "t", "state", "covariance", "correction", "nis", "modes")


def as_texts(estimates: Estimates, fields: Fields) -> list[bytes]:
    """Each estimate's JSON, trimmed to `fields`."""
    nested = estimates.compare or estimates.lagged is not None
    if len(estimates) <= _FEW or nested:
        return _plainly(estimates, fields)
    texts, left = np.full(len(estimates), None), np.ones(len(estimates), bool)
    for rows, entries in _alike(estimates, fields):
        own = _from_template(estimates, rows, entries, fields)
        if len(rows) == len(estimates):
            return own
        texts[rows], left[rows] = np.array(own, object), False
    if left.any():
        texts[left] = np.array(_plainly(estimates[np.flatnonzero(left)], fields), object)
    return list(texts)


def _plainly(estimates: Estimates, fields: Fields) -> list[bytes]:
    return [orjson.dumps(each) for each in estimates.to_dicts(fields)]


def _alike(estimates: Estimates, fields: Fields) -> Iterator[tuple[Places, Places]]:
    """Large groups that differ only in numbers: their places (N,), and their observations' (N, m)."""
    bounds, outcomes, results = estimates._bounds, estimates._outcomes, estimates._results
    counts, shown = np.diff(bounds), []
    if "observations" in (estimates._fields if fields is None else fields):
        shown = [estimates._index, results["status"], results["reason"]]
    counts[list(estimates._events)] = 0
    if estimates._zones is not None:
        counts[(estimates._zones & CROSSED).any(axis=1)] = 0
    if fields is None or "beacons" in fields:
        counts[epochs_of(estimates, placed(estimates))] = 0
    counts[np.isnan(estimates.state[:, 0])] = 0
    for count in 1 + np.flatnonzero(np.bincount(counts)[1:] > _FEW):
        rows = np.flatnonzero(counts == count)
        entries = bounds[rows, None] + np.arange(count)
        codes = np.column_stack(
            [outcomes[name][rows] for name in ("status", "marks", "dof")]
            + [column[entries] for column in shown]
            + ([] if estimates._zones is None else [np.packbits(estimates._zones[rows], axis=1)])
        )
        if (codes == codes[0]).all():
            yield rows, entries
            continue
        shapes = codes.view(f"V{codes[0].nbytes}").ravel()
        for shape, size in Counter(shapes.tolist()).items():
            if size > _FEW:
                same = shapes == np.void(shape)
                yield rows[same], entries[same]


class _Blanks:
    """Puts holes in the place of an estimate's numbers, and collects their columns for a group in the same order."""

    def __init__(self, estimates: Estimates, rows: Places, entries: Places) -> None:
        self._estimates, self._rows, self._entries = estimates, rows, entries
        self.columns: list[NDArray[Any]] = []

    def make(self, item: dict[str, Any], numbers: Mapping[str, NDArray[Any]]) -> None:
        for key, value in item.items():
            if key in numbers:
                column = numbers[key]
                self.columns.append(column.reshape(len(self._rows), -1))
                item[key] = _holes(column.shape[1:], WHOLE if column.dtype.kind == "i" else HOLE)
            elif key == "observations":
                for observation, results in zip(
                    value, self._estimates._results.take(self._entries.T), strict=True
                ):
                    self.make(observation, {name: results[name] for name in TESTS})
            elif key == "navigation":
                self.make(
                    value, {name: each[self._rows] for name, each in self._estimates.navigation.items()}
                )
            elif key == "ellipse":
                self.make(value, {name: numbers[f"ellipse_{name}"] for name in value})


def _from_template(estimates: Estimates, rows: Places, entries: Places, fields: Fields) -> list[bytes]:
    (first,), blanks = estimates[rows[:1]].to_dicts(fields), _Blanks(estimates, rows, entries)
    arrays = {name: getattr(estimates, name).take(rows, 0) for name in _ARRAYS if name in first}
    if "gain" in first:
        arrays["gain"] = estimates._gains.take(entries, 0).transpose(0, 2, 1)
    blanks.make(first, arrays)
    view, ends = filled(orjson.dumps(first), np.concatenate(blanks.columns, axis=1, dtype=float))
    text = view.tobytes()
    return [text[start:end] for start, end in pairwise([0, *ends.tolist()])]


def _holes(shape: tuple[int, ...], kind: int) -> Any:
    return [_holes(shape[1:], kind)] * shape[0] if shape else orjson.Fragment(bytes([kind]))
