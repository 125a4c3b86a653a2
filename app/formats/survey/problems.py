"""Adjustment problems, from tables."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from navfilter.app.formats.header import Column, key_of
from navfilter.app.formats.survey.network import network, side_names
from navfilter.app.formats.survey.sheet import (
    EAST,
    FROM,
    KINDS,
    NAME,
    NORTH,
    SIGMA,
    TO,
    UP,
    VALUE,
    Problem,
    Sheet,
    optional,
    quantity_of,
)
from navfilter.filters.errors import FilterError, quote


def problem(sheet: Sheet, kind: str | None, degree: int | None) -> Problem:
    """The problem of type `kind`, or else of the type that the columns suggest."""
    has = sheet.table.find
    if kind is None:
        if degree is not None:
            kind = "polynomial"
        elif has("from") or (has(*FROM) and has(*TO)) or side_names(sheet.table):
            kind = "baseline" if has("known") else "network"
        elif has(*NAME) and has("range", "distance", "bearing"):
            kind = "fix"
        elif has("sigma_x"):
            kind = "line"
        else:
            cure = "a network needs the columns from and to, a polynomial --degree, and others --type"
            raise sheet.table.source.fault(f"what is to be adjusted? {sheet.table.describe()}; {cure}")
    if kind == "polynomial" and degree is None:
        raise FilterError("bad_option", "a polynomial needs --degree")
    return {"type": kind, **READERS[kind](sheet)}


def _baseline(sheet: Sheet) -> Problem:
    value = sheet.require("distance", "range", *VALUE)
    sheet.keep(~np.isnan(sheet.numbers(value)))
    columns = (
        sheet.numbers(value),
        sheet.sigmas(sheet.find(*SIGMA), "length"),
        sheet.numbers(sheet.find("known")),
    )
    numbers = (map(optional, column) for column in columns)
    rows = zip(sheet.names(sheet.require(*FROM)), sheet.names(sheet.require(*TO)), *numbers, strict=True)
    return {
        "observations": [dict(zip(("from", "to", "value", "sigma", "known"), r, strict=True)) for r in rows]
    }


def _fix(sheet: Sheet) -> Problem:
    names = sheet.distinct_names(sheet.require(*NAME))
    axes = filter(None, (sheet.require(*EAST), sheet.require(*NORTH), sheet.find(*UP)))
    at = np.column_stack([sheet.filled(column, "length") for column in axes])
    result: Problem = {"beacons": dict(zip(names, at.tolist(), strict=True))}
    for key, quantity, value, sigma in (
        ("ranges", "length", sheet.find("range", "distance"), sheet.find("sigma_range", *SIGMA)),
        ("bearings", "angle", sheet.find("bearing"), sheet.find("sigma_bearing", "bearing_sigma")),
    ):
        rows = zip(names, sheet.numbers(value, quantity), sheet.sigmas(sigma, quantity), strict=True)
        result[key] = {name: {"value": v, "sigma": optional(s)} for name, v, s in rows if not np.isnan(v)}
    return result


def _weighted(sheet: Sheet, value: Column, key: str, *sigma_names: str) -> Problem:
    """The observations as `key`, with their sigmas or weights."""
    sigma, weight = sheet.find(*sigma_names, *SIGMA), sheet.find("weight")
    quantity = quantity_of(value, sigma)
    sheet.keep(~np.isnan(sheet.numbers(value, quantity)))
    sheet.sigmas(sigma, quantity)
    columns = {key: (value, quantity), "sigmas": (sigma, quantity), "weights": (weight, None)}
    return {name: sheet.filled(column, kind).tolist() for name, (column, kind) in columns.items() if column}


def _polynomial(sheet: Sheet) -> Problem:
    result, x = _weighted(sheet, sheet.require("y", *VALUE), "y", "sigma_y"), sheet.require("x", "t")
    return result | {
        "x": (sheet.table.times(x) if x.key == "t" else sheet.filled(x, quantity_of(x))).tolist()
    }


def _line(sheet: Sheet) -> Problem:
    sheet.keep(~np.isnan(sheet.numbers(y := sheet.require("y"), quantity_of(y))))
    result: Problem = {}
    for axis in "xy":
        columns = {axis: sheet.require(axis), f"sigma_{axis}": sheet.find(f"sigma_{axis}", *SIGMA)}
        quantity = quantity_of(*columns.values())
        sheet.numbers(columns[axis], quantity)
        sheet.sigmas(columns[f"sigma_{axis}"], quantity)
        result |= {key: sheet.filled(column, quantity).tolist() for key, column in columns.items() if column}
    if covariance := sheet.find("covariance_xy"):
        result["covariance_xy"] = np.nan_to_num(sheet.numbers(covariance, None)).tolist()
    return result


def _parametric(sheet: Sheet) -> Problem:
    """Every other column is a column of the design, and names its parameter. An empty cell there is 0."""
    result = _weighted(sheet, sheet.require(*VALUE, "y"), "observations")
    columns = [c for c in sheet.table.columns if c.name and c.place not in sheet.used and c.key not in NAME]
    if not columns:
        raise sheet.table.source.fault("a parametric table needs a column for each parameter")
    sheet.used |= {column.place for column in columns}
    design = np.column_stack([sheet.numbers(column, quantity_of(column)) for column in columns])
    return result | {"design": np.nan_to_num(design).tolist(), "names": [column.name for column in columns]}


READERS: dict[str, Callable[[Sheet], Problem]] = {
    "network": network,
    "baseline": _baseline,
    "fix": _fix,
    "line": _line,
    "polynomial": _polynomial,
    "parametric": _parametric,
}


def set_sigmas(problem: Problem, options: Sequence[str]) -> None:
    """Apply each --sigma: a number for lengths or plain values, or KIND=number."""
    for option in options:
        word, _, text = option.rpartition("=")
        kind = KINDS.get(key_of(word))
        try:
            sigma = float(text)
        except ValueError:
            raise FilterError("bad_option", f"--sigma takes metres or degrees; got {quote(text)}") from None
        match problem.get("type"), kind or word:
            case "network", _ if (kind or not word) and isinstance(problem.get("sigmas", {}), dict):
                lengths = ("distance", "height_difference", "vector")  # the other distances follow the first
                problem.setdefault("sigmas", {}).update(dict.fromkeys([kind] if kind else lengths, sigma))
            case "fix", "bearing":
                problem["bearing_sigma"] = sigma
            case "fix" | "baseline", "" | "distance":
                problem["sigma"] = sigma
            case "line", "" | "x" | "y":
                for axis in word or "xy":
                    problem.setdefault(f"sigma_{axis}", sigma)
            case _, "":
                problem.setdefault("sigmas", sigma)
            case _:
                raise FilterError("bad_option", f"--sigma: this problem has no observations of {quote(word)}")
