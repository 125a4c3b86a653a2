"""What will be observed, when and where: epochs with no values, and a path."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, SkipValidation, model_validator

from navfilter.filters.errors import FilterError, quote
from navfilter.filters.matrices import Array, Integers
from navfilter.filters.model import Model
from navfilter.filters.model.layout import BY_KEY
from navfilter.filters.schema import NonNegative, Part, Point, Positive, Time, plain
from navfilter.filters.tables.epochs import Epochs
from navfilter.filters.tables.schema import epoch_type

MAX_EPOCHS = 100_000
MAX_NUMBERS = 10_000_000  # in any one table that the analysis builds


if TYPE_CHECKING:
    Planned = dict[str, Any]
else:
    Planned = epoch_type(
        "Planned",
        "An epoch whose values may be left out. `true` is an observation to be made; for beacons, to all.",
        planned=True,
    )
PlannedEpochs = Annotated[list[SkipValidation[Planned]], Field(min_length=1)]


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, Mapping) else value


class Schedule(Part):
    """Either `epochs`, or `observe` repeated `every` so many seconds. A `path` says where the point is."""

    epochs: PlannedEpochs | None = None
    observe: Annotated[
        PlannedEpochs | None, BeforeValidator(_listed, json_schema_input_type=Planned | list[Planned] | None)
    ] = None
    every: Positive | None = None
    start: Time | None = None
    duration: NonNegative | None = None
    path: Annotated[list[Point] | None, Field(min_length=1), BeforeValidator(plain)] = None
    speed: Positive | None = None
    times: Annotated[list[Time] | None, BeforeValidator(plain)] = None

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        moves = len(self.path or ()) > 1
        if self.epochs is not None:
            for key in ("observe", "every", "start", "duration"):
                if getattr(self, key) is not None:
                    raise _fault(f"`epochs` have their own times and observations: leave out `{key}`", key)
        elif self.observe is None or self.every is None:
            raise _fault("give `epochs`, or `observe` and `every`", "every" if self.observe else "observe")
        elif self.duration is None and not moves:
            raise _fault("`duration` is required, unless there is a path to travel", "duration")
        if (self.speed is not None) + (self.times is not None) != moves:
            raise _fault(
                "a path of two or more points, and only that, takes one of `speed` and `times`", "path"
            )
        if self.times is not None and (
            len(self.times) != len(self.path or ()) or np.diff(self.times).min() <= 0
        ):
            raise _fault("expected an increasing time for each point of the path", "times")
        for key in ("epochs", "path", "observe"):
            check_size(len(getattr(self, key) or ()), MAX_EPOCHS, f"`{key}` has {{}} entries")
        return self

    def decode(self, model: Model, truth: Model, anchor: list[float]) -> Epochs:
        """The listed epochs, or one round of `observe`, for a model. Their values are stand-ins."""
        key = "epochs" if self.epochs else "observe"
        filled = []
        try:
            for k, epoch in enumerate(self.epochs or self.observe or ()):
                if not isinstance(epoch, Mapping):
                    raise FilterError("bad_epoch", f"expected an object, got {quote(epoch)}", None, k)
                if self.observe and "t" in epoch:
                    raise FilterError("bad_epoch", "the times come from `start` and `every`", "t", k)
                items = {name: _fill(name, item, model, truth, anchor) for name, item in epoch.items()}
                filled.append(items if self.epochs else {**items, "t": k})
            return Epochs.from_dicts(model, filled)
        except FilterError as error:
            place = len(filled) if error.index is None else error.index
            path = ".".join(filter(None, ["schedule", key, str(place), error.path]))
            raise FilterError(error.code, error.message, path) from None

    def waypoint_times(self, first: float, placed: Array) -> Array:
        """When the path's points, `placed` in metres, are reached."""
        if self.times:
            return np.array(self.times)
        legs = np.linalg.norm(np.diff(placed, axis=0), axis=1)
        if (legs == 0).any():
            raise _fault("a point is repeated; to pause there, give `times` and no `speed`", "schedule.path")
        return np.append(first, first + np.cumsum(legs) / (self.speed or 1.0))

    def order(self, decoded: Epochs, first: float, arrival: float) -> tuple[Integers, Array]:
        """Which of the decoded epochs each step of the run is, and its time."""
        if self.every is None:
            order = np.argsort(decoded.t, kind="stable")
            return order, decoded.t[order]
        duration = max(arrival - first, 0.0) if self.duration is None else self.duration
        count = np.floor(duration / self.every + 1e-9) + 1
        check_size(count, MAX_EPOCHS, "the schedule has {} epochs")
        steps = np.arange(int(count))
        return steps % len(decoded), first + self.every * steps


def repeated(decoded: Epochs, order: Integers, t: Array) -> Epochs:
    """The decoded epochs in this order, at these times."""
    observations, n = np.diff(decoded.bounds)[order].sum(), len(decoded.model.states)
    numbers = observations * (n + 16 + (0 if decoded.band is None else decoded.band.shape[1]))
    check_size(max(numbers, len(t) * n * n), MAX_NUMBERS, "the run would take {} numbers")
    return dataclasses.replace(decoded[order], t=t)


def along(times: Array, points: Array, t: Array) -> tuple[Array, Array]:
    """Positions and velocities on straight legs. Before the first point and after the last, it stands."""
    positions = np.column_stack([np.interp(t, times, column) for column in points.T])
    velocities = np.zeros_like(positions)
    if len(times) > 1:
        moving = (times[0] <= t) & (t <= times[-1] + 1e-9 * (times[-1] - times[0]))
        legs = np.minimum(np.searchsorted(times, t[moving], side="right"), len(times) - 1) - 1
        velocities[moving] = np.diff(points, axis=0)[legs] / np.diff(times)[legs, None]
    return positions, velocities


def check_size(size: float, limit: float, what: str) -> None:
    """Refuse a size over its limit. `what` has a place for the size."""
    if size > limit:
        message = (
            f"{what.format(f'{size:,.0f}')}, and the limit is {limit:,.0f}; plan a shorter or sparser run"
        )
        raise FilterError("too_large", message)


def _fault(message: str, path: str) -> FilterError:
    return FilterError("bad_schedule", message, path)


def _fill(key: str, item: Any, model: Model, truth: Model, anchor: list[float]) -> Any:
    """One key of a planned epoch, as it would stand in a real one."""
    if key not in BY_KEY:
        return item
    context = model._layout.context
    return BY_KEY[key].stand_in(context, context if model is truth else truth._layout.context, item, anchor)
