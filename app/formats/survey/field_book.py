"""A network from a total station's GSI file."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from navfilter.app.formats.batches import Floats
from navfilter.app.formats.notes import Notes
from navfilter.app.formats.source import Source
from navfilter.app.formats.survey.gsi import Record, records
from navfilter.app.formats.survey.points import Known
from navfilter.app.formats.survey.sheet import Problem

_READINGS = ("direction", "zenith", "slope_distance", "horizontal_distance", "height_difference")


def field_book(
    source: Source, notes: Notes, station: str | None
) -> tuple[Problem, list[int], dict[str, str], dict[str, Known]]:
    """The problem, the line of each observation, the file's units, and the coordinates that it records.

    A block with words 84 to 86 or 88 and no sighting sets up a station, and begins a new set of directions.
    Heights of instrument and target hold until the next are given.
    """
    observations: list[dict[str, Any]] = []
    lines: list[int] = []
    units: dict[str, str] = {}
    known: dict[str, Known] = {}
    heights: dict[str, float] = {}
    setups: Counter[str] = Counter()
    stands = None  # the coordinates of the station, where each sighting repeats them
    for record in records(source, notes):
        values, units = record.values, record.units | units
        here, there = _coordinates(record, "station_"), _coordinates(record, "")
        # A station's own block may hold the direction of its backsight, but no other reading.
        sighting = any(key in values for key in _READINGS[1:]) or ("direction" in values and here is None)
        heights |= {key: values[key] for key in ("hi", "ht") if key in values}
        if not sighting and (here is not None or "hi" in values):
            station, stands = record.name, here
            setups[station] += 1
            if here is not None:
                known.setdefault(station, Known(here, "" if observations else "enu"))
        elif not sighting and there is not None:
            known[record.name] = Known(there, "enu")
        elif not sighting:
            notes.skip("block", "with no reading or coordinates", record.line)
        else:
            if here is not None and stands is not None and not np.array_equal(here, stands, equal_nan=True):
                same = (
                    name for name, point in known.items() if np.allclose(point.at[:2], here[:2], 0, 0.002)
                )
                station = next(same, f"STATION{len(setups) + 1}")
                notes.remark(
                    f"the station's coordinates change at line {record.line}, and it is called {station}"
                )
                setups[station] += 1
            if station is None:
                station = "STATION"
                notes.remark("no block names the first station, so it is called STATION; --station names it")
            setups[station] = setups[station] or 1
            if here is not None:
                stands = here
                known.setdefault(station, Known(here, "" if observations else "enu"))
            if there is None and len(setups) == 1 and station in known:
                there = _polar(known[station].at, values, heights)
            if there is not None:
                known.setdefault(record.name, Known(there))
            found = _observations(record, station, setups[station], heights)
            observations += found
            lines += [record.line] * len(found)
    if not observations:
        raise source.fault(notes.with_cause("found no directions, zenith angles or distances"))
    seen = {o[end] for o in observations for end in ("from", "to")}
    known = {name: point for name, point in known.items() if name in seen}
    return {"type": "network", "observations": observations}, lines, units, known


def _coordinates(record: Record, prefix: str) -> Floats | None:
    at = np.array([record.values.get(prefix + axis, np.nan) for axis in "enu"])
    return None if np.isnan(at[:2]).any() else at


def _polar(station: Floats, values: dict[str, float], heights: dict[str, float]) -> Floats | None:
    """Where the instrument would put the target, with its circle taken as bearings."""
    if not all(key in values for key in _READINGS[:3]):
        return None
    bearing, zenith, slope = (
        math.radians(values["direction"]),
        math.radians(values["zenith"]),
        values[_READINGS[2]],
    )
    level, rise = (
        slope * math.sin(zenith),
        slope * math.cos(zenith) + heights.get("hi", 0) - heights.get("ht", 0),
    )
    return np.asarray(station + [level * math.sin(bearing), level * math.cos(bearing), rise])


def _observations(
    record: Record, station: str, setup: int, heights: dict[str, float]
) -> list[dict[str, Any]]:
    """The instrument computes words 32 and 33 from the others, so they count only in place of those."""
    values = {kind: record.values[kind] for kind in _READINGS if kind in record.values}
    if "zenith" in values:
        values.pop("height_difference", None)
    if "slope_distance" in values and ("zenith" in values or "height_difference" in values):
        values.pop("horizontal_distance", None)
    found = []
    for kind, value in values.items():
        entry = {"kind": kind, "from": station, "to": record.name, "value": value}
        if kind == "direction":
            entry |= {
                "set": str(setup) if setup > 1 else None,
                "face": 2 if values.get("zenith", 0) > 180 else None,
            }
        found.append(entry if kind in ("direction", "height_difference") else entry | heights)
    return found


def with_recorded(
    listed: dict[str, Known], recorded: dict[str, Known], problem: Problem, notes: Notes
) -> dict[str, Known]:
    """The user's points, with those of the instrument if the user's are too few to place the network.

    Coordinates that stand alone, and those of the first station, were keyed in, and are held. The instrument
    computed the others, so they are only rough.
    """
    if sum(point.in_plan for point in listed.values()) >= 2:
        notes.remark("the coordinates in this file were not used, because --points places the network")
        return listed
    known = recorded | listed
    held = [name for name, point in known.items() if point.in_plan and (point.held or name in listed)]
    if len(held) >= 2:  # a circle that was not oriented would make the rough ones misleading
        return {name: point for name, point in known.items() if name in held or name in listed}
    for name in held:
        if name in recorded and name in listed:
            shift = np.nan_to_num(listed[name].at - recorded[name].at)
            known = {other: replace(point, at=point.at + shift) for other, point in recorded.items()} | listed
    problem.setdefault("datum", "inner")
    notes.remark("fewer than two points are known, so the network is oriented as the instrument was")
    return known
