"""From the loop's output to what a user sees: smoothed if asked, undetermined states blanked, on their grid."""

from __future__ import annotations

import dataclasses

import numpy as np

from navfilter.filters.forms import srif
from navfilter.filters.inputs.epochs import Epochs
from navfilter.filters.kernels import records
from navfilter.filters.kernels.navigation import RUN, navigate_all
from navfilter.filters.kernels.smooth import smooth
from navfilter.filters.kernels.work import bind_epochs, bind_estimates
from navfilter.filters.matrices import Array
from navfilter.filters.outputs.estimates import Estimates
from navfilter.filters.state.memory import Memory


def present(memory: Memory, out: Estimates) -> None:
    """Finish filtered estimates, in place."""
    _own_corrections(out)
    _blank(out)
    _to_grid(memory, out)


def smoothed(memory: Memory, epochs: Epochs, filtered: Estimates, lag: int = 0) -> Estimates:
    """Smooth unfinished estimates that have a trace: all together, or each over the next `lag` epochs."""
    count, plan = len(filtered), memory.plan
    out = dataclasses.replace(
        filtered,
        state=np.full_like(filtered.state, np.nan) if lag else np.empty_like(filtered.state),
        covariance=np.full_like(filtered.covariance, np.nan) if lag else np.empty_like(filtered.covariance),
        correction=filtered.correction.copy() if lag else filtered.correction,
        _gains=filtered._gains.copy() if lag else filtered._gains,
        _outcomes=filtered._outcomes.copy() if lag else filtered._outcomes,
        _navigation=np.empty_like(filtered._navigation),
        _trace=None,
    )
    spare = memory.copy()  # the smoother and the navigation work in a track's arrays
    w = spare.work()
    bind_epochs(w, epochs, plan.layout)
    bind_estimates(w, filtered)
    w.set(smoothed_states=out.state, smoothed_covariances=out.covariance)
    marks, status = out._outcomes["marks"], out._outcomes["status"]
    if (marks & records.ROOTED).any():
        w.root_step = srif.smoother_step.address()
    w.now["lag"] = lag
    smooth(w, plan.build, long=count * max(lag, 1) > 200)
    doubtful = np.flatnonzero((status == records.STARTING) | (status == records.LOST))
    if len(doubtful):
        known = np.isfinite(np.diagonal(out.covariance[doubtful], axis1=1, axis2=2)[:, : plan.motion]).all(
            axis=1
        )
        if not lag:  # epochs that stay lost to the end have not been found again
            known &= (doubtful < np.flatnonzero(status != records.LOST).max(initial=0)) | (
                status[doubtful] == 0
            )
        else:
            known &= status[doubtful] == records.STARTING
        found = doubtful[known]
        status[found] = np.where(np.diff(out._bounds)[found] > 0, records.TRACKING, records.COASTING)
        marks[found] |= records.BLIND  # their correction and gain are still undefined
    _own_corrections(out)
    _blank(out)
    for i in plan.considered:  # they were estimated for the smoother's sake alone
        out.state[:, i], out.correction[:, i], out._gains[:, i] = 0.0 * out.state[:, i], 0.0, 0.0
    if len(plan.considered):
        out.covariance[:, plan.considered[:, None], plan.considered] = np.diag(
            plan.priors[plan.considered - plan.motion]
        )
    if plan.model._order and count:
        first = filtered._navigation[0, RUN]
        spare.head["x"], spare.head["run"] = np.nan, first if first > 0 else 0.0
        bind_estimates(w, out)
        navigate_all(w, long=count > 200)
    _to_grid(memory, out)
    return out


def _own_corrections(out: Estimates) -> None:
    """A fix after a gap also owes to earlier epochs. What is reported is always gain times innovations."""
    for k, events in out._events.items():
        if any(event.get("cause") == "gap" for event in events):
            innovations = out._results["innovation"][out._bounds[k] : out._bounds[k + 1]]
            out.correction[k] = out.gain(k) @ np.nan_to_num(innovations)


def _blank(out: Estimates) -> None:
    """NaN for each state with an infinite variance, and for everything while starting."""
    (rows,) = (out._outcomes["marks"] & records.BLIND).nonzero()
    if not len(rows):
        return
    unknown = np.zeros(out.state.shape, bool)
    unknown[rows] = np.isinf(np.diagonal(out.covariance, axis1=1, axis2=2)[rows])
    unknown[out._outcomes["status"] == records.STARTING] = True
    out.state[unknown] = out.correction[unknown] = np.nan
    out.covariance[unknown] = out.covariance.swapaxes(1, 2)[unknown] = np.nan
    out._gains[np.repeat(unknown, np.diff(out._bounds), axis=0)] = np.nan


def _to_grid(memory: Memory, out: Estimates) -> None:
    frame, model = memory.plan.layout.frame, memory.plan.model
    if not frame.grid or memory.origin is None:
        return
    positions, J = frame.outward(memory.origin, out.state)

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
