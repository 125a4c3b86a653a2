"""Tables that are told by their header: ROS topics, WiFi round-trip times, phone loggers and AIS.

Each function returns the columns under the names, units and codes that any table could have.
"""

from __future__ import annotations

import re
from dataclasses import replace

from navfilter.app.formats.header import Column

_ROS = {
    r"(?:dis_arr|ranges?|distances?)(\d+)": r"range_\1",
    r"distance_?from_?tag|dis": "range",
    r"(?:pose\.)*(?:position|point)\.([xyz])": r"\1",
}
_AIS_CODES = {
    "sog": 102.3,
    "cog": 360,
    "heading": 511,
    "lat": 91,
    "latitude": 91,
    "lon": 181,
    "longitude": 181,
}


def _ros(columns: list[Column]) -> list[Column]:
    """`rostopic echo -p`: `%time` in nanoseconds, and `field.` before every other name."""
    if not any(column.key.startswith("field.") for column in columns):
        return columns
    keys, found = {column.key for column in columns}, []
    for column in columns:
        name = re.sub(r"(?i)^field\.", "", column.name)
        for pattern, plain in _ROS.items() if name != column.name else ():
            name = re.sub(f"(?i)^(?:{pattern})$", plain, name)
        if column.key in ("t", "time", "%time"):
            found.append(replace(column, name="time", unit=column.unit or "ns"))
        else:
            found.append(column if name.lower() in keys else replace(column, name=name))
    return found


def _round_trip(columns: list[Column]) -> list[Column]:
    """`AP1 RTT(mm)`, where 100000 is no reply."""
    return [
        replace(column, name=f"range_{found[1]}", unit=column.unit or "mm", missing=(100_000,))
        if (found := re.fullmatch(r"(?i)(.+)[ _]RTT", column.name))
        else column
        for column in columns
    ]


def _phone(columns: list[Column]) -> list[Column]:
    """GPSLogger, Sensor Logger and phyphox call the course a bearing or a direction. Below 0 it is none."""
    keys = {column.key for column in columns}
    if keys.isdisjoint(("lat", "latitude")) or keys.isdisjoint(("speed", "velocity")):
        return columns
    if not keys.isdisjoint(("beacon", "anchor", "station")):
        return columns
    accurate = any("accuracy" in key for key in keys)
    course = next((key for key in ("course", "bearing", "direction") if key in keys), None)
    if course is None or (course == "course" and not accurate):
        return columns
    names = {course: "course", "speed" if "speed" in keys else "velocity": "speed"}
    return [replace(c, name=names[c.key], signed=False) if c.key in names else c for c in columns]


def _ais(columns: list[Column]) -> list[Column]:
    """Speeds are in knots, and each field has a code for "not available"."""
    if not any(column.key in ("mmsi", "basedatetime", "base_date_time") for column in columns):
        return columns
    return [
        replace(c, missing=(_AIS_CODES[c.key],), unit=c.unit or ("kn" if c.key == "sog" else None))
        if c.key in _AIS_CODES
        else c
        for c in columns
    ]


def recognised(columns: list[Column]) -> list[Column]:
    """The columns, as the device that wrote this header means them."""
    for header in (_ros, _round_trip, _phone, _ais):
        columns = header(columns)
    return columns
