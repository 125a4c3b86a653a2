"""Makerfabs ESP32 UWB and MaUWB boards, as their example programs write."""

from __future__ import annotations

import re

from navfilter.app.formats.devices.report import LONGEST, NUMBER, Device, Range, Report, number
from navfilter.app.formats.messages import Message

_FROM = re.compile(rf"from:\s*(\w+)\s+Range:\s*({NUMBER})\s*m\b")
_AT = re.compile(r"AT\+RANGE=tid:\s*(\d+),.*?range:\s*\(([^)]*)\)(?:.*ancid:\s*\(([^)]*)\))?")


def read_links(message: Message) -> list[Report] | None:
    """`{"links": [{"A": ANCHOR, "R": METRES}, ...]}`."""
    links = message.data.get("links") if isinstance(message.data, dict) else None
    if not isinstance(links, list) or not all(isinstance(x, dict) and "A" in x and "R" in x for x in links):
        return None
    return [Report([Range(str(link["A"]), number(link["R"])) for link in links])]


def read_serial(message: Message) -> list[Report] | None:
    """`from: ANCHOR  Range: 3.15 m  RX power: ...`."""
    found = _FROM.search(message.payload[:LONGEST])
    return [Report([Range(found[1], number(found[2]))])] if found else None


def read_at_range(message: Message) -> list[Report] | None:
    """`AT+RANGE=tid:0,...,range:(312,649,0),ancid:(0,1,-1)`. With no `ancid`, the anchors count from 0."""
    if (found := _AT.search(message.payload[:LONGEST])) is None:
        return None
    values = found[2].split(",")
    if found[3] is None and "ancid" in message.payload:
        raise ValueError("the list of anchors is cut short")
    names = map(int, found[3].split(",")) if found[3] else range(len(values))
    pairs = zip(names, map(number, values), strict=True)
    return [
        Report([Range(str(name), value) for name, value in pairs if value and name >= 0], target=found[1])
    ]


LINKS = Device("Makerfabs links", lambda: read_links)
SERIAL = Device("Makerfabs serial", lambda: read_serial, one_range=True)
AT_RANGE = Device("MaUWB AT+RANGE", lambda: read_at_range, unit="cm")
