"""The truth: its model, the trajectory that it follows on average, and what would be observed along it."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from navfilter.filters import frames, records
from navfilter.filters.analysis.schedule import Schedule, along, repeated
from navfilter.filters.analysis.system import System
from navfilter.filters.errors import FilterError, quote
from navfilter.filters.matrices import Array
from navfilter.filters.model import Model
from navfilter.filters.runtime.plan import plan_of
from navfilter.filters.runtime.workspace import Workspace
from navfilter.filters.tables.epochs import Epochs

# An analysis is linear, so nothing is rejected; and it concerns the model's own form, as the epochs come.
PLAIN = {"outliers": {}, "compare": [], "lag": 0, "late": 0.0}


class World(NamedTuple):
    filter: System  # both hold the same observations, free of error
    truth: System
    select: Array  # (n, true n): picks the true value of each of the filter's states, by name
    steps: Array  # (N,) seconds since the epoch before
    nominal: Array  # (N + 1, true n): the mean true state at the start, and then at each epoch
    spread: Array  # rows whose squares add up to the covariance of the true state at the start


def true_model(model: Model, truth: Model | Mapping[str, Any] | None) -> tuple[Model, list[str]]:
    """The truth in full, with the filter's biases added, and the names of the biases that are truly zero."""
    if not isinstance(truth, Model | Mapping | None):
        raise FilterError("bad_model", f"expected a model, or some of its keys; got {quote(truth)}", "truth")
    if model.learns:
        path = "dynamics" if model._auto.factors else "sensors"
        raise FilterError(
            "bad_model", "an analysis has no data to learn the noise from: give its values", f"model.{path}"
        )
    own = model.to_dict()
    keys = truth.to_dict() if isinstance(truth, Model) else {**own, **(truth or {})}
    if isinstance(keys["dynamics"], Mapping) and "type" not in keys["dynamics"]:
        keys["dynamics"] = {**own["dynamics"], **keys["dynamics"]}
    try:
        stated = Model.parse({**keys, **PLAIN, "filter": "ud"})
        biases = {bias.name: bias for bias in stated.biases}
        absent = [bias for bias in model.biases if bias.name not in biases]
        listed = [{**bias.model_dump(), "sigma": bias.sigma or 1.0} for bias in biases.values()]
        full = stated.model_copy(update={"biases": listed + [{"name": b.name, "sigma": 1.0} for b in absent]})
    except FilterError as error:
        raise FilterError(error.code, error.message, f"truth.{error.path}".removesuffix(".None")) from None
    _check_alike(model, full)
    return full, [bias.name for bias in stated.biases if bias.sigma is None] + [bias.name for bias in absent]


def _check_alike(model: Model, truth: Model) -> None:
    def refuse(message: str, path: str) -> None:
        raise FilterError("bad_model", message, f"truth.{path}")

    if truth.frame != model.frame:
        refuse(f"the truth must be in the model's frame, {model.frame}", "frame")
    if truth.states[: model.axes] != model.states[: model.axes] or (
        model.beacons and truth.axes != model.axes
    ):
        wanted, got = (", ".join(each.states[: each.axes]) for each in (model, truth))
        refuse(f"states are matched by name, so its coordinates must be {wanted}, not {got}", "dynamics")
    if model.initial and truth.initial and truth.initial.t not in (None, model.initial.t):
        refuse("the truth must start when the model does: leave out its `t`", "initial.t")


def build(model: Model, truth: Model, zero: list[str], schedule: Schedule) -> World:
    """The filter and the truth on this schedule. `zero` names the biases that are truly zero."""
    frame, axes = plan_of(truth).layout.frame, truth.axes
    for point in schedule.path or ():
        if len(point) != axes:
            message = f"expected points of {axes} coordinates, got one of {len(point)}"
            raise FilterError("bad_shape", message, "schedule.path")
        frame.check_range(point, "schedule.path")
    given = schedule.path[0] if schedule.path else truth.initial.state[:axes] if truth.initial else None
    if given is None and frame.kind != records.LOCAL:
        raise _nowhere()
    anchor = given or [0.0] * axes
    origin = plan_of(model).first_origin
    if origin is None and frame.kind == records.MAP:
        origin = frames.map_origin(*np.ravel(frame.degrees(np.array([anchor]))))

    decoded = [schedule.decode(each, truth, anchor) for each in (truth, model)]
    initial = model.initial or truth.initial
    begins = initial.t if initial else None
    listed = float(decoded[0].t.min()) if schedule.epochs else schedule.times[0] if schedule.times else 0.0
    first = next(t for t in (schedule.start, begins, listed) if t is not None)
    placed = frame.place(frames.padded(schedule.path or [anchor]))
    times = schedule.waypoint_times(first, placed)
    order, t = schedule.order(decoded[0], first, times[-1])
    if begins is not None and t[0] < begins:
        message = f"the schedule starts at {t[0]:g}, before `initial.t`, {begins:g}"
        raise FilterError("out_of_order", message, "schedule")
    clock = np.append(t[0] if begins is None else begins, t)

    system = System(repeated(decoded[0], order, t), origin)
    if given is None and system.sources["sighted"].any():
        raise _nowhere()
    start, spread = _prior(system, zero, self_starting=not model.initial)
    if schedule.path:
        nominal = np.zeros((len(clock), len(start)))
        nominal[:, :axes], velocities = along(times, frame.positions(placed, origin), clock)  # type: ignore[arg-type]
        if truth._order != 1 and system.plan.motion >= 2 * axes:
            nominal[:, axes : 2 * axes] = velocities
    else:
        nominal = _coast(system, start, np.diff(clock))
    seen = system.perfect(nominal[1:])
    kept = ~np.isnan(seen.value)
    planned = _with_values(repeated(decoded[1], order, t), seen)
    select = np.array([[name == other for other in truth.states] for name in model.states], float)
    systems = (System(epochs._keeping(kept), origin) for epochs in (planned, seen))
    return World(next(systems), next(systems), select, np.diff(clock), nominal, spread)


def _nowhere() -> FilterError:
    message = "the errors depend on where the point is: give the schedule a `path`, or the model an `initial`"
    return FilterError("bad_schedule", message, "schedule.path")


def _with_values(epochs: Epochs, seen: Epochs) -> Epochs:
    if epochs.at is None or seen.at is None:
        return dataclasses.replace(epochs, value=seen.value)
    positions = np.array([id.startswith("position") for id in epochs.ids], bool)[epochs.index]
    return dataclasses.replace(epochs, value=seen.value, at=np.where(positions[:, None], seen.at, epochs.at))


def _prior(truth: System, zero: list[str], *, self_starting: bool) -> tuple[Array, Array]:
    """The mean and the spread of the true state at the start."""
    plan = truth.plan
    x, spread = np.zeros(plan.n), np.diag(np.sqrt(np.append(np.zeros(plan.motion), plan.priors)))
    if truth.model.initial:
        space = Workspace.begin(plan, "ud")
        x, (U, d) = space.track.state.x.copy(), space.factors()
        spread = U * np.sqrt(d)[:, None]
        if space.origin is not None and truth.origin is not None:
            x[:2] = frames.to_map(truth.origin, *frames.from_map(space.origin, x))
    spread[:, [truth.model.states.index(name) for name in zero]] = 0.0
    if self_starting:  # a fix owes nothing to the clock's vast prior
        spread[:, plan.motion : plan.moving] = 0.0
    return x, spread


def _coast(truth: System, start: Array, steps: Array) -> Array:
    states = [start]
    for k, dt in enumerate(steps):
        states.append(truth.step(k, dt, states[-1]).ahead)
    if not np.abs(states).max() < 1e100:
        raise FilterError("overflow", "the true state overflows; check the dynamics, or plan a shorter run")
    return np.array(states)
