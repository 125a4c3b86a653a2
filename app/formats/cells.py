"""A table's cells, read column by column as text, numbers or times."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np
import polars as pl
from numpy.typing import NDArray

from navfilter.app.formats import units
from navfilter.app.formats.batches import Floats
from navfilter.app.formats.header import Column, key_of
from navfilter.app.formats.notes import Notes
from navfilter.app.formats.numbers import MISSING, Spelling, Unreadable, plain, sexagesimal
from navfilter.app.formats.source import Source, spot
from navfilter.app.formats.times import Calendar
from navfilter.filters.errors import FilterError, quote

PACKED = ("dms", "d.ms", "d.mmss", "dd.mmss", "ddd.mmss")  # the units of an angle written as D.MMSS
_EXCEL_1970 = 25569  # the spreadsheet serial number of 1970-01-01
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])\.0")
_TIME_FORMAT = re.compile(r"(?i)utc|gmt|z|iso.*|unix|posix|epoch|date|time|text|[ymdhsftz\W]{3,}")


@dataclass
class Table:
    """Rows of a table: all of them, or one chunk. `lines` holds each row's line in the file."""

    source: Source
    notes: Notes
    columns: list[Column]
    lines: NDArray[np.int64]
    _cells: pl.DataFrame
    _spelling: Spelling
    _calendars: dict[int, Calendar] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, mask: Sequence[bool] | NDArray[np.bool_]) -> Table:
        """The rows that `mask` keeps."""
        chosen = np.asarray(mask, dtype=bool)
        return replace(self, lines=self.lines[chosen], _cells=self._cells.filter(pl.Series(chosen)))

    @staticmethod
    def concat(chunks: Sequence[Table]) -> Table:
        """Chunks of one table, end to end."""
        lines = np.concatenate([chunk.lines for chunk in chunks])
        return replace(chunks[0], lines=lines, _cells=pl.concat([chunk._cells for chunk in chunks]))

    def find(self, *names: str) -> Column | None:
        """The column with the first of `names` that there is, in any letter case."""
        for name in names:
            found = [column for column in self.columns if column.key == key_of(name)]
            if len(found) > 1:
                raise self.source.fault(f"{len(found)} columns are called {quote(name)}; rename all but one")
            if found:
                return found[0]
        return None

    def require(self, *names: str) -> Column:
        """As `find`, but a missing column is an error."""
        if (column := self.find(*names)) is None:
            raise self.source.fault(
                f"no column is called {quote(names[0])}: {self.describe()}; name it in the header"
            )
        return column

    def describe(self) -> str:
        """The columns' names, for a message."""
        names = [column.name[:30] for column in self.columns if column.name]
        if not names:
            return f"the table has {len(self.columns)} columns and no header"
        return f"the columns are {', '.join(names[:12])}{', ...' if len(names) > 12 else ''}"

    def fault(self, row: int, column: Column, message: str, code: str = "bad_file") -> FilterError:
        """An error that names a cell's line and column."""
        name = quote(column.name) if column.name else column.place + 1
        return FilterError(code, f"{self.source.name}, {spot(self.lines[row])}, column {name}: {message}")

    def cells(self, column: Column) -> pl.Series:
        """A column's trimmed text, with "" for an empty cell."""
        return self._cells.to_series(column.place).cast(pl.String).str.strip_chars().fill_null("")

    def blank(self, column: Column, texts: Sequence[str], codes: Sequence[float]) -> None:
        """Empty the cells that hold one of these words or numbers, and count them."""
        raw = self._cells.to_series(column.place)
        cells = self.cells(column)
        found = cells.is_in(list(texts)).to_numpy() | np.isin(self._plain_numbers(cells), codes)
        if found.any():
            self.notes.skip("cell", "marked as missing", int(self.lines[found][0]), int(found.sum()))
            self._cells = self._cells.with_columns(raw.clone().scatter(np.flatnonzero(found), None))

    def texts(self, column: Column) -> list[str]:
        """A column's cells as a list, with accents composed."""
        return self.cells(column).str.normalize("NFC").to_list()

    def numbers(self, column: Column, kind: str | None = None, unit: str | None = None) -> Floats:
        """A column in metres, seconds or degrees, with NaN for what is missing.

        `kind` is a kind of unit, or None for a pure number, or "any" for the numbers as written. `unit`
        holds where the file states none.
        """
        if kind == "angle" and (column.unit or unit or "").lower() in PACKED:
            return self._packed_angles(column)
        scale = self._scale(0, column, column.unit or unit, kind)
        raw = self._cells.to_series(column.place)
        values = self._plain_numbers(raw)
        if np.isfinite(values).sum() + raw.null_count() == len(self):
            return _scaled(values, scale)
        cells = self.cells(column)
        values = _scaled(self._plain_numbers(cells), scale)
        odd = np.flatnonzero(~np.isfinite(values) & (cells != "").to_numpy())
        seen: dict[str, float] = {}
        for row, text in zip(odd.tolist(), cells.gather(odd), strict=True):
            if text not in seen:
                seen[text] = self._number(row, column, plain(text), kind, scale)
        values[odd] = (
            cells.gather(odd).replace_strict(seen, return_dtype=pl.Float64).to_numpy() if seen else 0
        )
        if len(missing := odd[np.isnan(values[odd])]):
            self.notes.skip("cell", "marked as missing", int(self.lines[missing[0]]), len(missing))
        return values

    def _packed_angles(self, column: Column) -> Floats:
        """Degrees from a column in which a bare number is D.MMSS, so that 34.4143 is 34°41'43"."""
        values = self.numbers(replace(column, unit=None), "angle")
        bare = (
            self.cells(column)
            .str.normalize("NFKC")
            .str.contains(r"^[-+−]?[\d.,]+([eE][-+]?\d+)?$")
            .to_numpy()
        )
        degrees, rest = np.divmod(np.round(abs(values) * 1e4, 7), 1e4)
        minutes, seconds = np.divmod(rest, 100)
        for row in np.flatnonzero(bare & ((degrees > 360) | (minutes >= 60) | (seconds >= 60)))[:1].tolist():
            message = (
                f"{values[row]:.10g} is not D.MMSS; if the column is in decimal degrees, write (deg) after it"
            )
            raise self.fault(row, column, message)
        return np.where(bare, np.sign(values) * (degrees + minutes / 60 + seconds / 3600), values)

    def is_counted(self, column: Column, date: Column | None = None) -> bool:
        """Whether a column of times holds plain numbers, and not dates or times of day."""
        first = plain(str(self._cells.item(0, column.place) or ""))
        hint = (date.unit if date else None) or column.unit
        calendar = self._calendars.get(column.place)
        spelled = re.search(r"\d(:\d|[-/]\w+[-/]\d|\.\s?\d+\.\s?\d|T\d{6})|[A-Za-z]{3}.*\d{4}", first)
        compact = re.fullmatch(r"\d{8}(\d{6})?", first) and (
            column.key == "date" or re.match("(?i)y+m", hint or "")
        )
        return not (calendar or date or spelled or compact or re.match("(?i)hhmm", hint or ""))

    def times(self, column: Column, date: Column | None = None) -> Floats:
        """A column of times in seconds. `date` is the column with their dates, if those stand apart."""
        if not len(self):
            return np.zeros(0)
        if self.is_counted(column, date):
            return self._counted_times(column)
        hint = (date.unit if date else None) or column.unit
        if column.unit and not _TIME_FORMAT.fullmatch(column.unit) and not units.worth(column.unit, "time"):
            self.notes.remark(
                f"times with no offset were read as UTC, though the header says {quote(column.unit)}"
            )
        cells = self.cells(column)
        if date:
            cells = self._dates(date) + " " + cells
        elif re.match("(?i)hhmm", hint or ""):
            cells = cells.str.replace(r"^(\d?\d)(\d\d)(\d\d)\b", "$1:$2:$3")
        try:
            return self._calendars.setdefault(column.place, Calendar(hint)).seconds(cells)
        except Unreadable as error:
            raise self.fault(error.row, date or column, f"{quote(cells[error.row])} {error}") from None

    def _dates(self, column: Column) -> pl.Series:
        """Dates as text. Spreadsheets and data frames keep a date as its midnight."""
        cells, raw = self.cells(column), self._cells.to_series(column.place)
        if column.unit == "s" and raw.dtype.is_numeric():
            stamps = pl.from_epoch(raw.clip(-1e10, 1e11).cast(pl.Int64), "s")
            cells = stamps.dt.to_string("%Y-%m-%dT%H:%M:%S").fill_null("")
        return cells.str.replace(r"[T ]00:00(:00)?$", "")

    def _counted_times(self, column: Column) -> Floats:
        unit = (column.unit or "").lower()
        if unit == "excel":  # a double holds such a date to a microsecond or so
            return np.round((self.numbers(column, "any") - _EXCEL_1970) * units.DAY, 3)
        if unit in ("unix", "posix", "epoch", "utc"):
            column = replace(column, unit=None)
        t = self.numbers(column, "time")
        where = "after the column's name, in the header or in --columns"
        if not unit and t[0] > 1e11:
            raise self.fault(0, column, f"{t[0]:.0f} s is millennia; put (ms), (us), (ns) or (ymd) {where}")
        if not unit and all(_COMPACT_DATE.fullmatch(str(value)) for value in map(float, t)):
            raise self.fault(0, column, f"{t[0]:.0f} may be a date; put (ymd) or (s) {where}")
        if not unit and (_like_serial_dates(t) or ("date" in column.key and t[0] < 1e5)):
            raise self.fault(0, column, f"{t[0]} may be a spreadsheet's date; put (excel) or (s) {where}")
        return t

    def _plain_numbers(self, cells: pl.Series) -> Floats:
        """The cells that can be read at once, with NaN for the others."""
        if cells.dtype.is_numeric():
            return cells.cast(pl.Float64).to_numpy(writable=True)
        if not self._spelling.point:
            cells = cells.str.replace(".", "?", literal=True)
        if self._spelling.comma:
            cells = cells.str.replace(",", ".", literal=True)
        return cells.cast(pl.Float64, strict=False).to_numpy(writable=True)

    def _number(self, row: int, column: Column, text: str, kind: str | None, scale: Fraction) -> float:
        if text.lower() in MISSING:
            return np.nan
        if kind == "angle" and (degrees := sexagesimal(text)) is not None:
            return degrees
        try:
            value, unit = self._spelling.read(text)
        except Unreadable as error:
            raise self.fault(row, column, f"{quote(text)} {error}") from None
        if unit and kind == "any" and unit != column.unit:
            raise self.fault(row, column, f"{quote(text)} has a unit; move it to the header")
        scale = self._scale(row, column, unit, kind) if unit else scale
        return value * scale.numerator / scale.denominator

    def _scale(self, row: int, column: Column, unit: str | None, kind: str | None) -> Fraction:
        if unit is None or kind == "any" or not len(self) or (kind == "angle" and unit.lower() == "dm"):
            return Fraction(1)
        if kind is None:
            raise self.fault(
                row, column, f"a pure number is expected, not one in {quote(unit)}; remove the unit"
            )
        if (scale := units.worth(unit, kind)) is None:
            raise self.fault(row, column, units.refusal(unit, kind))
        return scale


def _like_serial_dates(t: Floats) -> bool:
    """Whether these are, as days, whole seconds of the years 2000 to 2050, and as seconds, oddly precise."""
    if not (36526 < t.min() <= t.max() < 55000):
        return False
    seconds = t * units.DAY
    return bool((abs(seconds - seconds.round()) < 0.001).all() and (abs(t - t.round(6)) > 1e-8).any())


def _scaled(values: Floats, scale: Fraction) -> Floats:
    with np.errstate(over="ignore"):
        return values if scale == 1 else values * float(scale.numerator) / float(scale.denominator)
