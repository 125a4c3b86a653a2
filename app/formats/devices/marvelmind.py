"""Marvelmind's CSV: POSIX milliseconds, two more times, tag, x, y, z, and then pairs of beacon and range."""

from __future__ import annotations

import re
from collections.abc import Sequence

from navfilter.app.formats.devices.report import LONGEST, NUMBER, Device, Range, Report, number, position
from navfilter.app.formats.messages import Message, with_commas

_MILLISECONDS = r"1\d{12}(?:\.0+)?|1(?:\.\d+)?[eE]\+12"
_COUNT, _ADDRESS = r"\d+(?:\.0+)?", r"\d{1,3}(?:\.0+)?"  # a program may have saved 7 as 7.0
_ROW = re.compile(
    rf"({_MILLISECONDS}),{_COUNT},{_COUNT},({_ADDRESS})((?:,{NUMBER}){{3}})((?:,{_ADDRESS},{NUMBER})+),*"
)


def read(message: Message) -> list[Report] | None:
    """One row. The pairs may come in any order."""
    text = with_commas(message.whole[:LONGEST]).replace(" ", "")
    if (found := _ROW.fullmatch(text)) is None:
        return None
    pairs = found[4].split(",")[1:]
    ranges = [Range(name, number(value)) for name, value in zip(pairs[::2], pairs[1::2], strict=True)]
    return [Report(ranges, position(found[3].split(",")[1:]), found[2], found[1])]


def is_log(messages: Sequence[Message], fitting: int) -> bool:
    """Plain numbers could be any table. So most rows must be `fitting`, and none may be a header."""
    # A spreadsheet pads a title, and an empty row, with separators.
    rows = [row for m in messages if (row := m.whole.rstrip(",;\t")) and not row.startswith("#")]
    headed = any(not row.lstrip('" ')[:1].isdigit() and sum(map(row.count, ",;\t")) > 7 for row in rows)
    return not headed and fitting >= len(rows) / 2


DEVICE = Device("Marvelmind", lambda: read, time_unit="ms")
