"""The rules that tie one part of a model to another."""

from __future__ import annotations

from collections import Counter
from typing import NoReturn

from navfilter.filters import matrices
from navfilter.filters.errors import FilterError
from navfilter.filters.forms import FORMS
from navfilter.filters.limits import MAX_STATES
from navfilter.filters.model.declaration import Declaration
from navfilter.filters.model.groups import groups_of
from navfilter.filters.model.zones import outlines
from navfilter.filters.sensors import SENSORS


def check_model(model: Declaration) -> None:
    """Raise FilterError for the first rule that the model breaks."""
    model.dynamics.check(model._frame)
    _check_frame(model)
    _check_states(model)
    outlines(model.zones, model._frame)
    for i, form in enumerate([model.filter, *model.compare]):
        _check_form(model, form, "compare" if i else "filter")
    if "sigma_points" in model.model_fields_set and model.update != "unscented":
        _refuse('`sigma_points` is for `"update": "unscented"`', "sigma_points")
    if len(set(model.compare)) < len(model.compare):
        _refuse("a form is listed twice", "compare")
    if model._movement != "off" and model.dynamics.type != "constant":
        _refuse(f"`movement` is for constant dynamics, and these are {model.dynamics.type}", "movement")


def _refuse(message: str, path: str, code: str = "bad_model") -> NoReturn:
    raise FilterError(code, message, path)


def _check_frame(model: Declaration) -> None:
    frame, axes = model.frame, model.axes
    if frame != "local" and axes < (3 if frame == "ecef" else 2):
        _refuse(f"the {frame} frame needs {'3' if frame == 'ecef' else '2 or 3'} axes", "dynamics.axes")
    if model.height is not None and axes != 2:
        _refuse(
            f"`height` is the known height of a point tracked in 2 axes, and this model has {axes}", "height"
        )
    place = model._frame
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


def _check_states(model: Declaration) -> None:
    for name, block in model._blocks.items():
        SENSORS[name].check(block, model.beacons)
    for name, block in model._blocks.items():
        SENSORS[name].check_states(block, model.states, model.dynamics)
    for each in (model.dynamics, *model.dynamics.parts()):
        if each.needs_initial and not model.initial:
            _refuse(f"{each.type} dynamics need `initial`: a state to linearise about", "initial")
    for i, bias in enumerate(model.biases):
        if bias.sigma is None and (bias.tau or bias.consider):
            _refuse(
                "a parameter with no prior cannot have `tau` or `consider`: give it a sigma", f"biases.{i}"
            )
    if any(extra.consider for extra in model._extras):
        if model.lag:
            _refuse(
                "a fixed lag cannot be combined with consider parameters; smooth the whole run instead", "lag"
            )
        if any(bias.sigma is None for bias in model.biases):
            _refuse("consider parameters cannot be combined with parameters that have no prior", "biases")
    groups = groups_of(model)
    for group in groups:
        if group.settings.excess and not group.kind.lengthens():
            _refuse(
                f"a {group.kind.name} is no path of a signal; use `lasting`",
                f"sensors.{group.kind.name}.excess",
            )
    unshown = sum(g.sources for g in groups if not g.open) + max(
        (g.sources + 2 for g in groups if g.open), default=0
    )
    if len(model.states) + unshown > MAX_STATES:
        _refuse(
            f"the model has {len(model.states) + unshown} states, and the limit is {MAX_STATES}",
            "dynamics",
            "too_large",
        )
    name, count = Counter(model.states).most_common(1)[0]
    if count > 1:
        _refuse(f"two states are named {name!r}", "biases" if model.biases else "dynamics.names")
    if model.initial:
        motion = list(model._motion)
        if len(model.initial.state) != len(motion):
            message = (
                f"expected {len(motion)} numbers ({', '.join(motion[:12])}), got {len(model.initial.state)}"
            )
            _refuse(message, "initial.state", "bad_shape")
        matrices.covariance(model.initial.covariance, "initial.covariance", len(motion))
        if model.frame != "local":
            model._frame.check_range(model.initial.state[: model.axes], "initial.state")


def _check_form(model: Declaration, form: str, path: str) -> None:
    free = [i for i, bias in enumerate(model.biases) if bias.sigma is None]
    if form == "friedland" and free and any(bias.tau for bias in model.biases[free[0] :]):
        message = "friedland's second stage holds the last, constant biases: list those with `tau` first"
        _refuse(message, "biases", "unsupported")
    if FORMS[form].information:
        subject = f"{form} carries the inverse of the covariance, so it"
    elif not model._order and not model.initial:
        subject, path = "with no `initial` the filter starts in information form, which", "initial"
    elif free and form != "friedland":
        subject = (
            f"for parameters with no prior {form} starts in information form (friedland need not), which"
        )
    else:
        return
    if not model.dynamics.invertible():
        _refuse(f"{subject} needs an invertible F, and this F is singular", path, "unsupported")
    if model.initial:
        P = matrices.covariance(model.initial.covariance, "initial.covariance", len(model._motion))
        if matrices.ud_factors(P)[1].min() < 1e-200:
            message = f"{subject} cannot hold a perfect prior, and the initial covariance is singular"
            _refuse(message, path, "unsupported")
