"""Estimates as one flat table: the columns of the CSV file and of a data frame."""

from __future__ import annotations

import importlib
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from navfilter.filters.errors import FilterError, choices, quote
from navfilter.filters.tables.results import EstimateColumns

OPTIONAL = ("navigation", "nis", "dof", "covariance")  # the fields that add columns
Named = list[tuple[str, NDArray[Any]]]


def numbers(estimates: EstimateColumns, fields: Collection[str]) -> Named:
    """The states and their sigmas, the place on the Earth, and the columns of those `fields` that are `OPTIONAL`."""
    states, model = estimates.states, estimates._model
    columns = list(zip(states, estimates.state.T, strict=True))
    columns += zip((f"sigma_{name}" for name in states), estimates.sigma.T, strict=True)
    if "navigation" in fields or model.frame != "local":
        navigation = estimates.navigation
        wanted = [name for name in navigation if "navigation" in fields or name in ("lat", "lon", "height")]
        columns += [(name, navigation[name]) for name in wanted if name != "height" or model.axes == 3]
    columns += [(name, getattr(estimates, name)) for name in ("nis", "dof") if name in fields]
    if estimates.modes is not None:
        columns += [(f"mode_{i}", column) for i, column in enumerate(estimates.modes.T)]
    if "covariance" in fields:
        pairs = zip(*np.triu_indices(len(states)), strict=True)
        columns += [(f"cov_{states[i]}_{states[j]}", estimates.covariance[:, i, j]) for i, j in pairs]
    return columns


def zone_names(estimates: EstimateColumns) -> Named:
    """The column `zones`, with the names of those that each estimate is in, if the model has any."""
    if not estimates._model.zones:
        return []
    names = np.array(list(estimates.zones), object)
    patterns, which = np.unique(np.column_stack(list(estimates.zones.values())), axis=0, return_inverse=True)
    return [("zones", np.array(["|".join(names[inside]) for inside in patterns], object)[which.ravel()])]


def as_mapping(estimates: EstimateColumns, fields: Collection[str]) -> dict[str, NDArray[Any]]:
    """Every column, by name."""
    for name in sorted(set(fields) - {*OPTIONAL, "state"}):
        raise FilterError(
            "unknown_key", f"a frame has no place for {quote(name)}; {choices(name, OPTIONAL)}", "fields"
        )
    columns = [
        ("t", estimates.t),
        ("status", estimates.status),
        *numbers(estimates, fields),
        *zone_names(estimates),
    ]
    if len(dict(columns)) < len(columns):
        raise FilterError("bad_model", "a state has the name of another column; rename it", "dynamics")
    return dict(columns)


def optional(module: str) -> Any:
    """A package that navfilter does not require."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"this needs {package}: pip install {package}") from error
