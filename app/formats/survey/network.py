"""A network's observations and points, from tables."""

from __future__ import annotations

from typing import get_args

import numpy as np

from navfilter.app.formats.header import Column, is_data, key_of
from navfilter.app.formats.survey.sheet import (
    EAST,
    FLAGS,
    KINDS,
    LENGTHS,
    NAME,
    NORTH,
    SIGMA,
    UP,
    VALUE,
    Problem,
    Sheet,
    optional,
)
from navfilter.app.formats.table import Table
from navfilter.filters.adjustment.arrays import listing
from navfilter.filters.adjustment.schema import Kind
from navfilter.filters.errors import choices, quote


def network(sheet: Sheet) -> Problem:
    """Long (`kind` and `value`), wide (a column for each kind), or a square table of distances."""
    table = sheet.table
    if side := side_names(table):
        return _matrix(sheet, side)
    starts, ends = sheet.names(sheet.require("from")), sheet.names(sheet.require("to"))
    at, sets = ([""] * len(table) if c is None else table.texts(c) for c in map(sheet.find, ("at", "set")))
    if stated := sheet.find("kind", "type"):
        words = sheet.names(stated)
        for row, word in enumerate(words):
            if key_of(word) not in KINDS:
                raise table.fault(row, stated, f"unknown kind {quote(word)}; {choices(word, get_args(Kind))}")
        kinds, value = np.array([KINDS[key_of(word)] for word in words]), sheet.require(*VALUE)
        groups = [(kind, kind, value, kinds == kind) for kind in dict.fromkeys(kinds.tolist())]
    else:
        named = [(word, kind, sheet.find(word)) for word, kind in KINDS.items()]
        groups = [(word, kind, c, np.array(table.texts(c)) != "") for word, kind, c in named if c]
        if not groups:
            cure = "add a column kind, or name the values' column distance, direction, angle, bearing or dh"
            raise table.source.fault(f"what was observed? {table.describe()}; {cure}")
    found = []
    for word, kind, column, mask in groups:
        sigma = sheet.find(f"sigma_{word}", f"{word}_sigma", f"sigma_{kind}")
        if not sigma and (sigma := sheet.find(*SIGMA)) and sum(other[3][mask].any() for other in groups) > 1:
            raise table.source.fault(
                f"a row holds several kinds, so each needs its own column, as sigma_{word}"
            )
        part, quantity = Sheet(table.take(mask)), "length" if kind in LENGTHS else "angle"
        values, sigmas = part.numbers(column, quantity), part.numbers(sigma, quantity)
        for row, number, spread in zip(np.flatnonzero(mask).tolist(), values.tolist(), sigmas, strict=True):
            entry = {
                "kind": kind,
                "from": starts[row],
                "to": ends[row],
                "value": number,
                "sigma": optional(spread),
            }
            entry["at"] = at[row] if at[row] and (kind == "angle" or at[row] != starts[row]) else None
            entry["set"] = sets[row] if sets[row] and kind == "direction" else None
            if not np.isnan(number):
                found.append((row, entry))
    found.sort(key=lambda pair: pair[0])
    sheet.keep(np.isin(np.arange(len(table)), [row for row, _ in found]))
    sheet.lines = [int(table.lines[row]) for row, _ in found]
    return {"observations": [observation for _, observation in found]}


def side_names(table: Table) -> Column | None:
    """In a square table of distances, the column that repeats the names along the top."""
    top = {column.key for column in table.columns if column.name}
    if "from" in top or len(table) > 2 * len(top):
        return None
    matches = ((sum(key_of(text) in top for text in table.texts(column)), column) for column in table.columns)
    return next((column for count, column in matches if count > len(table) / 2), None)


def _matrix(sheet: Sheet, side: Column) -> Problem:
    """A value that is repeated across the diagonal is one measurement, not two."""
    table, observations, seen = sheet.table, [], set()
    starts = sheet.distinct_names(side)
    spelled = {key_of(name): name for name in starts}
    ends = {
        column: column.name if column.name in starts else spelled.get(column.key, column.name)
        for column in table.columns
        if column != side and column.name and (column.key in spelled or is_data(table.texts(column)))
    }
    values = [table.numbers(column, "length", side.unit).tolist() for column in ends]
    sheet.used, sheet.lines = {column.place for column in (side, *ends)}, []
    for row, start in enumerate(starts):
        for end, column in zip(ends.values(), values, strict=True):
            if abs(value := column[row]) > 0 and (end, start, value) not in seen:
                seen.add((start, end, value))
                observations.append({"kind": "distance", "from": start, "to": end, "value": value})
                sheet.lines.append(int(table.lines[row]))
    return {"points": {name: {} for name in starts}, "observations": observations}


def read_points(sheet: Sheet, problem: Problem) -> Problem:
    """A network's points, then those that the problem already lists.

    With no column `fixed`, a point that has coordinates and no sigma is fixed.
    """
    table, names = sheet.table, sheet.distinct_names(sheet.require(*NAME))
    east, north, up = sheet.find(*EAST), sheet.find(*NORTH), sheet.find(*UP)
    if not up or east or north:
        east, north = sheet.require(*EAST), sheet.require(*NORTH)
    at = np.column_stack([sheet.numbers(column) for column in (east, north, up)])
    sigmas, flags = sheet.numbers(sheet.find(*SIGMA)), sheet.find("fixed", "fix")
    listed = problem.get("observations")
    observations = [o for o in listed if isinstance(o, dict)] if isinstance(listed, list) else []
    levelling = all(o.get("kind") == "height_difference" for o in observations)
    observed = {str(o.get(end)) for o in observations for end in ("at", "from", "to")}
    if unseen := [quote(name) for name in names if name not in observed]:
        table.notes.remark(f"no observation names {listing(unseen)}")
    wanted = [2] if levelling and up else [0, 1, 2] if not np.isnan(at[:, 2]).all() else [0, 1]
    result: Problem = {}
    for row, (name, word) in enumerate(zip(names, table.texts(flags) if flags else names, strict=True)):
        if flags and word.lower() not in FLAGS:
            raise table.fault(row, flags, f"{quote(word)} should be yes, no or height")
        known, sigma = ~np.isnan(at[row, wanted]), optional(sigmas[row])
        fixed = FLAGS[word.lower()] if flags else sigma is None
        if known.all():
            result[name] = {"at": at[row, wanted].tolist(), "fixed": fixed, "sigma": None if fixed else sigma}
            if flags and word.lower() == "height":
                result[name]["height"] = float(at[row, 2])
        elif known.tolist() == [False, False, True]:
            result[name] = {"height": float(at[row, 2])}
        elif known.any() or (flags and fixed):
            empty = (east, north, up)[wanted[int(np.argmin(known))]]
            raise table.fault(row, empty or table.columns[0], "a coordinate is missing")
        else:
            result[name] = {}
    earlier = problem.get("points")
    return (
        result | {k: v for k, v in earlier.items() if k not in result}
        if isinstance(earlier, dict)
        else result
    )
