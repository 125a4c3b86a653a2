"""ESPresense: a Bluetooth distance at `espresense/devices/TAG/NODE`."""

from __future__ import annotations

import re

from navfilter.app.formats.devices.report import Device, Range, Report, number
from navfilter.app.formats.messages import Message

_TOPIC = re.compile(r"espresense/devices/([^/]+)/([^/]+)$")


def read(message: Message) -> list[Report] | None:
    """The node is the beacon."""
    found = _TOPIC.search(message.topic)
    if not (found and isinstance(message.data, dict) and "distance" in message.data):
        return None
    return [Report([Range(found[2], number(message.data["distance"]))], target=found[1])]


DEVICE = Device("ESPresense", lambda: read, one_range=True)
