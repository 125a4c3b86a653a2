"""A network's observations, from tables."""

from __future__ import annotations

from itertools import combinations
from typing import Any, get_args

import numpy as np

from navfilter.app.formats.batches import Floats
from navfilter.app.formats.cells import Table
from navfilter.app.formats.header import Column, is_data, key_of
from navfilter.app.formats.survey.sheet import (
    FROM,
    KINDS,
    LENGTHS,
    SIGMA,
    TO,
    VALUE,
    Problem,
    Sheet,
    optional,
)
from navfilter.filters.adjustment.network.schema import DISTANCES, SLOPE, Kind
from navfilter.filters.errors import choices, quote

HI = ("hi", "ih", "instrument_height")
HT = ("ht", "th", "hr", "target_height", "reflector_height")
LENGTH = ("length", "run_length", "section_length")
COMPONENTS = [
    (f"d{axis}", f"d_{axis}", f"delta_{axis}", f"d{other}") for axis, other in zip("enu", "xyz", strict=True)
]
FACES = dict.fromkeys(("1", "i", "l", "left", "f1"), 1) | dict.fromkeys(("2", "ii", "r", "right", "f2"), 2)
_SIGHTED = (*SLOPE, "horizontal_distance", "zenith", "vector")  # the kinds that run from instrument to target

Entry = tuple[int, dict[str, Any]]  # a row, and an observation less its points


def network(sheet: Sheet) -> Problem:
    """Long (`kind` and `value`), wide (a column for each kind), or a square table of distances."""
    table = sheet.table
    if side := side_names(table):
        return _matrix(sheet, side)
    starts, ends = sheet.names(sheet.require(*FROM)), sheet.names(sheet.require(*TO))
    at, sets = ([""] * len(table) if c is None else table.texts(c) for c in map(sheet.find, ("at", "set")))
    found = sorted(_scalars(sheet) + _vectors(sheet), key=lambda pair: pair[0])
    if not found and not sheet.used - {column.place for column in map(table.find, (*FROM, *TO)) if column}:
        cure = "add a column kind, or name the values' column distance, direction, zenith, bearing or dh"
        raise table.source.fault(f"what was observed? {table.describe()}; {cure}")
    kinds = {entry["kind"] for _, entry in found}
    hi, ht = _heights(sheet, list(zip(starts, sets, strict=True)), found)
    length = sheet.numbers(sheet.find(*LENGTH) if "height_difference" in kinds else None)
    ppm = sheet.numbers(sheet.find("ppm"), None)
    faces = sheet.choice(sheet.find("face"), FACES, "1 or 2")
    for row, entry in found:
        kind = entry["kind"]
        entry |= {"from": starts[row], "to": ends[row]}
        entry["at"] = at[row] if at[row] and (kind == "angle" or at[row] != starts[row]) else None
        if kind == "direction":
            entry |= {"set": sets[row] or None, "face": faces[row]}
        if kind in _SIGHTED:
            entry |= {"hi": optional(hi[row]), "ht": optional(ht[row])}
        if kind in (*DISTANCES, "vector"):
            entry["ppm"] = optional(ppm[row])
        if kind == "height_difference":
            entry["length"] = optional(length[row])
    sheet.keep(np.isin(np.arange(len(table)), [row for row, _ in found]))
    sheet.lines = [int(table.lines[row]) for row, _ in found]
    return {"observations": [observation for _, observation in found]}


def _scalars(sheet: Sheet) -> list[Entry]:
    table = sheet.table
    if stated := sheet.find("kind", "type"):
        words = sheet.names(stated)
        for row, word in enumerate(words):
            if key_of(word) not in KINDS:
                raise table.fault(row, stated, f"unknown kind {quote(word)}; {choices(word, get_args(Kind))}")
        keys = np.array([key_of(word) for word in words])
        spelled = [word for word in dict.fromkeys(keys.tolist()) if word != "vector"]
        groups = [(word, sheet.require(*VALUE), keys == word) for word in spelled]
    else:
        named = [(word, sheet.find(word)) for word in KINDS if word != "vector"]
        groups = [(word, column, np.array(table.texts(column)) != "") for word, column in named if column]
    found: list[Entry] = []
    values = [sheet.measured(column, _quantity(word), mask) for word, column, mask in groups]
    for (word, column, mask), numbers in zip(groups, values, strict=True):
        kind, quantity = KINDS[word], _quantity(word)
        akin = ["sigma_distance"] if kind in DISTANCES else []
        sigma = sheet.find(f"sigma_{word}", f"{word}_sigma", f"sigma_{kind}", *akin)
        shared = {KINDS[other] for other, _, rows in groups if rows[mask].any()}
        if not sigma and (sigma := sheet.find(*SIGMA)) and len(shared) > 1:
            cure = "; or call a levelling run's distance length" if "height_difference" in shared else ""
            raise table.source.fault(
                f"a row holds several kinds, so each needs its own column, as sigma_{word}{cure}"
            )
        sigmas = sheet.sigmas(sigma, quantity, mask)
        if quantity == "angle":
            _check_angles(table.take(mask), word, column, numbers, sigma, sigmas)
        sheet.plain_distances |= word in ("distance", "dist")
        rows = zip(np.flatnonzero(mask).tolist(), numbers.tolist(), sigmas, strict=True)
        found += [(row, {"kind": kind, "value": v, "sigma": optional(s)}) for row, v, s in rows if v == v]
    return found


def _quantity(word: str) -> str:
    return "length" if KINDS[word] in LENGTHS else "angle"


def _check_angles(
    table: Table, word: str, column: Column, values: Floats, sigma: Column | None, sigmas: Floats
) -> None:
    """Refuse or remark on angles that may not be what the header says."""
    if word in ("v", "va", "vertical_angle") and (steep := np.flatnonzero(abs(values % 180 - 90) > 45)).size:
        message = "this may count from the horizon; if it counts from the zenith, call the column zenith"
        raise table.fault(int(steep[0]), column, message)
    if sigma and not sigma.unit and (sigmas >= 1).any():
        table.notes.remark(f"{quote(sigma.name)} was read in degrees; if it is not, write (arcsec) after it")
    # In decimal degrees, the digits in the places of minutes and seconds are both under 60 36 times in 100.
    digits = np.unique(np.round(abs(values[values == values]) % 1 * 1e6).astype(int) // 100)
    digits = digits[digits % 100 != 0]
    if (
        not column.unit
        and 0.36 ** len(digits) < 0.01
        and (digits // 100 < 60).all()
        and (digits % 100 < 60).all()
    ):
        table.notes.remark(
            f"{quote(column.name)} was read as decimal degrees, but looks like DD.MMSS; if it is, write (dms) after it"
        )


def _vectors(sheet: Sheet) -> list[Entry]:
    """Columns de, dn and du, with sigmas and perhaps the covariances cov_en, cov_eu and cov_nu."""
    table = sheet.table
    if not (table.find(*COMPONENTS[0]) and table.find(*COMPONENTS[1])):
        return []
    names = COMPONENTS if table.find(*COMPONENTS[2]) else COMPONENTS[:2]
    columns = [sheet.require(*spellings) for spellings in names]
    values = np.column_stack([sheet.numbers(column) for column in columns])
    rows = ~np.asarray(np.isnan(values).all(axis=1))
    for row, axis in np.argwhere(np.isnan(values) & rows[:, None]):
        raise table.fault(row, columns[axis], "a component of the vector is missing")
    own = [[f"sigma_{name}" for name in (*spellings, spellings[0][1], "vector")] for spellings in names]
    sigmas = np.column_stack([sheet.sigmas(sheet.find(*keys, *SIGMA), "length", rows) for keys in own])
    Q = sigmas[:, :, None] ** 2 * np.eye(len(names))
    for i, j in combinations(range(len(names)), 2):
        column = sheet.find(f"cov_{'enu'[i]}{'enu'[j]}", f"cov_{'xyz'[i]}{'xyz'[j]}")
        Q[:, i, j] = Q[:, j, i] = np.nan_to_num(sheet.measured(column, None, rows))
    found = []
    for row, own_sigmas, covariance in zip(np.flatnonzero(rows).tolist(), sigmas, Q, strict=True):
        entry = {"kind": "vector", "value": values[row].tolist()}
        if np.triu(np.nan_to_num(covariance), 1).any():
            entry["covariance"] = covariance.tolist()
        elif not np.isnan(own_sigmas).all():
            entry["sigma"] = own_sigmas.tolist()
        found.append((row, entry))
    return found


def _heights(sheet: Sheet, setups: list[tuple[str, str]], found: list[Entry]) -> tuple[Floats, Floats]:
    """Instrument and target heights. The instrument's is often written only once for each set-up."""
    table, columns = sheet.table, (sheet.find(*HI), sheet.find(*HT))
    hi, ht = map(sheet.numbers, columns)
    for row in range(1, len(hi)):
        if np.isnan(hi[row]) and setups[row] == setups[row - 1]:
            hi[row] = hi[row - 1]
    rows = [row for row, entry in found if entry["kind"] in (*SLOPE, "zenith")]
    if rows and any(columns) and not all(columns):
        table.notes.remark(f"there is no column {'ht' if columns[0] else 'hi'}, so that height is taken as 0")
    for column, heights in zip(columns, (hi, ht), strict=True):
        if column and (empty := [row for row in rows if np.isnan(heights[row])]):
            table.notes.remark(
                f"an empty {quote(column.name)} is taken as 0 (the first at line {table.lines[empty[0]]})"
            )
    if any(
        e["kind"] == "height_difference" and np.nan_to_num(ht[row]) != np.nan_to_num(hi[row])
        for row, e in found
    ):
        table.notes.remark("height differences are taken from mark to mark, without 'hi' and 'ht'")
    return hi, ht


def side_names(table: Table) -> Column | None:
    """In a square table of distances, the column that repeats the names along the top."""
    top = {column.key for column in table.columns if column.name}
    if "from" in top or {"station", "target"} <= top or len(table) > 2 * len(top):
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
