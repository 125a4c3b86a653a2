"""The rules that tie one part of a model to another."""

from __future__ import annotations

from collections import Counter
from typing import NoReturn

import numpy as np

from navfilter.filters import frames, matrices
from navfilter.filters.errors import FilterError
from navfilter.filters.model import MAX_STATES, Continuous, Kinematic, Linear, Model, Turn

INFORMATION_FORMS = ("bayes", "srif")


def check_model(model: Model) -> None:
    _check_dynamics(model)
    _check_frame(model)
    _check_states(model)
    for i, form in enumerate([model.filter, *model.compare]):
        _check_form(model, form, "compare" if i else "filter")
    if len(set(model.compare)) < len(model.compare):
        _refuse("a form is listed twice", "compare")


def invertible(F: matrices.Array) -> bool:
    """Whether F has an inverse worth using, whatever the units of the states."""
    try:
        spread = np.abs(np.linalg.inv(F)) @ np.abs(F)
        return bool(np.abs(np.linalg.eigvals(spread)).max() < 1e12)
    except np.linalg.LinAlgError:
        return False


def _refuse(message: str, path: str, code: str = "bad_model") -> NoReturn:
    raise FilterError(code, message, path)


def _check_dynamics(model: Model) -> None:
    dynamics = model.dynamics
    if isinstance(dynamics, Kinematic | Turn):
        if isinstance(dynamics.q, list) and len(dynamics.q) != model.axes:
            _refuse(
                f"expected one number, or one for each of the {model.axes} axes", "dynamics.q", "bad_shape"
            )
        return
    key, square = ("F", dynamics.F) if isinstance(dynamics, Linear) else ("A", dynamics.A)
    n = len(square)
    matrices.array(square, f"dynamics.{key}", n, n)
    inputs = matrices.array(dynamics.G, "dynamics.G", n, None).shape[1] if dynamics.G else n
    matrices.covariance(dynamics.Q, "dynamics.Q", inputs)
    if isinstance(dynamics, Linear) and dynamics.B:
        matrices.array(dynamics.B, "dynamics.B", n, None)
    if dynamics.names is not None and len(dynamics.names) != n:
        _refuse(
            f"expected {n} names, one for each state; got {len(dynamics.names)}",
            "dynamics.names",
            "bad_shape",
        )
    if model.axes > n:
        _refuse(f"{model.axes} axes need at least as many states, and there are {n}", "dynamics.axes")


def _check_frame(model: Model) -> None:
    frame, axes = model.frame, model.axes
    if frame != "local":
        if isinstance(model.dynamics, Linear | Continuous):
            _refuse(f"{model.dynamics.type} dynamics need the local frame", "frame")
        if axes < (3 if frame == "ecef" else 2):
            _refuse(f"the {frame} frame needs {'3' if frame == 'ecef' else '2 or 3'} axes", "dynamics.axes")
        if frame == "ecef" and isinstance(model.dynamics, Turn):
            _refuse("a turn needs a horizontal plane: use the geodetic frame, not ecef", "frame")
    if model.height is not None and axes != 2:
        _refuse(
            f"`height` is the known height of a point tracked in 2 axes, and this model has {axes}", "height"
        )
    place = frames.frame_of(model)
    for name, point in model.beacons.items():
        place.check(point, f"beacons.{name}")
    if model.origin is not None:
        if frame != "geodetic" or len(model.origin) != 2:
            _refuse("`origin` is a latitude and a longitude, for the geodetic frame only", "origin")
        place.check_range(model.origin, "origin")
    if (near := model.start.near) is not None:
        if len(near) != axes:
            _refuse(f"expected {axes} coordinates, got {len(near)}", "start.near", "bad_shape")
        place.check_range(near, "start.near")
    needed = {"above": 3, "below": 3, "north": 2, "south": 2}.get(model.start.side or "", 1)
    if needed > axes:
        _refuse(f"'{model.start.side}' needs {needed} axes, and this model has {axes}", "start.side")


def _check_states(model: Model) -> None:
    for kind in ("range", "distance", "pseudorange"):
        for role in ("offset", "scale"):
            block = getattr(getattr(model.sensors, kind), role, None)
            if block and (block.per_beacon or block.prefixes):
                path = f"sensors.{kind}.{role}"
                if kind == "distance":
                    _refuse("a distance has no beacon, so it takes neither per_beacon nor prefixes", path)
                if block.per_beacon and (block.prefixes or not model.beacons):
                    _refuse("per_beacon needs the model to list its beacons, and excludes prefixes", path)
    for i, bias in enumerate(model.biases):
        if bias.sigma is None and (bias.tau or bias.consider):
            _refuse(
                "a parameter with no prior cannot have `tau` or `consider`: give it a sigma", f"biases.{i}"
            )
    if any(extra.prior.consider for extra in model._extras):
        if model.lag:
            _refuse(
                "a fixed lag cannot be combined with consider parameters; smooth the whole run instead", "lag"
            )
        if any(bias.sigma is None for bias in model.biases):
            _refuse("consider parameters cannot be combined with parameters that have no prior", "biases")
    if len(model.states) > MAX_STATES:
        _refuse(
            f"the model has {len(model.states)} states, and the limit is {MAX_STATES}",
            "dynamics",
            "too_large",
        )
    name, count = Counter(model.states).most_common(1)[0]
    if count > 1:
        _refuse(f"two states are named {name!r}", "biases" if model.biases else "dynamics.names")
    if model.initial:
        motion = model._motion
        if len(model.initial.state) != len(motion):
            message = (
                f"expected {len(motion)} numbers ({', '.join(motion[:12])}), got {len(model.initial.state)}"
            )
            _refuse(message, "initial.state", "bad_shape")
        matrices.covariance(model.initial.covariance, "initial.covariance", len(motion))
        if model.frame != "local":
            frames.frame_of(model).check_range(model.initial.state[: model.axes], "initial.state")


def _check_form(model: Model, form: str, path: str) -> None:
    free = [i for i, bias in enumerate(model.biases) if bias.sigma is None]
    if form == "friedland" and free and any(bias.tau for bias in model.biases[free[0] :]):
        message = "friedland's second stage holds the last, constant biases: list those with `tau` first"
        _refuse(message, "biases", "unsupported")
    if form in INFORMATION_FORMS:
        subject = f"{form} carries the inverse of the covariance, so it"
    elif isinstance(model.dynamics, Linear | Continuous) and not model.initial:
        subject, path = "with no `initial` the filter starts in information form, which", "initial"
    elif free and form != "friedland":
        subject = (
            f"for parameters with no prior {form} starts in information form (friedland need not), which"
        )
    else:
        return
    if isinstance(model.dynamics, Linear) and not invertible(np.array(model.dynamics.F)):
        _refuse(f"{subject} needs an invertible F, and this F is singular", path, "unsupported")
    if model.initial:
        P = matrices.covariance(model.initial.covariance, "initial.covariance", len(model._motion))
        if matrices.ud_factors(P)[1].min() < 1e-200:
            message = f"{subject} cannot hold a perfect prior, and the initial covariance is singular"
            _refuse(message, path, "unsupported")
