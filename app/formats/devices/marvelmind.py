"""Marvelmind's CSV: POSIX milliseconds, two more times, tag, x, y, z, and then pairs of beacon and range."""

from __future__ import annotations

import re

from navfilter.app.formats.devices.report import LONGEST, NUMBER, Device, Range, Report, number, position
from navfilter.app.formats.messages import Message, with_commas

_ROW = re.compile(rf"(1\d{{12}}),\d+,\d+,(\d{{1,3}})((?:,{NUMBER}){{3}})((?:,\d{{1,3}},{NUMBER})+),*")


def read(message: Message) -> list[Report] | None:
    """One row. The pairs may come in any order."""
    text = with_commas(message.whole[:LONGEST]).replace(" ", "")
    if (found := _ROW.fullmatch(text)) is None:
        return None
    pairs = found[4].split(",")[1:]
    ranges = [Range(name, number(value)) for name, value in zip(pairs[::2], pairs[1::2], strict=True)]
    return [Report(ranges, position(found[3].split(",")[1:]), found[2], repr(int(found[1]) / 1000))]


DEVICE = Device("Marvelmind", lambda: read)
