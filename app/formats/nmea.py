"""NMEA 0183 into fixes: GGA, GNS, RMC, GLL, VTG, GST and ZDA, from any talker."""

from __future__ import annotations

import datetime as dt
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import pynmea2

from navfilter.app.formats.fixes import STILL, Fix
from navfilter.app.formats.notes import Notes
from navfilter.app.formats.plausibility.accuracy import DIFFERENTIAL, RTK_FIXED, RTK_FLOAT, SIMULATED, SINGLE
from navfilter.app.formats.units import DAY, KNOT

_SENTENCE = re.compile(r"\$(?!P)[A-Z0-9]{2}(?:GGA|GNS|RMC|GLL|VTG|GST|ZDA),[^$!*]*(?:\*[0-9A-Fa-f]{0,2})?")
_ANY_SENTENCE = re.compile(r"[$!][A-Z][A-Z0-9]{3,}[,*]")
_CLOCK = re.compile(r"([01]\d|2[0-3])([0-5]\d)((?:[0-5]\d|60)(?:\.\d*)?)")
_MOST_WAITING = 100_000
# The fewest fields of a whole sentence.
_FIELDS = {"GGA": 12, "GNS": 10, "RMC": 9, "GLL": 5, "VTG": 4, "GST": 8, "ZDA": 4}
_NOT_MEASURED = ("N", "E", "M")  # modes: no fix, dead reckoning, typed in
# GGA's quality for each mode of GNS, RMC and GLL, best first.
_QUALITIES = {"S": SIMULATED, "R": RTK_FIXED, "F": RTK_FLOAT, "D": DIFFERENTIAL, "P": SINGLE, "A": SINGLE}
_QUALITY_LASTS = 2.0  # seconds; RMC may come more often than GGA


@dataclass(slots=True)
class _Cycle:
    """The sentences of one time of day."""

    clock: float
    fix: Fix
    digits: int  # of the clock's fraction
    day: int | None = None
    located: bool = False  # a sentence told of a position, if only that there is none
    lost: bool = False
    seen: set[str] = field(default_factory=set)

    def takes(self, sentence: str, clock: float, digits: int) -> bool:
        """Whether a sentence has this time, perhaps rounded or cut to fewer digits than the others."""
        if clock == self.clock or digits == self.digits or sentence in self.seen:
            return clock == self.clock
        (fewest, coarse), (_, fine) = sorted([(digits, clock), (self.digits, self.clock)])
        return -0.5001 <= (fine - coarse) * 10.0**fewest < 0.9999


class Decoder:
    """Gathers sentences by their time, and gives each time one fix, with a date where the log has one.

    A log's first date may come after its first fixes, so up to `_MOST_WAITING` of them wait for it.
    """

    def __init__(self, notes: Notes) -> None:
        self._notes = notes
        self._cycle: _Cycle | None = None
        self._early_velocity: tuple[float, float] | None = None  # speed and course
        self._graded: _Cycle | None = None  # the last with an HDOP
        self._velocity_leads: bool | None = None  # whether VTG comes before its fix
        self._checked: set[str] = set()
        self._clock: float | None = None  # of the last fix
        self._last_seen: float | None = None  # of the last fix or date
        self._day = 0
        self._dated = False
        self._waiting: list[Fix] | None = []
        self.count = 0

    def fixes(self, lines: Iterable[str]) -> Iterator[Fix]:
        """The fixes of a whole log."""
        for line, text in enumerate(lines, 1):
            yield from self.push(text, line)
        yield from self.finish()

    def push(self, text: str, line: int) -> list[Fix]:
        """Take one line, and return the fixes that it completes."""
        if text.lstrip().startswith("#") or not text.strip():
            return []
        sentences = _SENTENCE.findall(text)
        if not sentences and not _ANY_SENTENCE.search(text):
            self._notes.skip("line", "with no NMEA sentence", line)
        elif not sentences and self._checked and "*" not in text:
            self._notes.skip("sentence", "cut short or damaged", line)
        done: list[Fix] = []
        for sentence in sentences:
            try:
                self._read(sentence.strip(), line, done)
            except pynmea2.ChecksumError:
                self._notes.skip("sentence", "with a bad checksum", line)
            except ValueError:
                self._notes.skip("sentence", "cut short or damaged", line)
        return done

    def pause(self) -> list[Fix]:
        """The receiver has fallen silent, so a fix that it has begun is complete."""
        return self.finish() if self._cycle and self._cycle.located else []

    def finish(self) -> list[Fix]:
        """The log has ended: return every fix that is still held."""
        return self._close() + self.release()

    def _read(self, sentence: str, line: int, done: list[Fix]) -> None:
        # Old instruments send no checksums. Where its kind has had them, a sentence without was cut short.
        if ("*" not in sentence and sentence[1:6] in self._checked) or len(sentence) > 500:
            raise ValueError
        message = pynmea2.parse(sentence)
        if "*" in sentence:
            self._checked.add(sentence[1:6])
        kind = message.sentence_type
        if len(message.data) < _FIELDS[kind]:
            raise ValueError
        fields = [text.strip() for text in message.data] + [""] * 12
        if kind == "VTG":
            self._track_made_good(fields, old=len(message.data) == 4)
            return
        stamp = fields[4 if kind == "GLL" else 0]
        digits = len(stamp.partition(".")[2])
        if not stamp and kind == "GLL" and fields[0] and self._cycle:
            clock = self._cycle.clock
        elif stamp:
            clock = _clock(stamp)
        else:
            self._notes.skip("sentence", "with no time", line)
            return
        if self._cycle is None or not self._cycle.takes(sentence[1:6], clock, digits):
            done += self._close()
            self._cycle = _Cycle(clock, Fix(clock, line), digits)
        elif digits > self._cycle.digits:
            self._cycle.clock, self._cycle.fix.t, self._cycle.digits = clock, clock, digits
        if sentence[1:6] in self._cycle.seen and kind != "ZDA":
            self._notes.skip("sentence", "with the time of the one before", line)
            return
        _READERS[kind](self._cycle, fields)
        self._cycle.seen.add(sentence[1:6])
        if self._cycle.located and self._velocity_leads is None:
            self._velocity_leads = self._early_velocity is not None
        if self._cycle.located and self._early_velocity and math.isnan(self._cycle.fix.speed):
            self._cycle.fix.speed, self._cycle.fix.course = self._early_velocity
        if self._cycle.located:
            self._early_velocity = None

    def _track_made_good(self, fields: list[str], old: bool) -> None:
        """VTG has no time. It goes with the next fix if it led the first, and else with the last."""
        knots, kmh = (fields[2], fields[3]) if old else (fields[4], fields[6])
        speed = _number(knots) * KNOT if knots else _number(kmh) / 3.6
        velocity = _velocity(math.nan if fields[8] in _NOT_MEASURED else speed, fields[0])
        if self._velocity_leads is not False:
            self._early_velocity = velocity
        elif self._cycle and math.isnan(self._cycle.fix.speed):
            self._cycle.fix.speed, self._cycle.fix.course = velocity

    def _close(self) -> list[Fix]:
        cycle, self._cycle = self._cycle, None
        if cycle is None:
            return []
        fix = cycle.fix
        if not math.isnan(fix.hdop):
            self._graded = cycle
        elif self._graded and 0 <= cycle.clock - self._graded.clock <= _QUALITY_LASTS:
            fix.quality, fix.hdop = self._graded.fix.quality, self._graded.fix.hdop
        if cycle.lost or (cycle.located and math.isnan(fix.lat)):
            self._notes.skip("position", "marked as lost or dead-reckoned", fix.line)
            if not self.count:  # until its first fix, a receiver's clock means nothing
                return []
            fix = Fix(cycle.clock, fix.line)
        done = self._turn_calendar(cycle)
        if not cycle.located or cycle.clock == self._clock:
            return done
        self._clock = cycle.clock
        fix.t += self._day * DAY
        self.count += 1
        if self._waiting is None:
            return [*done, fix]
        self._waiting.append(fix)
        return self.release() if len(self._waiting) > _MOST_WAITING else []

    def _turn_calendar(self, cycle: _Cycle) -> list[Fix]:
        if not cycle.located and cycle.day is None:
            return []
        if self._last_seen is not None:
            step = cycle.clock - self._last_seen
            self._day += (step < -DAY / 2) - (step > DAY - 60)
        self._last_seen = cycle.clock
        if cycle.day is None or cycle.lost:
            return []
        if self._waiting is None and not self._dated:
            self._notes.remark("the first date came too late to use")
            return []
        for fix in self._waiting or ():
            fix.t += (cycle.day - self._day) * DAY
        self._day, self._dated = cycle.day, True
        return self.release()

    def release(self) -> list[Fix]:
        """Give up waiting for a date."""
        if not self.count and not self._dated:
            return []
        waiting, self._waiting = self._waiting or [], None
        if waiting and not self._dated:
            self._notes.remark("the log gives no date, so t counts from the midnight (UTC) before its start")
        return waiting


def _number(text: str) -> float:
    if text and not math.isfinite(float(text)):
        raise ValueError
    return float(text or "nan")


def _clock(text: str) -> float:
    if (match := _CLOCK.fullmatch(text)) is None:
        raise ValueError
    return int(match[1]) * 3600 + int(match[2]) * 60 + float(match[3])


def _day(year: int, month: int, day: int) -> int:
    if year < 100:
        year += 1900 if year >= 80 else 2000
    return (dt.date(min(year, 10000), min(month, 13), min(day, 32)) - dt.date(1970, 1, 1)).days


def _velocity(speed: float, course: str) -> tuple[float, float]:
    """Speed and course. The speed is NaN if the two give no velocity."""
    return speed if course or speed < STILL else math.nan, _number(course)


def _quality(modes: str) -> float:
    return next((quality for mode, quality in _QUALITIES.items() if mode in modes), math.nan)


def _angle(text: str, side: str, sides: tuple[str, str], limit: int) -> float:
    """Degrees from ddmm.mmm."""
    match = re.fullmatch(r"(\d{0,3})([0-5]\d(?:\.\d*)?|60(?:\.0*)?)", text)
    if match is None or side not in sides or (angle := int(match[1] or 0) + float(match[2]) / 60) > limit:
        raise ValueError
    return angle if side == sides[0] else -angle


def _locate(cycle: _Cycle, fields: list[str], measured: bool, preferred: bool = False) -> None:
    if measured and fields[0] and fields[2]:
        place = _angle(fields[0], fields[1], ("N", "S"), 90), _angle(fields[2], fields[3], ("E", "W"), 180)
        if preferred or math.isnan(cycle.fix.lat):
            cycle.fix.lat, cycle.fix.lon = place
    cycle.located = True
    cycle.lost |= not measured


def _gga(cycle: _Cycle, fields: list[str]) -> None:
    metre = 0.3048 if fields[9].upper() == "F" else 1
    numbers = _number(fields[5]), _number(fields[7]), _number(fields[8]) * metre, _number(fields[10]) * metre
    _locate(cycle, fields[1:5], fields[5] not in ("0", "6", "7"), preferred=True)
    fix = cycle.fix
    fix.quality, fix.hdop, fix.altitude, fix.separation = numbers


def _gns(cycle: _Cycle, fields: list[str]) -> None:
    """As GGA, with a mode for each constellation. Further sentences for single constellations have no position."""
    if not fields[1] and cycle.located:
        return
    numbers = _quality(fields[5]), _number(fields[7]), _number(fields[8]), _number(fields[9])
    _locate(cycle, fields[1:5], not math.isnan(numbers[0]))
    fix = cycle.fix
    if math.isnan(fix.altitude):
        fix.quality, fix.hdop, fix.altitude, fix.separation = numbers


def _rmc(cycle: _Cycle, fields: list[str]) -> None:
    date = fields[8]
    day = _day(int(date[4:]), int(date[2:4]), int(date[:2])) if date else cycle.day
    velocity = _velocity(_number(fields[6]) * KNOT, fields[7])
    _locate(cycle, fields[2:6], fields[1] != "V" and fields[11] not in _NOT_MEASURED)
    cycle.day = day
    if not math.isnan(velocity[0]):
        cycle.fix.speed, cycle.fix.course = velocity
    if math.isnan(cycle.fix.quality):
        cycle.fix.quality = _quality(fields[11])


def _gll(cycle: _Cycle, fields: list[str]) -> None:
    _locate(cycle, fields[:4], fields[5] != "V" and fields[6] not in _NOT_MEASURED)


def _gst(cycle: _Cycle, fields: list[str]) -> None:
    north, east, up = (sigma if (sigma := _number(text)) > 0 else math.nan for text in fields[5:8])
    cycle.fix.sigma = (east, north, up)


def _zda(cycle: _Cycle, fields: list[str]) -> None:
    if all(fields[1:4]):
        cycle.day = _day(int(fields[3]), int(fields[2]), int(fields[1]))


_READERS = {"GGA": _gga, "GNS": _gns, "RMC": _rmc, "GLL": _gll, "GST": _gst, "ZDA": _zda}
