"""What each column of a table is for."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from navfilter.app.formats import units
from navfilter.app.formats.batches import Floats
from navfilter.app.formats.cells import Table
from navfilter.app.formats.fixes import check_frame
from navfilter.app.formats.header import Column, key_of
from navfilter.app.formats.kinds import EAST, NORTH, UP, Component, Kind, kinds_of
from navfilter.app.formats.options import Options
from navfilter.app.formats.plausibility.scales import MILLENNIA
from navfilter.app.formats.source import spot
from navfilter.app.formats.targets import TARGET
from navfilter.filters.errors import quote

if TYPE_CHECKING:
    from navfilter.filters import Model

# A POSIX time in s, ms, us or ns, as a spreadsheet saves a long number.
_SHORTENED = re.compile(r"1(?:[.,]\d{1,5})?[eE]\+(?:09|12|15|18)")
_DEVICE_TIME = ("basedatetime", "base_date_time", "tst", "ts", "millis", "micros")
# The names of each role. Where a table has several, the earliest here is taken.
TIME = (
    "t",
    "time",
    "timestamp",
    "time_stamp",
    "datetime",
    "date_time",
    "date/time",
    "time_utc",
    "utc",
    *_DEVICE_TIME,
)
BEACON = ("beacon", "anchor", "satellite", "beacon_id", "anchor_id", "sat", "sv", "prn", "station", "id")
SIGMA = ("sigma", "sd", "std", "stdev", "σ")
LAT, LON = ("lat", "latitude"), ("lon", "long", "lng", "longitude")
SPEED, COURSE = ("speed", "sog"), ("course", "cog")
ACCURACY = ("accuracy", "horizontal_accuracy", "horizontalaccuracy", "hacc", "h_acc", "gps_accuracy", "acc")
VERTICAL_ACCURACY = ("vertical_accuracy", "verticalaccuracy", "vacc", "v_acc")


def known_names(kinds: Mapping[str, Kind]) -> frozenset[str]:
    """The keys of all the columns that have a role."""
    observed = (name for kind in kinds.values() for part in kind.components for name in part.columns)
    return frozenset(("date", *map(key_of, observed))).union(
        TIME, BEACON, SIGMA, EAST, NORTH, UP, LAT, LON, SPEED, COURSE, TARGET
    )


class Roles:
    """One chunk of a table. A column goes to the first role that claims it, and the rest are reported."""

    def __init__(self, model: Model, table: Table, options: Options) -> None:
        self.options = options
        self.model, self.table, self.kinds = model, table, kinds_of(model)
        self.free = dict.fromkeys(column for column in table.columns if column.name)
        self._by_key: dict[str, list[Column]] = {}
        for column in self.free:
            self._by_key.setdefault(column.key, []).append(column)
        self._sigmas: dict[Column, Floats] = {}
        stated = self.find("unit", "units")
        numbered = stated and table.cells(stated).str.contains(r"^\d+$").any()  # then a unit is a device
        self._units = None if numbered else self.claim("unit", "units")
        self._spellings: dict[str, str | None] = {}
        for name in model.beacons:
            for key in {key_of(name), _as_number(name)}:
                self._spellings[key] = None if key in self._spellings else name

    def find(self, *keys: str) -> Column | None:
        """The unclaimed column with the first of these names. A sigma may be claimed again."""
        for key in keys:
            found = [c for c in self._by_key.get(key, ()) if c in self.free or c in self._sigmas]
            if len(found) > 1:
                raise self.table.source.fault(
                    f"{len(found)} columns are called {quote(key)}; rename all but one"
                )
            if found:
                return found[0]
        return None

    def claim(self, *keys: str) -> Column | None:
        """The same, and no other role can have it."""
        if column := self.find(*keys):
            del self.free[column]
        return column

    def names(self, kind: Kind, component: Component) -> list[str]:
        """The keys that a component's column may have. One that two kinds share goes to the declared kind."""
        taken = {
            name
            for other in self.kinds.values()
            if other is not kind and (other.declared or not (other.to_beacon or self.model.beacons))
            for part in other.components
            for name in part.columns[: 1 if other.to_beacon else None]
        }
        own, *synonyms = component.columns
        return [key_of(name) for name in (own, *(n for n in synonyms if not (kind.to_beacon and n in taken)))]

    def beacon(self, text: str) -> str | None:
        """The model's beacon of this name, in any letter case if that leaves no doubt."""
        if text in self.model.beacons:
            return text
        return self._spellings.get(key_of(text)) or self._spellings.get(_as_number(text))

    def refuse(self, bad: NDArray[np.bool_], column: Column, message: str, code: str = "bad_file") -> None:
        """Raise for the first row that is `bad`, if any is."""
        if bad.any():
            raise self.table.fault(int(bad.argmax()), column, message, code)

    def report_unused(self) -> None:
        """Note the columns that no role has claimed."""
        if names := [quote(column.name) for column in self.free]:
            self.table.notes.remark(
                f"columns not used: {', '.join(names[:10])}{', ...' if names[10:] else ''}"
            )

    def times(self, optional: bool) -> tuple[Floats, bool]:
        """Each row's time, and whether those are numbers with no unit. They are NaN if the table has none.

        Totals, repeated headers and remarks have no time, and leave the table.
        """
        beacons = [column for column in self.free if column.name in self.model.beacons]
        self.free = {column: None for column in self.free if column not in beacons}
        time = self.claim(*TIME) or self.claim("date")
        if time is None and optional:
            self.free.update(dict.fromkeys(beacons))
            return np.full(len(self.table), np.nan), False
        if time is None:
            cure = "say which it is, as in --columns t,distance, or give --rate if there is none"
            raise self.table.source.fault(f"no column is called t or time: {self.table.describe()}; {cure}")
        cells = self.table.cells(time)
        of_day = cells.head(50).str.contains(r"^\d\d?:\d\d").any() or (time.unit or "").lower().startswith(
            "hh"
        )
        date = self.claim("date") if of_day else None
        self.free.update(dict.fromkeys(beacons))
        timed = cells.str.contains(r"^[\d.+-]*\d").to_numpy()
        if not timed.all():  # a time may begin with a word, as Mar 14 does, if there is more in its row
            filled = np.sum(
                [(self.table.cells(column) != "").to_numpy() for column in self.table.columns], axis=0
            )
            timed = timed | (cells.str.contains(r"\d").to_numpy() & (filled > 1))
        if not timed.all():
            untimed = self.table.lines[~timed]
            self.table.notes.skip("row", "with no time", int(untimed[0]), len(untimed))
            self.table = self.table.take(timed)
        if not len(self.table):
            return np.zeros(0), False
        bare = not time.unit and self.table.is_counted(time, date)
        if bare and (
            unit := self.options.time_unit or (time.key if time.key in ("millis", "micros") else None)
        ):
            time, bare = replace(time, unit=unit), False
        first = self.table.take(np.arange(len(self.table)) == 0)
        # Huge numbers are left for the screen to judge.
        huge = bare and first.numbers(time, "time")[0] > MILLENNIA
        t = self.table.numbers(time, "time") if huge else self.table.times(time, date)
        self.refuse(~np.isfinite(t), time, "the time is out of range; correct it")
        if _SHORTENED.fullmatch(text := first.cells(time)[0]) and (t[1:] == t[:-1]).any():
            self.table.notes.remark(
                f"the times, such as {text} at {spot(first.lines[0])}, seem to have lost digits in a spreadsheet, "
                "so rows share one time; use the original file, or format the column as whole numbers before saving",
                topic="shortened",
            )
        return t, bare

    def numbers(self, column: Column | None, kind: str) -> Floats:
        """A column's values. Where it states no unit, the table's `unit` column may, row by row."""
        if column is None:
            return np.full(len(self.table), np.nan)
        if column.missing or self.options.missing:
            self.table.blank(column, self.options.missing, (*column.missing, *self.options.codes))
        usual = self.options.length_unit if kind == "length" else None
        if self._units is None or column.unit:
            values = self.table.numbers(column, kind, usual)
            return values if column.signed else np.where(values < 0, np.nan, values)
        stated, values = self.table.cells(self._units), np.empty(len(self.table))
        for unit in stated.unique(maintain_order=True):
            rows = (stated == unit).to_numpy()
            of_another_kind = units.is_unit(unit) and not units.worth(unit, kind)
            values[rows] = self.table.take(rows).numbers(
                column, kind, usual if of_another_kind else unit or usual
            )
        return values

    def sigma(self, kind: str, names: Sequence[str], plain: bool) -> Floats | None:
        """From a column such as sigma_A or A_sd, for the first of `names`; or, if `plain`, from `sigma`."""
        own = [key for name in map(key_of, names) for s in SIGMA for key in (f"{s}_{name}", f"{name}_{s}")]
        if (column := self.find(*own, *(SIGMA if plain else ()))) is None:
            return None
        if column not in self._sigmas:
            del self.free[column]
            used = [c.unit for c in self.table.columns if c.name and c.unit and c not in self.free]
            if not column.unit and (other := [u for u in used if units.worth(u, kind) not in (None, 1)]):
                message = f"it has no unit, while another column is in {other[0]}; put its own after its name"
                raise self.table.fault(0, column, message)
            self._sigmas[column] = sigma = self.numbers(column, kind)
            self.refuse(sigma <= 0, column, "a sigma must be above 0; correct it, or leave the cell empty")
        return self._sigmas[column]

    def fixes(self, columns: Sequence[Column | None]) -> Floats:
        """Latitude, longitude and height (N, 3) from those three columns."""
        check_frame(self.model, self.table.source)
        values = [
            self.numbers(c, kind) for c, kind in zip(columns, ("angle", "angle", "length"), strict=True)
        ]
        for column, angles, limit, sides in zip(
            filter(None, columns), values, (90, 360), ("NS", "EW"), strict=False
        ):
            for beside in [
                c for c in self.table.columns[column.place + 1 :][:1] if c in self.free or not c.name
            ]:
                letters = self.table.cells(beside).str.to_uppercase()
                if letters.is_in(["", *sides]).all() and (letters != "").any():  # the hemisphere
                    self.free.pop(beside, None)
                    np.copysign(angles, -1, out=angles, where=(letters == sides[1]).to_numpy())
            self.refuse(abs(angles) > limit, column, f"beyond ±{limit}°; write it like 47.488 or 47°29.28'N")
        return np.column_stack(values)

    def check_metres(self) -> None:
        """Refuse coordinates in metres for a geodetic model."""
        if self.model.frame == "geodetic":
            message = "the model is geodetic, and the table is in metres"
            cure = "name the columns lat and lon, or change the model's frame"
            raise self.table.source.fault(f"{message}; {cure}", code="wrong_frame")


def _as_number(text: str) -> str:
    """One spelling for 7, 007 and 7.0, which spreadsheets turn into each other."""
    match = re.fullmatch(r"0*([0-9]+)(?:[.,]0+)?", text[:200])
    return match[1] if match else key_of(text)
