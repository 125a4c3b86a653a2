"""A user's own sensors: z = h(x), as expressions or as Python functions."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import ConfigDict, Field, RootModel

from navfilter.filters import matrices
from navfilter.filters.context import Column, Context
from navfilter.filters.errors import FilterError, choices, quote
from navfilter.filters.expressions import python
from navfilter.filters.expressions.machine import Code, evaluate
from navfilter.filters.expressions.parser import Expression, Listing, names_of
from navfilter.filters.expressions.python import AS_GIVEN, OR_FUNCTION, Function, Jacobian
from navfilter.filters.limits import MAX_OBSERVATIONS
from navfilter.filters.matrices import Array
from navfilter.filters.native import Indices, Struct, Vector, local, routine
from navfilter.filters.records import GENERAL, MOTION, Reading
from navfilter.filters.schema import LEARNABLE, Name, Part, Positive, Sigma
from navfilter.filters.sensors import values
from navfilter.filters.sensors.base import Block, Sensor, decode_reading, named_block, with_value
from navfilter.filters.sensors.collector import Collector, Source
from navfilter.filters.site import Site


class Formulas(Struct):
    """Each array has an entry for each sensor, whose number is its readings' `axis`."""

    code: Code
    periods: Vector  # 0 for a value that does not wrap
    called: Indices  # 1 for a Python function
    python: Callable[[int, Vector, int, Vector, Vector], int]


@routine
def misfit(model: Formulas, site: Site, reading: Reading, x: Vector, h: Vector) -> float:
    """z = h(x). With a period, the misfit is wrapped to within half of it."""
    which, slopes, predicted = reading.axis, not site.values_only, local()
    if not model.called[which]:
        predicted[0] = evaluate(model.code, which, x, 0.0, x, site, slopes, h)
    elif model.python(which, x, int(slopes), predicted, h):
        site.fault = python.RAISED
        return math.nan
    result, period = reading.value - predicted[0], model.periods[which]
    return float(result - period * ((result / period + 0.5) // 1.0) if period > 0.0 else result)


class Formula(Part):
    """A reading of `value`, an expression of the states. One that repeats, as an angle does, has the period `wrap`."""

    value: Annotated[str, OR_FUNCTION, AS_GIVEN]
    jacobian: Jacobian | None = None
    sigma: Annotated[Sigma, LEARNABLE] | None = None
    wrap: Positive | None = None


class CustomSensors(RootModel[Annotated[dict[Name, Formula], Field(max_length=MAX_OBSERVATIONS)]]):
    """A user's own sensors, by name."""

    model_config = ConfigDict(frozen=True)


def _listing(formulas: Mapping[str, Formula], states: Sequence[str], dynamics: Any) -> Listing:
    texts = [
        Expression(0.0 if isinstance(each.value, Function) else each.value, f"sensors.custom.{name}.value")
        for name, each in formulas.items()
    ]
    return Listing(texts, names_of(states, getattr(dynamics, "constants", {})))


def _call(formulas: list[Any], n: int, which: int, x: Array, slopes: int, predicted: Array, h: Array) -> None:
    path, value, jacobian, period = formulas[which]
    predicted[0] = python.result(value, path, 1, x[:n].copy())[0]
    if slopes and jacobian:
        h[:n] = python.result(jacobian, path.removesuffix("value") + "jacobian", n, x[:n].copy())
    elif slopes:
        h[:n] = [slope for (slope,) in python.differences(value, path, 1, period, x[:n])]


class Custom(Sensor):
    name = key = "custom"
    geometry = GENERAL
    misfit = misfit
    Settings: ClassVar[Any] = CustomSensors
    needs_block = True
    shape = "named"
    json = dict[str, float | values.Reading | None] | None
    planned = bool | dict[str, Any] | None

    def _formulas(self, context: Context) -> dict[str, Formula]:
        return block.root if (block := context.sensors.get(self.name)) else {}

    def check_states(self, settings: Any, states: Sequence[str], dynamics: Any) -> None:
        _listing(settings.root, states, dynamics)
        for name, each in settings.root.items():
            if each.jacobian and not isinstance(each.value, Function):
                message = "an expression has exact derivatives already"
                raise FilterError("bad_model", message, f"sensors.custom.{name}.jacobian")

    def parameters(self, context: Context) -> Struct:
        formulas = self._formulas(context)
        paths = [
            (f"sensors.custom.{name}.value", each.value, each.jacobian, each.wrap)
            for name, each in formulas.items()
        ]
        called = np.array([isinstance(each.value, Function) for each in formulas.values()], np.int64)
        call = functools.partial(_call, paths, len(context.states))
        return Formulas(
            code=_listing(formulas, context.states, context.dynamics).code,
            periods=np.array([each.wrap or 0.0 for each in formulas.values()]),
            called=called,
            python=python.Callback(Formulas, "python", call) if called.any() else None,
        )

    def columns(self, context: Context) -> tuple[Column, ...]:
        return tuple(Column(name, (name, f"custom_{name}"), "any") for name in self._formulas(context))

    def source(self, context: Context, id: str) -> Source | None:
        name, formulas = id.removeprefix("custom:"), self._formulas(context)
        path = f"custom.{name:.60}"
        if name not in formulas:
            message = f"`sensors.custom` has no {quote(name)}; {choices(name, formulas)}"
            raise FilterError("unknown_key", message, path)
        self.refuse_on_map(context)
        if not context.initial and not (context.order and (context.beacons or len(context.sensors) > 1)):
            message = (
                "no start is found from custom sensors: give `initial`, or declare a sensor of the position"
            )
            raise FilterError("unsupported", message, path)
        # With no `initial`, other sensors make the fix. A GENERAL reading would start the filter about zero.
        return Source(
            id,
            path,
            formulas[name].sigma,
            axis=list(formulas).index(name),
            largest=matrices.LARGEST,
            setting=f"{name}.sigma",
            geometry=None if context.initial else MOTION,
        )

    def sigma_path(self, source: Source) -> tuple[str, ...]:
        return source.id.removeprefix("custom:"), "sigma"

    def _named(self, item: Any) -> Mapping[str, Any]:
        if type(item) is not dict and not isinstance(item, Mapping):
            message = f'expected an object by sensor, such as {{"slant": 12.3}}; got {quote(item)}'
            raise FilterError("bad_value", message, self.key)
        return item

    def decode(self, out: Collector, item: Any) -> None:
        for name, reading in self._named(item).items():
            source = out.source(f"custom:{name}")
            if reading is not None:
                decode_reading(out, source, reading, ("value", "sigma"))

    def from_arrays(self, context: Context, item: Any, count: int) -> Block:
        return named_block(self, list(self._formulas(context)), item, count)

    def stand_in(self, context: Context, truth: Context, item: Any, position: list[float]) -> Any:
        if isinstance(item, bool):
            item = dict.fromkeys(self._formulas(context), item)
        return item and {name: with_value(each, 0.0) for name, each in self._named(item).items()}


KIND = Custom()
