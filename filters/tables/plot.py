"""A first look at a run, drawn with matplotlib."""

from __future__ import annotations

from typing import Any

import numpy as np

from navfilter.filters.matrices import Array
from navfilter.filters.tables.frames import optional
from navfilter.filters.tables.results import EstimateColumns

_ELLIPSES = 25
_MOST_STATES = 12
_SIGMAS_95 = {1: 1.960, 2: 2.448}  # the radius that holds 95% of a normal distribution, by its dimensions


def plot(estimates: EstimateColumns) -> Any:
    """See `Estimates.plot`."""
    pyplot = optional("matplotlib.pyplot")
    model = estimates._model
    has_plan = model._order > 0 and model.axes > 1
    names = estimates.states[:_MOST_STATES]
    layout = [["plan"] * has_plan + [k] for k in range(len(names))]
    size = (6 + 5 * has_plan, max(4, 1.3 * len(names)))
    figure, panels = pyplot.subplot_mosaic(layout, figsize=size, layout="constrained")
    t, sigma = estimates.t, estimates.sigma
    start = t[0] if len(t) and t[0] > 1e8 else 0  # a date is shown as the time since the start
    for k, (name, unit) in enumerate(zip(names, model._units, strict=False)):
        x, margin = estimates.state[:, k], _SIGMAS_95[1] * sigma[:, k]
        panels[k].plot(t - start, x, linewidth=1)
        if np.isfinite(margin).any():  # the first, wide margins must not set the scale
            usual = np.nanmedian(margin)
            limits = np.nanmin(x) - 2 * usual, np.nanmax(x) + 2 * usual
            panels[k].set_ylim(*(limits if limits[0] < limits[1] < np.inf else (None, None)))
        panels[k].fill_between(t - start, x - margin, x + margin, alpha=0.25, linewidth=0)
        panels[k].set_ylabel(f"{name} ({unit})" if unit else name, parse_math=False)
        panels[k].sharex(panels[0])
        panels[k].tick_params(labelbottom=k == len(names) - 1)
    panels[len(names) - 1].set_xlabel("seconds from the start" if start else "t (s)")
    if has_plan:
        _plan(panels["plan"], estimates)
    if model.name:
        figure.suptitle(model.name, parse_math=False)
    return figure


def _plan(panel: Any, estimates: EstimateColumns) -> None:
    model, places = estimates._model, estimates.state[:, :2]
    panel.plot(*places.T, linewidth=1)
    beacons = model.beacons if model.frame != "geodetic" else {}  # those are degrees, and the plan is metres
    for name, point in beacons.items():
        panel.plot(*point[:2], "k^")
        panel.annotate(name, point[:2], xytext=(4, 4), textcoords="offset points", parse_math=False)
    known = np.flatnonzero(np.isfinite(estimates.covariance[:, :2, :2]).all(axis=(1, 2)))
    for k in known[:: max(len(known) // _ELLIPSES, 1)]:
        outline = places[k] + _ellipse(estimates.covariance[k, :2, :2])
        panel.plot(*outline.T, color="C1", linewidth=0.6)
    panel.set_aspect("equal", adjustable="datalim")
    panel.set_xlabel(f"{estimates.states[0]} (m)", parse_math=False)
    panel.set_ylabel(f"{estimates.states[1]} (m)", parse_math=False)


def _ellipse(covariance: Array) -> Array:
    """Points (49, 2) on the 95% ellipse."""
    variances, axes = np.linalg.eigh(covariance)
    turn = np.linspace(0, 2 * np.pi, 49)
    circle = np.column_stack([np.cos(turn), np.sin(turn)])
    return np.asarray(_SIGMAS_95[2] * (circle * np.sqrt(np.maximum(variances, 0))) @ axes.T)
