"""From the loop's output to what a user sees: undetermined states blanked, and positions on their grid."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from navfilter.filters import records
from navfilter.filters.matrices import Array
from navfilter.filters.runtime.plan import Plan
from navfilter.filters.tables.estimates import Estimates


def present(out: Estimates, origin: Array | None, earlier: Sequence[tuple[int, Array]] = ()) -> None:
    """Finish the estimates, in place. Their map has this origin, and had each `earlier` one until that epoch."""
    _blank(out)
    if out._model._frame.grid and origin is not None:
        _to_grid(out, origin, earlier)


def withhold_considered(plan: Plan, out: Estimates) -> None:
    """Put the consider states back to their prior. They were estimated for the smoother's sake alone."""
    for i in plan.considered:
        out.state[:, i] *= 0.0
    if len(plan.considered):
        prior = np.diag(plan.priors[plan.considered - plan.motion])
        out.covariance[:, plan.considered[:, None], plan.considered] = prior


def keep_updates(out: Estimates, filtered: Estimates) -> None:
    """Give smoothed estimates the gains, innovations, tests and events of these filtered ones."""
    out.correction, out._gains, out._results = filtered.correction, filtered._gains, filtered._results
    out._events = filtered._events
    for name in ("nis", "log_likelihood", "dof", "marks"):
        out._outcomes[name] = filtered._outcomes[name]


def _blank(out: Estimates) -> None:
    """NaN for each state with an infinite variance, and for everything while starting."""
    (rows,) = (out._outcomes["marks"] & records.UNDETERMINED).nonzero()
    if not len(rows):
        return
    unknown = np.zeros(out.state.shape, bool)
    unknown[rows] = np.isinf(np.diagonal(out.covariance, axis1=1, axis2=2)[rows])
    unknown[out._outcomes["status"] == records.STARTING] = True
    out.state[unknown] = out.correction[unknown] = np.nan
    out.covariance[unknown] = out.covariance.swapaxes(1, 2)[unknown] = np.nan
    out._gains[np.repeat(unknown, np.diff(out._bounds), axis=0)] = np.nan


def _to_grid(out: Estimates, origin: Array, earlier: Sequence[tuple[int, Array]]) -> None:
    model = out._model
    positions, J = model._frame.outward(origin, out.state)
    for stop, old in reversed(earlier):
        positions[:stop], J[:stop] = model._frame.outward(old, out.state[:stop])

    def turn(array: Array, J: Array) -> None:
        """Apply J to each level's east and north, along axis 1."""
        J = J.reshape(*J.shape, *[1] * (array.ndim - 2))
        for first in range(0, model.axes * model._order, model.axes):
            east, north = array[:, first].copy(), array[:, first + 1].copy()
            for i in range(2):
                array[:, first + i] = J[:, i, 0] * east + J[:, i, 1] * north

    for array in (out.state, out.correction, out.covariance, out.covariance.swapaxes(1, 2)):
        turn(array, J)
    turn(out._gains, np.repeat(J, np.diff(out._bounds), axis=0))
    out.state[:, :2] = positions
    out.covariance[:] = (out.covariance + out.covariance.swapaxes(1, 2)) / 2
