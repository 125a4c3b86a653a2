"""An estimate as NMEA 0183: RMC, GGA and GST."""

from __future__ import annotations

import datetime as dt
import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pynmea2

from navfilter.app.formats.heights import Geoid
from navfilter.app.formats.units import KNOT, is_date

if TYPE_CHECKING:
    from navfilter.filters import Model

# By status: RMC's mode and GGA's quality. A prediction is marked as dead reckoning.
_MODES = {"tracking": ("A", "1"), "coasting": ("E", "6")}
_SATELLITES = "12"  # an estimate has none, but gpsd takes a GGA with no satellites for no fix


def sentences(model: Model, estimate: dict[str, Any], geoid: Geoid) -> bytes:
    """The three sentences. An estimate that does not vouch for its position is sent as no fix."""
    t = round(estimate["t"], 2)
    when = dt.datetime(1970, 1, 1) + dt.timedelta(seconds=t if is_date(t) else t % 86400)
    clock = f"{when:%H%M%S}.{round(when.microsecond / 1e4):02}"
    date = f"{when:%d%m%y}" if is_date(t) else ""
    ambiguous = any(event.get("type") == "ambiguous" for event in estimate.get("events") or ())
    if estimate["status"] not in _MODES or ambiguous:
        return _lines(RMC=[clock, "V", *[""] * 6, date, "", "", "N"], GGA=[clock, *[""] * 4, "0", *[""] * 8])
    navigation, (mode, quality) = estimate["navigation"], _MODES[estimate["status"]]
    lat, lon = navigation["lat"], navigation["lon"]
    place = [*_angle(lat, 2, "NS"), *_angle(lon, 3, "EW")]
    speed, course = navigation.get("speed"), navigation.get("heading")
    motion = [
        "" if speed is None else f"{speed / KNOT:.2f}",
        "" if course is None else f"{round(course, 1) % 360:.1f}",
    ]
    heights, sigma_up = ["", "M", "", "M"], ""
    if model.axes == 3:
        altitude, separation = geoid.split(lat, lon, navigation["height"])
        heights[0] = f"{altitude:.3f}"
        heights[2] = "" if separation is None else f"{separation:.3f}" if geoid.known else "0.0"
        sigma_up = f"{_sigma_up(model, estimate):.3f}"
    a, b, bearing = (navigation["ellipse"][key] for key in ("a", "b", "bearing"))
    cos, sin = math.cos(math.radians(bearing)), math.sin(math.radians(bearing))
    north, east = math.hypot(a * cos, b * sin), math.hypot(a * sin, b * cos)
    return _lines(
        RMC=[clock, "A", *place, *motion, date, "", "", mode],
        GGA=[clock, *place, quality, _SATELLITES, "", *heights, "", ""],
        GST=[
            clock,
            "",
            f"{a:.3f}",
            f"{b:.3f}",
            f"{bearing % 180:.1f}",
            f"{north:.3f}",
            f"{east:.3f}",
            sigma_up,
        ],
    )


def _lines(**fields: list[str]) -> bytes:
    rendered = (
        getattr(pynmea2, kind)("GP", kind, values).render(newline=True) for kind, values in fields.items()
    )
    return "".join(rendered).encode()


def _angle(degrees: float, digits: int, sides: str) -> tuple[str, str]:
    """ddmm.mmmmmm and its side."""
    whole, millionths = divmod(round(abs(degrees) * 60e6), 60_000_000)
    return f"{whole:0{digits}}{millionths / 1e6:09.6f}", sides[degrees < 0]


def _sigma_up(model: Model, estimate: dict[str, Any]) -> float:
    lat, lon = (math.radians(estimate["navigation"][key]) for key in ("lat", "lon"))
    normal = [math.cos(lat) * math.cos(lon), math.cos(lat) * math.sin(lon), math.sin(lat)]
    up = np.array(normal if model.frame == "ecef" else [0, 0, 1])
    return math.sqrt(up @ np.array(estimate["covariance"], float)[:3, :3] @ up)
