"""What is known beside the observations: a fix's prior, and which of several minima is meant."""

from __future__ import annotations

from typing import Any

import numpy as np

from navfilter.filters import frames, records
from navfilter.filters.matrices import Array
from navfilter.filters.runtime.workspace import Workspace
from navfilter.filters.sensors import SENSORS
from navfilter.filters.starting.fix import Prior, Solution

# The axis, east, north or up, and the sign along it.
SIDES = {
    "east": (0, 1),
    "west": (0, -1),
    "north": (1, 1),
    "south": (1, -1),
    "above": (2, 1),
    "below": (2, -1),
}


def _speed(space: Workspace, readings: Any) -> float:
    """How fast the point might be moving. Too loose a guess would spoil the next ranges' linearisation."""
    if speed := space.plan.model.start.speed:
        return speed
    if not readings["sighted"].any():
        return max(list(SENSORS.values())[int(kind)].speed for kind in set(readings["kind"]))
    lengths = readings["value"][readings["geometry"] == records.LENGTH]
    reach = np.median(lengths) if len(lengths) else 1e3 if records.ARRIVAL in readings["geometry"] else 100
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


def choose(space: Workspace, found: list[Solution], *, first: bool) -> tuple[Solution, bool]:
    """One of the minima, and whether the data or the model speak for it.

    Failing that, a `first` fix takes the best, or the lower of equals. A later one stays near the track.
    """
    if len(found) == 1:
        return found[0], True
    model, frame = space.plan.model, space.plan.layout.frame
    side, near, positions = model.start.side, model.start.near, np.array([s.x[: model.axes] for s in found])
    if side or (first and not near and found[-1].cost - found[0].cost < 1):
        axis, sign = SIDES[side or "below"]
        level = np.eye(3)
        if frame.kind == records.ECEF:
            level = frames.map_origin(*frames.to_geodetic(positions[0])[:2])
        along = sign * positions @ level[axis, : model.axes]
        if np.ptp(along) > 0.2 * np.linalg.norm(np.ptp(positions, axis=0)):  # they differ in that direction
            return found[int(np.argmax(along > along.max() - 0.2 * np.ptp(along)))], bool(side)
    if first and not near:
        return found[0], False
    target = space.track.state.x[: model.axes]
    if near:
        target = frame.positions(frame.place(frames.padded([near])), space.track.room.site.origin)[0]
    return found[int(np.linalg.norm(positions - target, axis=1).argmin())], bool(near)


def as_written(space: Workspace, x: Array) -> list[float]:
    """A state's position in the coordinates that the user writes."""
    frame, origin = space.plan.layout.frame, space.origin
    position = x[: frame.axes].copy()
    if origin is not None:
        position[:2] = frame.outward(origin, x[None])[0][0] if frame.grid else frames.from_map(origin, x)
    return list(position.tolist())
