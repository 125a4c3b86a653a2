"""What devices write. Each line format is one small reader, listed in `DEVICES`; `columns` has the tables.

A reader turns a `Message` into `Report`s. Those become the rows of a table, and are read as any table is.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

from navfilter.app.formats.devices import dwm1001, espresense, gnsslogger, gpsd, makerfabs, marvelmind, pozyx
from navfilter.app.formats.devices.report import Device
from navfilter.app.formats.messages import Message

DEVICES = (
    gpsd.DEVICE,
    gnsslogger.DEVICE,
    pozyx.DEVICE,
    espresense.DEVICE,
    dwm1001.GATEWAY,
    dwm1001.SHELL,
    makerfabs.LINKS,
    makerfabs.SERIAL,
    makerfabs.AT_RANGE,
    marvelmind.DEVICE,
)


def recognise(messages: Sequence[Message]) -> Device | None:
    """The device whose reader finds the most reports in these messages, if any finds one."""
    counts = dict.fromkeys(DEVICES, 0)
    for device in DEVICES:
        read = device.reader()
        for message in messages:
            with suppress(ValueError, OverflowError):
                reports = read(message)
                # A phone may log thousands of raw rows before its first fix.
                counts[device] += bool(reports) or (reports is not None and device is gnsslogger.DEVICE)
    best = max(counts, key=counts.__getitem__)
    if best is marvelmind.DEVICE and not marvelmind.is_log(messages, counts[best]):
        return None
    return best if counts[best] else None
