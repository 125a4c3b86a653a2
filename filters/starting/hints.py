"""What is known beside the observations: a fix's prior, and which of several minima is meant."""

from __future__ import annotations

from typing import Any

import numpy as np

from navfilter.filters import frames, records
from navfilter.filters.matrices import Array
from navfilter.filters.runtime.workspace import Workspace
from navfilter.filters.sensors import SENSORS
from navfilter.filters.starting.fix import Prior, direction_of
from navfilter.filters.starting.search import Candidate

AMBIGUOUS = "these positions fit equally well; say which with `start.side` or `start.near` in the model"


def _speed(space: Workspace, readings: Any) -> float:
    """How fast the point might be moving. Too loose a guess would spoil the next ranges' linearisation."""
    if speed := space.plan.model.start.speed:
        return speed
    if not readings["sighted"].any():
        return max(list(SENSORS.values())[int(kind)].speed for kind in set(readings["kind"]))
    lengths = readings["value"][readings["geometry"] == records.LENGTH]
    reach = np.median(lengths) if len(lengths) else 1e3 if records.ARRIVAL in readings["geometry"] else 100
    if all(list(SENSORS.values())[int(kind)].relative for kind in set(readings["kind"])):
        reach = 0.0 if space.plan.extent else reach
    return float(np.clip(max(reach, space.plan.extent) / 10, 2, 100))


def prior(space: Workspace, readings: Any, *, predicted: bool) -> Prior:
    """Nothing for the position, and for the other states only what keeps them within reason.

    After a gap the `predicted` state is vague but true, and its sensor states are as good as they were.
    """
    plan, model, speed = space.plan, space.plan.model, _speed(space, readings)
    motion = np.repeat([np.inf, speed, speed / 3, speed / 3][: model._order], model.axes)
    turn = model.dynamics.start_sigmas(model.start)
    # A fix does not observe the biases that have no prior, so any variance serves for them.
    others = np.sqrt(np.where(np.isinf(plan.priors), 1.0, plan.priors))
    root = np.diag(1 / np.concatenate([motion, turn, others]))[model.axes :]
    if not predicted:
        return Prior(root, np.zeros(plan.n))
    U, d = space.factors()
    known = np.linalg.inv(U.T) / np.sqrt(np.maximum(d, 1e-30))[:, None]
    return Prior(np.vstack([known, root[: plan.motion - model.axes]]), space.track.state.x.copy())


def choose(space: Workspace, found: list[Candidate], *, first: bool) -> list[Candidate]:
    """The candidates that the model's hints leave, with the one to follow first.

    Of equals, a `first` fix follows the lowest. A later one stays near the track.
    """
    model, frame = space.plan.model, space.plan.layout.frame
    side, near = model.start.side, model.start.near
    if len(found) > 1 and (side or (first and not near and found[-1].score - found[0].score < 1)):
        positions = np.array([each.solution.x[: model.axes] for each in found])
        along = positions @ direction_of(side or "below", frame, positions[0])
        if np.ptp(along) > 0.2 * np.linalg.norm(np.ptp(positions, axis=0)):  # they differ in that direction
            right = along > along.max() - 0.2 * np.ptp(along)
            found = [found[i] for i in np.argsort(~right, kind="stable") if right[i] or not side]
    if len(found) == 1 or (first and not near):
        return found
    target = space.track.state.x[: model.axes]
    if near and first:
        target = frame.positions(frame.place(frames.padded([near])), space.track.room.site.origin)[0]
    found = sorted(found, key=lambda each: float(np.linalg.norm(each.solution.x[: model.axes] - target)))
    return found[:1] if near and first else found


def as_written(space: Workspace, states: Array) -> list[list[float]]:
    """The positions of states (N, at least the axes), in the coordinates that the user writes."""
    frame, origin = space.plan.layout.frame, space.origin
    positions = states[:, : frame.axes].copy()
    if origin is not None and len(states):
        positions[:, :2] = (
            frame.outward(origin, states)[0]
            if frame.grid
            else np.column_stack(frames.from_map(origin, states))
        )
    return list(positions.tolist())


def ambiguous(candidates: list[list[float]]) -> dict[str, Any]:
    """The event that names several plausible positions, the estimate's own first."""
    return {"type": "ambiguous", "candidates": candidates, "message": AMBIGUOUS}
