"""Dates and times of day, in any common spelling, as seconds."""

from __future__ import annotations

import re

import numpy as np
import polars as pl
from numpy.typing import NDArray

from navfilter.app.formats.numbers import Unreadable
from navfilter.app.formats.units import DAY

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_STAMP = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?:(?<a>\d{1,4}|[a-z]{3,9})(?<mark>[-/.]|\.? )(?<b>\d\d?|[a-z]{3,9})(?:[-/.]|[.,]? )(?<c>\d{1,4})"
    r"(?:[.,]? +|t|_|\.?$))?"
    r"(?:(?<hour>\d{1,5}):(?<minute>[0-5]\d)(?::(?<second>[0-5]\d|60)(?:[.,](?<fraction>\d+))?)?"
    r" ?(?<half>[ap]m)? ?(?:z|utc|gmt)? ?(?:(?<sign>[-+])(?<zone>[01]?\d):?(?<zone_minute>[0-5]\d)?)?)?$"
)
_CURE = "write it like 2024-01-31T13:45:00Z or 13:45:00, or as seconds"


class Calendar:
    """Reads one column, chunk after chunk. It remembers the order of day and month, and midnights passed.

    A date gives POSIX seconds, and is UTC unless it has an offset. A time with no date counts from the
    first row's midnight.
    """

    def __init__(self, hint: str | None = None) -> None:
        """`hint` is what the header says in brackets, such as dd/mm/yyyy."""
        order = re.match(r"(d+\W?m+\W?y+)|(m+\W?d+\W?y+)|(y+\W?m+\W?d+)", (hint or "").lower())
        self._order = ("dmy", "mdy", "ymd")[order.lastindex - 1] if order and order.lastindex else None
        self._minutes_first = (hint or "").lower().startswith("mm:ss")
        self._dated: bool | None = None
        self._last_clock: float | None = None
        self._days = 0

    def seconds(self, cells: pl.Series) -> NDArray[np.float64]:
        """The time of each cell, none of which is empty. Raises `Unreadable`."""
        if self._dated is not False:
            for layout in ("%Y-%m-%dT%H:%M:%S%.f%#z", "%Y-%m-%dT%H:%M:%S%.f", "%Y-%m-%d %H:%M:%S%.f"):
                if re.match(r"\d{4}-", cells[0]) and not _iso(cells[:1], layout).has_nulls():
                    stamps = _iso(cells, layout)
                    if not stamps.has_nulls():
                        self._dated = True
                        return np.asarray(stamps.dt.epoch("us").to_numpy() / 1e6)
        text = cells.str.normalize("NFKC").str.to_lowercase()
        text = text.str.replace(r"^(\d{4})(\d\d)(\d\d)(?:[t _]|$|(\d{6})$)", "$1-$2-$3 $4").str.strip_chars()
        text = text.str.replace(r"([t _])(\d\d)(\d\d)(\d\d)", "$1$2:$3:$4")
        if self._minutes_first:
            text = text.str.replace(r"^(\d):", "0$1:").str.replace(r"^(\d\d:\d\d(?:[.,]\d+)?)$", "0:$1")
        parts = text.str.extract_groups(_STAMP).struct.unnest()
        dated = parts["a"].is_not_null()
        _refuse(~dated & parts["hour"].is_null(), f"is not a time; {_CURE}")
        if self._dated is None:
            self._dated = bool(dated[0])
        _refuse(dated != self._dated, "differs from the rows above: give every row a date, or none")
        micros = _clock(parts, self._dated)
        if self._dated:
            return np.asarray((self._dates(parts) * DAY * 10**6 + micros) / 1e6)
        return self._past_midnight(micros)

    def _dates(self, parts: pl.DataFrame) -> NDArray[np.int64]:
        """Days since 1970."""
        months = dict(zip(_MONTHS, range(1, 13), strict=True))
        a, b, c = (pl.col(name).cast(pl.Int64, strict=False) for name in "abc")
        named_a, named_b = (
            pl.col(name).str.head(3).replace_strict(months, default=None, return_dtype=pl.Int64)
            for name in "ab"
        )
        year_first = (pl.col("a").str.len_chars() == 4) & a.is_not_null() | (self._order == "ymd")
        doubtful = parts.select(~year_first & a.is_not_null() & b.is_not_null()).to_series()
        if self._order is None and doubtful.any():
            first, second = parts.filter(doubtful).select(a.max(), b.max()).row(0)
            if first > 12 or second > 12 or (parts["mark"] == ".").any():
                self._order = "mdy" if second > 12 >= first else "dmy"
            else:
                cure = "put (dmy) or (mdy) after the column's name, in the header or in --columns"
                _refuse(doubtful, f"may have the day or the month first; {cure}")
        month_first = named_a.is_not_null() | (~year_first & b.is_not_null() & (self._order == "mdy"))
        year = pl.when(year_first).then(a).otherwise(c)
        dates = parts.select(
            pl.format(
                "{}-{}-{}",
                pl.when(year < 100).then((year + 30) % 100 + 1970).otherwise(year),
                pl.when(month_first).then(pl.coalesce(named_a, a)).otherwise(pl.coalesce(named_b, b)),
                pl.when(year_first).then(c).when(month_first).then(b).otherwise(a),
            ).str.to_date("%Y-%m-%d", strict=False)
        ).to_series()
        _refuse(dates.is_null(), f"is not a date; {_CURE}")
        return dates.cast(pl.Int64).to_numpy()

    def _past_midnight(self, micros: NDArray[np.int64]) -> NDArray[np.float64]:
        """A step of more than half a day, either way, is a shorter one across midnight."""
        clock = micros / 1e6
        steps = np.diff(clock, prepend=clock[0] if self._last_clock is None else self._last_clock)
        of_day = np.maximum(clock, clock - steps) < DAY  # elapsed times may pass 24:00
        forward = of_day & (steps < -DAY / 2)
        back = of_day & (steps > DAY * 23 / 24)
        days = self._days + np.cumsum(forward.astype(np.int64) - back)
        self._last_clock, self._days = float(clock[-1]), int(days[-1])
        return np.asarray((micros + days * DAY * 10**6) / 1e6)


def _iso(cells: pl.Series, layout: str) -> pl.Series:
    return cells.str.to_datetime(layout, time_unit="us", strict=False, cache=False)


def _clock(parts: pl.DataFrame, dated: bool) -> NDArray[np.int64]:
    """Microseconds from midnight, UTC."""

    def number(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.Int64, strict=False).fill_null(0)

    hour = number("hour")
    limit = pl.when(pl.col("half").is_not_null()).then(12).otherwise(24 if dated else 10**5)
    _refuse(parts.select(hour > limit).to_series(), f"has no such hour; {_CURE}")
    short = parts.select(pl.col("second").is_null() & (hour > 24)).to_series()
    _refuse(short, "may be minutes and seconds; put (mm:ss) after the column's name, or write hh:mm:ss")
    hour = pl.when(pl.col("half").is_null()).then(hour).otherwise(hour % 12 + 12 * (pl.col("half") == "pm"))
    zone = (number("zone") * 60 + number("zone_minute")) * pl.when(pl.col("sign") == "-").then(-1).otherwise(
        1
    )
    fraction = pl.col("fraction").str.pad_end(6, "0").str.head(6).cast(pl.Int64, strict=False).fill_null(0)
    micros = ((hour * 60 + number("minute") - zone) * 60 + number("second")) * 10**6 + fraction
    return parts.select(micros).to_series().to_numpy()


def _refuse(bad: pl.Series, why: str) -> None:
    if bad.any():
        raise Unreadable(why, bad.arg_true()[0])
