"""The tables of `navfilter gravimetry`: a flight in, and the gravity disturbance out."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from navfilter.app.formats import units
from navfilter.app.formats.batches import Floats
from navfilter.app.formats.cells import Table
from navfilter.app.formats.header import Column
from navfilter.app.formats.table import read_table
from navfilter.filters.errors import FilterError, quote
from navfilter.filters.gravimetry import Disturbance, Flight

# For each part of a Flight: its columns, and their units where the header has none.
PARTS = {
    "position": {"lat": "deg", "lon": "deg", "height": "m"},
    "acceleration": dict.fromkeys(("ae", "an", "au"), "m/s2"),
    "force": dict.fromkeys(("fx", "fy", "fz"), "m/s2"),
    "attitude": dict.fromkeys(("roll", "pitch", "heading"), "deg"),
    "rate": dict.fromkeys(("wx", "wy", "wz"), "deg/s"),
    "velocity": dict.fromkeys(("ve", "vn", "vu"), "m/s"),
}
CONTROL = ("control_e", "control_n", "control_u")
_KINDS = {"deg": "angle", "m": "length", "m/s": "speed", "m/s2": "acceleration", "mGal": "acceleration"}
_ALSO = {"lat": ["latitude"], "lon": ["longitude"], "height": ["h"], "heading": ["yaw"]}


def read_flight(path: Path, columns: str | None, decimal: str | None) -> tuple[Flight, Floats, list[str]]:
    """The flight, the control values (N, 3) in mGal with NaN where there are none, and what was skipped."""
    names = [name for part in PARTS.values() for name in part]
    table = read_table(path, ("t", "time", *names, *CONTROL), columns, decimal)
    found = {"t": table.require("t", "time")}
    parts = {}
    for part, members in PARTS.items():
        if part != "velocity" or table.find(*members):
            chosen = [table.require(name, *_ALSO.get(name, ())) for name in members]
            found.update({f"{part}.{i}": column for i, column in enumerate(chosen)})
            values = [_numbers(table, *pair) for pair in zip(chosen, members.values(), strict=True)]
            parts[part] = np.column_stack(values)
    control = np.full((len(table), 3), np.nan)
    for axis, name in enumerate(CONTROL):
        if column := table.find(name):
            control[:, axis] = _numbers(table, column, "mGal") * 1e5
    try:
        flight = Flight(table.times(found["t"], table.find("date")), **parts)
    except FilterError as error:
        if error.index is None or error.path not in found:
            raise
        raise table.fault(error.index, found[error.path], error.message, error.code) from None
    return flight, control, table.notes.sentences()


def _numbers(table: Table, column: Column, default: str) -> Floats:
    if default != "deg/s":
        return table.numbers(column, _KINDS[default], default)
    angle, _, time = (column.unit or default).partition("/")
    top, bottom = units.worth(angle, "angle"), units.worth(time, "time")
    if not (top and bottom):
        raise table.fault(
            0, column, f"{quote(column.unit)} is not an angular rate; use deg/s, rad/s or deg/h"
        )
    return table.numbers(replace(column, unit=column.unit or default), "any") * float(top / bottom)


def write_flight(flight: Flight, control: Floats) -> bytes:
    """A simulated flight, with its true disturbance as the control."""
    columns = {"t (s)": flight.t}
    for part, members in PARTS.items():
        if (values := getattr(flight, part)) is not None:
            headings = (f"{name} ({unit})" for name, unit in members.items())
            columns.update(zip(headings, values.T.round(9), strict=True))
    columns.update(zip((f"{name} (mGal)" for name in CONTROL), control.T.round(3), strict=True))
    return b"# A simulated flight: no real data\n" + _csv(columns)


def write_disturbance(flight: Flight, result: Disturbance) -> bytes:
    """The gravity disturbance along the flight, as CSV."""
    columns = {"t": flight.t, **dict(zip(PARTS["position"], flight.position.T, strict=True))}
    for name, values in {
        "dg": result.value,
        "sigma": result.sigma,
        "shape_sigma": result.shape_sigma,
    }.items():
        columns.update(zip((f"{name}_{axis}" for axis in "enu"), values.T.round(3), strict=True))
    return _csv(columns)


def _csv(columns: dict[str, Floats]) -> bytes:
    return pl.DataFrame(columns).write_csv(float_scientific=False).encode()
