"""A table as the adjustment commands read it, and the names that its columns may have."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args

import numpy as np
from numpy.typing import NDArray

from navfilter.app.formats.batches import Floats
from navfilter.app.formats.cells import Table
from navfilter.app.formats.header import Column
from navfilter.app.formats.source import Source
from navfilter.app.formats.table import read_table
from navfilter.app.formats.units import is_unit, worth
from navfilter.filters.adjustment.network.schema import DISTANCES, Kind
from navfilter.filters.errors import FilterError, quote

_BARE = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d+)?")

T = TypeVar("T")
Problem = dict[str, Any]

KINDS = {kind: kind for kind in get_args(Kind)} | {
    "range": "distance",
    "dist": "distance",
    "azimuth": "bearing",
    "dh": "height_difference",
    "rise": "height_difference",
    "slope": "slope_distance",
    "slope_dist": "slope_distance",
    "hd": "horizontal_distance",
    "horizontal_dist": "horizontal_distance",
    "hz": "direction",
    "zenith_angle": "zenith",
    "za": "zenith",
    "v": "zenith",
    "va": "zenith",
    "vertical_angle": "zenith",
}
LENGTHS = (*DISTANCES, "height_difference", "vector")
FROM, TO = ("from", "station"), ("to", "target")
NAME = ("name", "point", "beacon", "station", "id")
VALUE = ("value", "observation", "observed")
TIME = ("t", "time", "date")
SIGMA = ("sigma", "sd", "std", "stdev")
EAST, NORTH = ("e", "east", "easting", "x"), ("n", "north", "northing", "y")
UP = ("u", "up", "height", "h", "rl", "elevation", "z")
EXPECTED = (*FROM, *TO, "kind", "fixed", "weight", "t", *KINDS, *NAME, *VALUE, *SIGMA, *EAST, *NORTH, *UP)


class Sheet:
    """A table that remembers which columns were used, and the `lines` of the problem's observations."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.lines: list[int] = table.lines.tolist()
        self.used: set[int] = set()
        self.plain_distances = False  # some are called only "distance", which may mean several things
        # Of length and of angle, as first met; only those that are not m or deg.
        self.units: dict[str, str] = {}

    def find(self, *names: str) -> Column | None:
        """The column with the first of `names` that there is. It now counts as used."""
        if column := self.table.find(*names):
            self.used.add(column.place)
        return column

    def require(self, *names: str) -> Column:
        """As `find`, but the table is refused if it has no such column."""
        return self.find(*names) or self.table.require(*names)

    def keep(self, rows: NDArray[np.bool_]) -> None:
        """Leave out the other rows, for having no value."""
        if not rows.any():
            raise self.table.source.fault("no row has a value")
        if not rows.all():
            self.table.notes.skip("row", "with no value", int(self.table.lines[~rows][0]), int((~rows).sum()))
        self.table = self.table.take(rows)
        self.lines = self.table.lines.tolist()

    def names(self, column: Column) -> list[str]:
        """A name in every row."""
        names = self.table.texts(column)
        if "" in names:
            raise self.table.fault(names.index(""), column, "a name is missing")
        return names

    def distinct_names(self, column: Column) -> list[str]:
        """A different name in every row."""
        names, seen = self.names(column), set()
        if names[-1].lower() in ("total", "sum", "mean", "average"):
            raise self.table.fault(-1, column, f"{quote(names[-1])} looks like a summary; remove the row")
        for row, name in enumerate(names):
            if name in seen:
                raise self.table.fault(row, column, f"{quote(name)} is listed twice; keep one")
            seen.add(name)
        return names

    def numbers(self, column: Column | None, kind: str | None = "length") -> Floats:
        """NaN where a cell is empty, or there is no such column."""
        return self.measured(column, kind, np.ones(len(self.table), dtype=bool))

    def measured(self, column: Column | None, kind: str | None, rows: NDArray[np.bool_]) -> Floats:
        """The numbers of some rows. Where a column states no unit, the column `unit` may, row by row."""
        if column is None:
            return np.full(int(rows.sum()), np.nan)
        part = self.table.take(rows)
        stated = None if column.unit or kind not in ("length", "angle") else self.find("unit", "units")
        values, words = np.empty(len(part)), np.array(part.texts(stated) if stated else [""] * len(part))
        for word in dict.fromkeys(words.tolist()):
            unit = None if is_unit(word) and not worth(word, kind or "length") else word or None
            values[words == word] = part.take(words == word).numbers(column, kind, unit)
            if kind in ("length", "angle") and (unit := column.unit or unit) and worth(unit, kind) != 1:
                self.units.setdefault(kind, unit)
        return values

    def sigmas(self, column: Column | None, kind: str, rows: NDArray[np.bool_] | None = None) -> Floats:
        """As `measured`, once the values have been read. A bare sigma beside another unit is refused."""
        rows = np.ones(len(self.table), dtype=bool) if rows is None else rows
        if column and not column.unit and kind in self.units and not self.table.find("unit", "units"):
            for row, text in zip(
                np.flatnonzero(rows).tolist(), self.table.take(rows).texts(column), strict=True
            ):
                if _BARE.fullmatch(text):
                    message = f"it has no unit, while another column is in {self.units[kind]}"
                    raise self.table.fault(row, column, f"{message}; put its own after its name")
        units = dict(self.units)
        sigmas, self.units = self.measured(column, kind, rows), units
        return sigmas

    def choice(self, column: Column | None, meanings: Mapping[str, T], expected: str) -> list[T | None]:
        """What the word in each row means; None where the cell is empty."""
        words = [word.lower() for word in self.table.texts(column)] if column else [""] * len(self.table)
        for row, word in enumerate(words):
            if column and word and word not in meanings:
                raise self.table.fault(row, column, f"{quote(word)} should be {expected}")
        return [meanings.get(word) for word in words]

    def filled(self, column: Column, kind: str | None) -> Floats:
        """A number in every row."""
        values = self.numbers(column, kind)
        if (gaps := np.flatnonzero(np.isnan(values))).size:
            raise self.table.fault(int(gaps[0]), column, "a number is missing")
        return values

    def warnings(self) -> list[str]:
        """What was skipped or assumed, and the columns that were not used."""
        sentences = self.table.notes.sentences()
        if unused := [quote(c.name) for c in self.table.columns if c.name and c.place not in self.used]:
            sentences.append(f"{self.table.source.name}: these columns were not used: {', '.join(unused)}")
        return sentences


def open_sheet(file: Source | Path, columns: str | None, decimal: str | None) -> Sheet:
    """Any table, through the reader that all tables share. `columns` and `decimal` are the user's options."""
    return Sheet(read_table(file, EXPECTED, columns, decimal))


def quantity_of(*columns: Column | None) -> str:
    """Lengths are converted to metres. Other quantities are taken as written, so they must share a unit."""
    units = {column.unit for column in columns if column and column.unit}
    if all(worth(unit, "length") for unit in units):
        return "length"
    if len(units) > 1:
        raise FilterError(
            "bad_file", f"values and their sigmas need one unit; got {', '.join(sorted(units))}"
        )
    return "any"


def optional(value: float) -> float | None:
    """None for NaN, which is an empty cell."""
    return None if np.isnan(value) else float(value)
