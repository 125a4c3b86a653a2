"""GPX into fixes, as a stream."""

from __future__ import annotations

import datetime as dt
import math
import re
from collections.abc import Iterator
from xml.parsers import expat

from navfilter.app.formats.fixes import Fix
from navfilter.app.formats.notes import Notes
from navfilter.app.formats.numbers import plain
from navfilter.app.formats.plausibility.accuracy import DIFFERENTIAL
from navfilter.app.formats.source import Source
from navfilter.app.formats.xml import local, parser_for
from navfilter.filters.errors import quote

_VALUES = ("time", "ele", "geoidheight", "speed", "course", "fix", "hdop")


def read_gpx(source: Source, notes: Notes) -> Iterator[Fix]:
    """The timed points of every track and segment."""
    reader = _Reader(source, notes)
    try:
        for place, block in enumerate(source.blocks()):
            # Nothing may come before the declaration, so blank lines move behind it.
            reader.parser.Parse(block if place else re.sub(r"^(\s*)(<\?xml.*?\?>)", r"\2\1", block))
            yield from reader.fixes
            reader.fixes.clear()
        reader.parser.Parse("", True)
    except expat.ExpatError as error:
        message = f"not valid XML at column {error.offset + 1}: {expat.ErrorString(error.code)}"
        raise source.fault(message, error.lineno) from None
    yield from reader.fixes


class _Reader:
    def __init__(self, source: Source, notes: Notes) -> None:
        self._source, self._notes = source, notes
        self._point: dict[str, str] | None = None
        self._text: list[str] = []
        self._line = self._depth = 0
        self.fixes: list[Fix] = []
        self.parser = parser_for(source)
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.parser.CharacterDataHandler = self._text.append

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        tag, line = local(name), self.parser.CurrentLineNumber
        self._text.clear()
        self._depth += 1
        if self._depth == 1 and tag != "gpx":
            raise self._source.fault(
                f"this is XML ({quote(tag)}), but not GPX; export the track as GPX", line
            )
        if self._depth > 64:
            raise self._source.fault("the XML is nested deeper than the limit of 64", line, "too_large")
        if tag == "trkpt":
            self._point, self._line = attributes, line
        elif tag in ("wpt", "rtept"):
            self._notes.skip("point", "of a route or a waypoint list", line)

    def _end(self, name: str) -> None:
        tag = local(name)
        self._depth -= 1
        if self._point is not None and tag in _VALUES and ":" not in name:
            self._point.setdefault(tag, plain("".join(self._text)))
        elif self._point is not None and tag == "trkpt":
            self._finish(self._point)
            self._point = None

    def _finish(self, point: dict[str, str]) -> None:
        if not point.get("time"):
            self._notes.skip("point", "with no time", self._line)
            return
        if point.get("fix") == "none":
            self._notes.skip("point", "with no fix", self._line)
            return
        try:
            when = dt.datetime.fromisoformat(point["time"].upper())
        except ValueError:
            message = f"{quote(point['time'])} is not a time; write it like 2024-01-31T13:45:00Z"
            raise self._source.fault(message, self._line) from None
        lat, lon, ele, geoid, speed, course, hdop = (
            self._number(point, key)
            for key in ("lat", "lon", "ele", "geoidheight", "speed", "course", "hdop")
        )
        if not (abs(lat) <= 90 and abs(lon) <= 180):
            raise self._source.fault("a point needs lat within ±90 and lon within ±180 degrees", self._line)
        t = when.replace(tzinfo=when.tzinfo or dt.UTC).timestamp()
        quality = DIFFERENTIAL if point.get("fix") == "dgps" else math.nan
        self.fixes.append(Fix(t, self._line, lat, lon, ele, geoid, quality, hdop, speed=speed, course=course))

    def _number(self, point: dict[str, str], key: str) -> float:
        try:
            if not math.isinf(value := float(point.get(key, "").replace(",", ".").strip() or "nan")):
                return value
        except ValueError:
            pass
        raise self._source.fault(
            f"{key} is {quote(point[key])}, which is not a number; correct it", self._line
        )
