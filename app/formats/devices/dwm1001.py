"""Qorvo DWM1001: the shell's `les`, `lec` and `lep`, on a tag or a listener, and the gateway's MQTT."""

from __future__ import annotations

import re

from navfilter.app.formats.devices.report import LONGEST, NUMBER, Device, Range, Report, number, position
from navfilter.app.formats.messages import Message

_ID, _XYZ = "[0-9A-Fa-f]{4}", ",".join([f"({NUMBER}|-?nan)"] * 3)
_LES = re.compile(rf"\b({_ID})\[{_XYZ}\]=({NUMBER})(?!\S)")
_LEC = re.compile(rf"AN\d+,(\w+),{_XYZ},({NUMBER})(?=,|\s*$)")
_OWN = re.compile(rf"(?:\best\[|\bPOS,){_XYZ},\d+(?:\]|,?\s*$)")
_LISTENED = re.compile(rf"(?:\bPOS,\d+,|\d\) *)({_ID})[,\[]{_XYZ},\d+")
_NODE = re.compile(r"dwm/node/([^/]+)/")


def read_shell(message: Message) -> list[Report] | None:
    """A tag's ranges and its own answer, or a listener's position of one tag."""
    text = re.sub(" *, *", ",", message.payload[:LONGEST])
    if heard := _LISTENED.search(text):
        return [Report(values=position(heard.groups()[1:]), target=heard[1].upper())]
    found = _LEC.findall(text) if "DIST," in text else _LES.findall(text)
    own = _OWN.search(text)
    if not (found or own):
        return [] if "loc_data:" in text or text.startswith("dwm>") else None
    ranges = [Range(name, number(value), [number(x) for x in at]) for name, *at, value in found]
    return [Report(ranges, position(own.groups()) if own else {})]


def read_gateway(message: Message) -> list[Report] | None:
    """`dwm/node/TAG/uplink/location`."""
    place = message.data.get("position") if isinstance(message.data, dict) else None
    if not (isinstance(place, dict) and "x" in place and "y" in place):
        return None
    if "quality" not in place and "superFrameNumber" not in message.data:
        return None
    node = _NODE.search(message.topic)
    return [Report(values=position([place.get(axis) for axis in "xyz"]), target=node[1] if node else None)]


SHELL = Device("DWM1001 shell", lambda: read_shell)
GATEWAY = Device("DWM1001 gateway", lambda: read_gateway)
