"""What the console needs to know of a model. It comes from the registries, so the scripts name no kind."""

from __future__ import annotations

from typing import Any

import numpy as np
from typing_extensions import TypedDict

from navfilter.filters import Model, frames, records
from navfilter.filters.sensors import SENSORS

_AXES = {
    "e": "east",
    "n": "north",
    "w": "west",
    "s": "south",
    "u": "up",
    "x": "ECEF x",
    "y": "ECEF y",
    "z": "ECEF z",
}
_LEVELS = ("", "velocity", "acceleration", "jerk")


class Description(TypedDict):
    """`units`, `meanings` and `readers` (the ids that read it directly) have an entry for each state.

    `sighted` says, for each start of an id that ends in a beacon, whether it is a length. `fixes` are the ids of an
    observed east and north. `still` is a point that the dynamics do not move. `plan` is whether the first states
    are coordinates, and `compass` has the initials of the ways they point.
    `modes` are the types of dynamics that the model switches between, if any.
    On the Earth, `degrees` has the `beacons` and `zones` as latitudes and longitudes.
    """

    model: Model
    states: list[str]
    units: list[str]
    meanings: list[str]
    readers: list[list[str]]
    sighted: dict[str, bool]
    fixes: list[str]
    dynamics: str
    modes: list[str]
    axes: int
    order: int
    still: bool
    plan: bool
    compass: str
    degrees: dict[str, Any] | None


def describe(model: Model) -> dict[str, Any]:
    """The model's `Description`."""
    axes, order, readers = model.axes, model._order, _readers(model)
    units, meanings = list(model._units), [""] * len(model.states)
    for i in range(axes * order):
        axis = _AXES[model._frame.state_letters[i % axes]] if axes > 1 else ""
        meanings[i] = f"{axis} {_LEVELS[i // axes]}".strip()
        if not _is_length(model):
            units[i] = ""
    flat = axes > 1 and bool(
        order
        or ((model.dynamics.axes or model.beacons or model.zones) and model._frame.kind == records.LOCAL)
        or model._frame.grid
    )
    return {
        "model": model.to_dict(),
        "states": model.states,
        "units": units,
        "meanings": meanings,
        "readers": readers,
        "sighted": _sighted(model),
        "fixes": [ids[-1] for ids in readers[:2]] if flat and model.frame != "ecef" else [],
        "dynamics": model.dynamics.type,
        "modes": [mode.type for mode in model.dynamics.parts()],
        "axes": axes,
        "order": order,
        "still": order == 1,
        "plan": flat,
        "compass": model._frame.state_letters[:2],
        "degrees": None if model.frame == "local" else _in_degrees(model),
    }


def _is_length(model: Model) -> bool:
    """A lone axis may be anything, such as a temperature. It is a length if a sensor with no axes measures one."""
    kinds = [SENSORS[name] for name in model._blocks]
    return (
        model.axes > 1
        or bool(model.beacons)
        or any(kind.shape != "axes" and kind.geometry == records.COORDINATE for kind in kinds)
    )


def _readers(model: Model) -> list[list[str]]:
    readers: list[list[str]] = [[] for _ in model.states]
    for kind in sorted(SENSORS.values(), key=lambda kind: kind.shape == "axes"):
        direct, moving = (
            kind.geometry == records.COORDINATE,
            kind.geometry == records.MOTION and model._order > 1,
        )
        if kind.shape == "axes" and (direct or moving):
            for axis, letter in enumerate(model._frame.letters[: model.axes]):
                readers[model.axes * moving + axis].append(f"{kind.name}:{letter}")
        elif direct and not kind.to_beacon:
            readers[0].append(kind.name)
    return readers


def _sighted(model: Model) -> dict[str, bool]:
    return {
        f"{kind.name}.{column.name}".rstrip("."): column.unit == "length"
        and kind.geometry in (records.LENGTH, records.ARRIVAL)
        for kind in SENSORS.values()
        if kind.to_beacon
        for column in kind.columns(model._layout.context)
    }


def _in_degrees(model: Model) -> dict[str, Any]:
    def degrees(points: list[list[float]]) -> Any:
        padded = frames.padded(points)
        if model.frame == "ecef":
            return frames.to_geodetic(padded)[:, :2].tolist()
        return np.column_stack(model._frame.degrees(padded)).tolist()

    return {
        "beacons": {name: degrees([point])[0] for name, point in model.beacons.items()},
        "zones": {name: degrees(corners) for name, corners in model.zones.items()},
    }
