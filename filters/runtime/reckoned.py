"""The inputs of a model that has odometry, as its steps need them."""

from __future__ import annotations

from typing import Any

import numpy as np

from navfilter.filters.epoch.readings import Observations
from navfilter.filters.motion import reckoning
from navfilter.filters.runtime.plan import Plan
from navfilter.filters.sensors import SENSORS

_COMPASS = list(SENSORS).index("heading")


def reckoner_over(memory: Any = None) -> reckoning.Reckoner:
    """The struct over that part of a track's memory; by default, a new track's."""
    memory = np.zeros(1, reckoning.FIELDS)[0] if memory is None else memory
    return reckoning.Reckoner(channels=memory["channels"], held=memory["held"])


def reckoned(plan: Plan, own: reckoning.Reckoner, before: float, batch: Observations) -> Observations:
    """The batch with its inputs filled in by `reckon` for a track whose time is `before`. It moves `own` on."""
    rows, compass = np.full((len(batch.t), plan.layout.width), np.nan), np.empty(0)
    if len(batch.inputs):
        rows[:, : batch.inputs.shape[1]] = batch.inputs
    if "heading" in plan.layout.context.sensors and len(batch.index):
        (readings,) = (batch.sources["kind"][batch.index] == _COMPASS).nonzero()
        compass = np.full(len(rows), np.nan)
        compass[np.searchsorted(batch.bounds, readings, side="right") - 1] = batch.value[readings]
    reckoning.reckon(own, before, batch.t, compass, rows)
    columns = {name: column for name in Observations.fields if len(column := getattr(batch, name))}
    return Observations(**columns | {"inputs": rows})
