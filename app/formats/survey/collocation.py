"""A collocation problem, from tables."""

from __future__ import annotations

import numpy as np

from navfilter.app.formats.batches import Floats
from navfilter.app.formats.header import Column
from navfilter.app.formats.survey.sheet import (
    EAST,
    NORTH,
    SIGMA,
    TIME,
    VALUE,
    Problem,
    Sheet,
    quantity_of,
)
from navfilter.filters.errors import FilterError


def _axes(sheet: Sheet) -> list[Column]:
    """Coordinates are t; or x, y, z or e, n, u, as many as there are."""
    if not sheet.table.find(*EAST) and (t := sheet.find(*TIME)):
        return [t]
    east, north = sheet.require(*EAST), sheet.find(*NORTH)
    return [column for column in (east, north, north and sheet.find("u", "up", "z")) if column]


def _places(sheet: Sheet, axes: list[Column]) -> Floats:
    timed = axes[0].key in TIME
    return np.column_stack([sheet.table.times(c) if timed else sheet.filled(c, "length") for c in axes])


def field(sheet: Sheet, default_sigma: float | None) -> Problem:
    """A collocation problem, less its signal. A row with no value is a new point."""
    value, sigma = sheet.require(*VALUE), sheet.find(*SIGMA)
    places, quantity = _places(sheet, _axes(sheet)), quantity_of(value, sigma)
    values, sigmas = sheet.numbers(value, quantity), sheet.sigmas(sigma, quantity)
    if not (observed := ~np.isnan(values)).any():
        raise sheet.table.source.fault("no row has a value")
    if (unknown := np.flatnonzero(observed & np.isnan(sigmas))).size and default_sigma is None:
        message = "the noise has no sigma; add a column sigma, or give --sigma (0 for none)"
        raise sheet.table.source.fault(message, sheet.lines[unknown[0]])
    sheet.lines = sheet.table.lines[observed].tolist()
    return {
        "points": places[observed].tolist(),
        "observations": values[observed].tolist(),
        "sigmas": np.nan_to_num(sigmas[observed], nan=default_sigma or 0.0).tolist(),
        "new_points": places[~observed].tolist() or None,
    }


def add_new_points(problem: Problem, sheet: Sheet) -> None:
    """Add a table's points to those at which a collocation predicts."""
    earlier = problem.get("new_points")
    added = _places(sheet, _axes(sheet)).tolist()
    problem["new_points"] = (earlier if isinstance(earlier, list) else []) + added


def set_signal(problem: Problem, shape: str | None, variance: float | None, length: float | None) -> None:
    """Apply the options that describe a collocation's covariance function."""
    if "signal" not in problem and (variance is None or length is None):
        raise FilterError("bad_option", "the signal needs --variance and --length")
    signal = problem.setdefault("signal", {"type": "gaussian"})
    if isinstance(signal, dict):
        given = {"type": shape, "variance": variance, "length": length}
        signal.update({key: value for key, value in given.items() if value is not None})
