"""A table as the adjustment commands read it, and the names that its columns may have."""

from __future__ import annotations

from pathlib import Path
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from navfilter.app.formats.header import Column
from navfilter.app.formats.source import Source
from navfilter.app.formats.table import Table, read_table
from navfilter.filters.adjustment.schema import Kind
from navfilter.filters.errors import quote

Problem = dict[str, Any]
Floats = NDArray[np.float64]

KINDS = {kind: kind for kind in get_args(Kind)} | {
    "range": "distance",
    "dist": "distance",
    "azimuth": "bearing",
    "dh": "height_difference",
    "rise": "height_difference",
}
LENGTHS = ("distance", "height_difference")
NAME = ("name", "point", "beacon", "station", "id")
VALUE = ("value", "observation", "observed")
TIME = ("t", "time", "date")
SIGMA = ("sigma", "sd", "std", "stdev")
EAST, NORTH = ("e", "east", "easting", "x"), ("n", "north", "northing", "y")
UP = ("u", "up", "height", "h", "rl", "elevation", "z")
EXPECTED = ("from", "to", "kind", "fixed", "weight", "t", *KINDS, *NAME, *VALUE, *SIGMA, *EAST, *NORTH, *UP)
FLAGS = dict.fromkeys(("yes", "y", "true", "1", "x", "fixed"), True) | dict.fromkeys(
    ("no", "n", "false", "0", "", "free", "height"), False
)


class Sheet:
    """A table that remembers which columns were used, and the `lines` of the problem's observations."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.lines: list[int] = table.lines.tolist()
        self.used: set[int] = set()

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
        return self.table.numbers(column, kind) if column else np.full(len(self.table), np.nan)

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


def optional(value: float) -> float | None:
    """None for NaN, which is an empty cell."""
    return None if np.isnan(value) else float(value)
