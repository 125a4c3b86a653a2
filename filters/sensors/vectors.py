"""What the kinds that have a number for each axis share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from navfilter.filters import matrices
from navfilter.filters.context import Column, Context
from navfilter.filters.errors import FilterError
from navfilter.filters.records import LOCAL, MAP
from navfilter.filters.sensors.base import Block, Sensor
from navfilter.filters.sensors.collector import Collector, Source
from navfilter.filters.sensors.values import (
    LARGEST_SIGMA,
    Numbers,
    VectorReading,
    checked_list,
    checked_object,
    checked_sigma,
)


class VectorSensor(Sensor):
    """An epoch has a list under its key. An id is its name, a colon, and the axis's letter or number."""

    by_axis: ClassVar[tuple[tuple[str, ...], ...]]  # the headings of each axis's column
    shape = "axes"
    json = Numbers | VectorReading | None
    planned = bool | Numbers | dict[str, Any] | None

    def columns(self, context: Context) -> tuple[Column, ...]:
        return tuple(Column(str(axis), self.by_axis[axis], self.unit) for axis in range(context.axes))

    def source(self, context: Context, id: str) -> Source | None:
        name, letters = id.removeprefix(f"{self.name}:"), context.frame.letters
        if len(name) != 1 or name not in "012" + letters:
            return None
        axis = ("012" + letters).index(name) % 3
        if axis >= context.axes:
            raise FilterError("bad_shape", f"the model has only {context.axes} axes", self.key)
        return Source(f"{self.name}:{letters[axis]}", self.key, self.sigma(context), axis=axis)

    def decode(self, out: Collector, item: Any) -> None:
        context, key, path, given = out.context, self.key, self.key, {}
        if isinstance(item, Mapping):
            given = dict(checked_object(item, key, ("value", "sigma", "covariance"), ["value"]))
            item, path = given["value"], f"{key}.value"
            if item is None:
                return
        # On a map the height may be left out or, with 2 axes, be ignored.
        axes, ids = context.axes, [f"{self.name}:{i}" for i in range(3)]
        sizes = range(2, 4) if context.frame.kind == MAP else range(axes if context.order else 1, axes + 1)
        values = checked_list(item, path, sizes, out.source(ids[0]).largest)
        size, sigma, R = len(values), given.get("sigma"), None
        sigmas: list[Any] = [sigma] * size
        if given.get("covariance") is not None:
            if sigma is not None:
                raise FilterError("bad_value", "give sigma or covariance, not both", key)
            R = matrices.covariance(given["covariance"], f"{key}.covariance", size, definite=True)
        elif isinstance(sigma, list | tuple | np.ndarray):
            sigmas = checked_list(sigma, f"{key}.sigma", range(size, size + 1), LARGEST_SIGMA)
        optional = [{"sigma": None if s is None else checked_sigma(s, f"{key}.sigma")} for s in sigmas]
        self.complete(context, values, optional, path)
        out.add_group(ids, values[:axes], R, optional)

    def complete(self, context: Context, values: Numbers, optional: list[dict[str, Any]], path: str) -> None:
        """`incomplete` and `places` for one decoded list, in place."""

    def from_arrays(self, context: Context, item: Any, count: int) -> Block:
        exact = context.order > 0 and context.frame.kind != MAP
        values = matrices.floats(item, self.key, count, context.axes if exact else None)
        values = values if context.frame.kind == LOCAL else values[:, : context.axes]
        return Block([f"{self.name}:{i}" for i in range(values.shape[1])], values)
