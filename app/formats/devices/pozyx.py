"""Pozyx's MQTT messages: a list with a position in millimetres for each tag."""

from __future__ import annotations

from typing import Any

from navfilter.app.formats.devices.report import Device, Report, position
from navfilter.app.formats.messages import Message


def read(message: Message) -> list[Report] | None:
    """A report for each tag. One that was not located has no values."""
    tags = message.objects
    return [_report(tag) for tag in tags] if tags and all(map(_is_tag, tags)) else None


def _is_tag(item: Any) -> bool:
    return isinstance(item, dict) and "tagId" in item and ("success" in item or "data" in item)


def _report(tag: dict[str, Any]) -> Report:
    place = tag["data"].get("coordinates") if isinstance(tag.get("data"), dict) else None
    report = Report(target=str(tag["tagId"]), t=str(tag["timestamp"]) if tag.get("timestamp") else None)
    if tag.get("success", True) and isinstance(place, dict):
        report.values = position([place.get(axis) for axis in "xyz"])
    return report


DEVICE = Device("Pozyx", lambda: read, unit="mm")
