"""A user's own motion: x <- f(x, dt, u), as expressions or as a Python function."""

from __future__ import annotations

import functools
import keyword
import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PlainValidator, SerializerFunctionWrapHandler, model_serializer

from navfilter.filters import matrices
from navfilter.filters.context import Column, Context
from navfilter.filters.errors import FilterError, quote
from navfilter.filters.expressions import python
from navfilter.filters.expressions.machine import Code, blame, evaluate
from navfilter.filters.expressions.parser import Expression, Listing, names_of
from navfilter.filters.expressions.python import AS_GIVEN, OR_FUNCTION, Jacobian
from navfilter.filters.factors import decompose
from navfilter.filters.frames import Frame
from navfilter.filters.inputs import Input
from navfilter.filters.limits import MAX_STATES
from navfilter.filters.matrices import Array
from navfilter.filters.motion.base import Motion
from navfilter.filters.motion.step import Step, new_noise
from navfilter.filters.native import Matrix, Struct, Vector, kernel, local, routine
from navfilter.filters.rows import add_scaled, copy_vector
from navfilter.filters.schema import Axes, Name, Number, plain
from navfilter.filters.site import WITHOUT_NOISE, Site


class Equations(Struct):
    """`code` has an expression for each state, unless f is `python`, and then the entries of Q if they vary."""

    code: Code
    written: int  # how many expressions f has
    python: Callable[[Vector, float, Vector, int, Vector, Matrix], int]
    inputs: int
    varying: int  # how many Q has
    G: Matrix  # the noise vectors of a Q that is constant


@kernel
def _full_noise(model: Equations, site: Site, x: Vector, inputs: Vector, step: Step) -> bool:
    n, Q, U, d = step.motion, step.scratch[0], step.scratch[1], step.scratch[2, 0]
    for i in range(n * n):
        Q[i // n, i % n] = evaluate(model.code, model.written + i, x, step.dt, inputs, site, False, d)
        if math.isnan(Q[i // n, i % n]):
            return False
    decompose(Q, n, U, d)
    for c in range(n):
        add_scaled(new_noise(step), math.sqrt(d[c]), U[c], n)
    for i in range(n):  # the factors give Q back only if it is a covariance
        for j in range(n):
            left = Q[i, j]
            for c in range(n):
                left -= d[c] * U[c, i] * U[c, j]
            if abs(left) > 1e-6 * math.sqrt(Q[i, i] * Q[j, j]):
                blame(model.code, -1, left, site)
                return False
    return True


@kernel
def _move(model: Equations, site: Site, x: Vector, inputs: Vector, step: Step) -> bool:
    """Returns whether all is defined."""
    n, slopes, u = step.motion, not site.values_only, local()
    for i in range(0 if model.written else model.inputs):
        u[i] = inputs[i] if i < len(inputs) and not math.isnan(inputs[i]) else 0.0
    if not model.written and model.python(x, step.dt, u, int(slopes), step.ahead, step.F):
        site.fault = python.RAISED
        return False
    for i in range(model.written):
        step.F[i, i] = 0.0
        step.ahead[i] = evaluate(model.code, i, x, step.dt, inputs, site, slopes, step.F[i])
        if math.isnan(step.ahead[i]):
            return False
    if site.values_only == WITHOUT_NOISE:
        return True
    for c in range(len(model.G)):
        copy_vector(model.G[c], new_noise(step), n)
    if model.varying > n:
        return _full_noise(model, site, x, inputs, step)
    for i in range(model.varying):
        variance = evaluate(model.code, model.written + i, x, step.dt, inputs, site, False, step.ahead)
        if math.isnan(variance):
            return False
        new_noise(step)[i] = math.sqrt(variance)
    return True


@routine
def transition(model: Equations, site: Site, x: Vector, inputs: Vector, step: Step) -> bool:
    """x <- f(x, dt, u) + w, with cov(w) = Q(x, dt, u). Where either is undefined, site.fault says so."""
    if not _move(model, site, x, inputs, step):
        step.ahead[0] = math.nan
    return False


def _call(
    f: Any, jacobian: Any, n: int, m: int, x: Array, dt: float, u: Array, slopes: int, ahead: Array, F: Array
) -> None:
    u = u[:m].copy()
    ahead[:n] = python.result(f, "dynamics.next", n, x[:n].copy(), dt, u)
    if slopes and jacobian:
        F[:n, :n].flat[:] = python.result(jacobian, "dynamics.jacobian", n * n, x[:n].copy(), dt, u)
    elif slopes:
        F[:n, :n].T[:] = python.differences(f, "dynamics.next", n, 0.0, x[:n], dt, u)


class Controls(Input):
    """`u`: a list in the order of the model's `inputs`, or an object by their names."""

    json = list[float] | dict[str, float | None]

    def decode(self, context: Context, item: Any) -> Array:
        if isinstance(item, Mapping):
            return super().decode(context, item)
        return matrices.array(item, self.key, len(self.columns))

    def from_arrays(self, context: Context, item: Any, count: int) -> Array:
        if isinstance(item, Mapping):
            return super().from_arrays(context, item, count)
        return matrices.finite(matrices.floats(item, self.key, count, len(self.columns)), self.key)


def _term(given: Any) -> str | float:
    return str(given) if isinstance(given, str) else matrices.number(given, "")


def _term_or_row(given: Any) -> Any:
    return [_term(each) for each in given] if isinstance(given := plain(given), list) else _term(given)


Term = Annotated[str | float, PlainValidator(_term, json_schema_input_type=str | float), AS_GIVEN]
_Row = Annotated[Any, PlainValidator(_term_or_row, json_schema_input_type=str | float | list[str | float])]
_SOME = Field(min_length=1, max_length=MAX_STATES)
_KEYS = {"names": "states", "controls": "inputs"}


class Custom(Motion):
    """x <- next(x, dt, u), once whenever t advances. Q, a matrix or its diagonal, is added at each step."""

    type: Literal["custom"]
    names: Annotated[list[Name], _SOME, Field(alias="states")]
    controls: Annotated[list[Name], Field(max_length=MAX_STATES, alias="inputs")] = []
    constants: Annotated[dict[Name, Annotated[Number, BeforeValidator(plain)]], Field(max_length=1000)] = {}
    next: Annotated[list[Term], _SOME, OR_FUNCTION, AS_GIVEN]
    jacobian: Jacobian | None = None
    Q: Annotated[list[_Row], _SOME, BeforeValidator(plain)]
    axes: Axes | None = None

    transition = transition
    inputs = (Controls("u"),)
    is_linear = False
    needs_initial = True
    rank = 4

    @model_serializer(mode="wrap")
    def _by_alias(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {_KEYS.get(key, key): value for key, value in dump(self).items()}

    def states(self, letters: str) -> dict[str, str]:
        return dict.fromkeys(self.names, "")

    def own_inputs(self) -> tuple[Input, ...]:
        columns = [Column(name, (name, f"u_{name}"), "any") for name in self.controls]
        return (Controls("u", *columns),) if columns else ()

    def check(self, frame: Frame) -> None:
        n, seen = len(self.names), {"dt"}
        for key, names in {
            "states": self.names,
            "inputs": self.controls,
            "constants": self.constants,
        }.items():
            for name in names:
                if name in seen:
                    raise FilterError("bad_model", f"the name {quote(name)} is taken", f"dynamics.{key}")
                if not name.isidentifier() or keyword.iskeyword(name):
                    message = f"{quote(name)} cannot stand in an expression: use letters, digits and _, and no keyword"
                    raise FilterError("bad_model", message, f"dynamics.{key}")
                seen.add(name)
        if isinstance(self.next, list) and len(self.next) != n:
            message = f"expected {n} expressions, one for each state; got {len(self.next)}"
            raise FilterError("bad_shape", message, "dynamics.next")
        if isinstance(self.next, list) and self.jacobian:
            raise FilterError("bad_model", "expressions have exact derivatives already", "dynamics.jacobian")
        if len(self.Q) != n or {len(row) if isinstance(row, list) else 0 for row in self.Q} not in ({0}, {n}):
            raise FilterError("bad_shape", f"expected {n} variances, or {n} rows of {n}", "dynamics.Q")
        self.check_local(frame, n)
        self.parameters(frame)

    @functools.cached_property
    def _entries(self) -> list[Expression]:
        """Those of Q, if any is an expression."""
        entries = [
            Expression(each, f"dynamics.Q.{i}.{j}", i == j)
            for i, row in enumerate(self.Q)
            if isinstance(row, list)
            for j, each in enumerate(row)
        ] or [Expression(each, f"dynamics.Q.{i}", True) for i, each in enumerate(self.Q)]
        return entries if any(isinstance(each.text, str) for each in entries) else []

    def parameters(self, frame: Frame) -> Struct:
        n, texts = len(self.names), self.next if isinstance(self.next, list) else []
        written = [Expression(text, f"dynamics.next.{i}") for i, text in enumerate(texts)]
        listing = Listing([*written, *self._entries], names_of(self.names, self.constants, self.controls))
        return Equations(
            code=listing.code,
            written=len(written),
            python=None
            if written
            else python.Callback(
                Equations, "python", functools.partial(_call, self.next, self.jacobian, n, len(self.controls))
            ),
            inputs=len(self.controls),
            varying=len(self._entries),
            G=None if self._entries else matrices.noise_vectors(matrices.covariance(self.Q, "dynamics.Q", n)),
        )

    def noises(self) -> dict[str, Any]:
        return {} if self._entries else {"Q": self.Q}


KIND = Custom
