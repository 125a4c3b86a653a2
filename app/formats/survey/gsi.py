"""Leica's GSI 8 and GSI 16: lines of words such as `21.322+07859500`.

A word is a two-digit index, four characters of which the last is the unit, a sign, and 8 or 16 characters of data.
"""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from navfilter.app.formats.notes import Notes
from navfilter.app.formats.source import Source
from navfilter.filters.errors import quote

ANGLES = {"21": "direction", "22": "zenith"}
LENGTHS = {
    "31": "slope_distance",
    "32": "horizontal_distance",
    "33": "height_difference",
    "81": "e",
    "82": "n",
    "83": "u",
    "84": "station_e",
    "85": "station_n",
    "86": "station_u",
    "87": "ht",
    "88": "hi",
}
# Each unit's name, and the worth of its last digit in metres or degrees.
_LENGTH_UNITS = {
    "0": ("m", 1e-3),
    "6": ("m", 1e-4),
    "8": ("m", 1e-5),
    "1": ("ft", 3.048e-4),
    "7": ("ft", 3.048e-5),
}
_ANGLE_UNITS = {"2": ("gon", 9e-6), "3": ("deg", 1e-5), "4": ("dms", 1.0), "5": ("mil", 360 / 6400e4)}
_START = re.compile(r"^[ \t]*\*?[14]1[\d.]{4}[-+]\S.{7,15}[ \t]+\d\d[\d.]{4}[-+]\S{8}", re.MULTILINE)
_HEAD = re.compile(r"(?:^|\s+)(\d\d[\d.]{4}[-+])")


@dataclass
class Record:
    """One line. `values` are in metres and degrees, by the names in `ANGLES` and `LENGTHS`."""

    line: int
    name: str
    values: dict[str, float] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    t: float | None = None


def is_gsi(opening: str) -> bool:
    """Whether a file's first lines hold a GSI block."""
    return _START.search(opening[:4000]) is not None


def records(source: Source, notes: Notes) -> Iterator[Record]:
    """The blocks that name a point. A damaged word is an error, and other lines are counted as skipped."""
    for line, text in enumerate(source.lines(), 1):
        text = text.strip()
        before, *parts = _HEAD.split(text.removeprefix("*"))
        if before or not parts:
            if re.search(r"\d\d[\d.]{4}[-+]\d{8}", text) and not text.startswith(("#", "//")):
                raise source.fault(f"{quote(before)} is not a GSI word; correct or remove the line", line)
            if text:
                notes.skip("line", "that is not GSI", line)
        elif parts[0].startswith("41"):
            notes.skip("code block", "(a station is read from words 84 to 88)", line)
        elif not parts[0].startswith("11"):
            notes.skip("line", "with no point number (word 11)", line)
        else:
            record = Record(line, parts[1].strip().lstrip("0") or "0")
            words = dict(zip(parts[2::2], parts[3::2], strict=True))
            try:
                for head, data in words.items():
                    _read(record, head, data, notes)
                record.t = _time({head[:2]: data[-8:] for head, data in words.items()})
            except ValueError as error:
                raise source.fault(str(error), line) from None
            yield record


def as_frame(source: Source, notes: Notes) -> tuple[pl.DataFrame, NDArray[np.int64]]:
    """The sightings as a table of point, bearing, zenith, distance and perhaps t, with the line of each row.

    A sighting in face two is turned to face one.
    """
    found = [r for r in records(source, notes) if r.values.keys() & {"zenith", "slope_distance"}]
    if not found:
        raise source.fault(notes.with_cause("found no zenith angles or slope distances (words 22 and 31)"))
    bearing, zenith, distance = (
        np.array([r.values.get(key, np.nan) for r in found])
        for key in ("direction", "zenith", "slope_distance")
    )
    two = zenith > 180
    columns: dict[str, Any] = {"t": [r.t for r in found]} if all(r.t is not None for r in found) else {}
    columns |= {
        "point": [r.name for r in found],
        "bearing": (bearing + 180 * two) % 360,
        "zenith": np.where(two, 360 - zenith, zenith),
        "distance": distance,
    }
    return pl.DataFrame(columns).fill_nan(None), np.array([r.line for r in found], dtype=np.int64)


def _read(record: Record, head: str, data: str, notes: Notes) -> None:
    index, angle = head[:2], head[:2] in ANGLES
    if (not angle and index not in LENGTHS) or re.fullmatch(r"0*-+", data):  # dashes stand for no value
        return
    if head[2] != ".":
        raise ValueError(f"word {head[:3]} is a digital level's, which is not read; export a table of dh")
    if not re.fullmatch(r"[0-9]{8}|[0-9]{16}", data):
        raise ValueError(f"word {index} should have 8 or 16 digits; got {quote(data)}")
    units = _ANGLE_UNITS if angle else _LENGTH_UNITS
    if head[5] not in units:
        raise ValueError(
            f"word {index} has the unit {head[5]!r}, which is not one of {'angle' if angle else 'length'}"
        )
    (unit, worth), value = units[head[5]], float(data)
    if unit == "dms":  # DDDMMSS and tenths of a second
        degrees, minutes, tenths = int(data[:-5]), int(data[-5:-3]), int(data[-3:])
        if minutes >= 60 or tenths >= 600:
            raise ValueError(f"word {index} has minutes or seconds over 59: {quote(data)}")
        value = degrees + minutes / 60 + tenths / 36000
    if unit == "ft":
        notes.remark("feet were taken as 0.3048 m; US survey feet are 2 ppm longer")
    if value or index not in ("31", "32"):  # a distance of 0 was not measured
        record.values[(ANGLES | LENGTHS)[index]] = value * worth * (-1 if head[6] == "-" else 1)
        record.units.setdefault("angle" if angle else "length", unit)


def _time(words: dict[str, str]) -> float | None:
    """Word 18 is YYSSmmm, of year, seconds and milliseconds, and word 19 is MMDDhhmm. They are taken as UTC."""
    if not ("18" in words and "19" in words):
        return None
    try:
        stamp = dt.datetime.strptime(words["18"][:4] + words["19"], "%y%S%m%d%H%M").replace(tzinfo=dt.UTC)
        return stamp.timestamp() + int(words["18"][4:7]) / 1000
    except ValueError:
        return None
