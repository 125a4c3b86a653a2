"""Models given as Python functions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike

from navfilter.filters.adjustment import fields, schema
from navfilter.filters.adjustment.arrays import EPS, Array, Matrix, guarded, invalid
from navfilter.filters.adjustment.general import Unknowns, named, precision, run
from navfilter.filters.adjustment.results import Adjustment
from navfilter.filters.adjustment.solver import Equations


class _Custom(schema.Continued, schema.Precision):
    observations: fields.Values
    start: Annotated[list[fields.Number], fields.sized(fields.MAX_PARAMETERS, 0)]
    names: fields.Names | None = None


def solve(
    model: Callable[..., ArrayLike],
    observations: ArrayLike,
    start: ArrayLike = (),
    *,
    implicit: bool = False,
    jacobian: Callable[..., Any] | None = None,
    **options: Any,
) -> Adjustment:
    """Adjust a model of your own, iterating from the parameters `start`.

    `model(x)` gives the observations that the parameters x imply, and `jacobian(x)` its derivatives. With
    `implicit`, `model(x, l)` gives misclosures that are zero at the adjusted observations l, and
    `jacobian(x, l)` the pair (df/dx, df/dl); with no `start` that is the condition case. Without
    `jacobian`, central differences are used. `options` are the keys of a parametric problem, such as
    `sigmas`, `covariance`, `names`, `prior`, `method`, `save` and `previous`.
    """
    given = schema.parse(_Custom, {"observations": observations, "start": start, **options})
    observed, x0 = np.array(given.observations), np.array(given.start)
    n, u = len(observed), len(x0)
    if not u and (given.save or not implicit):
        raise invalid("needs a starting value for each parameter", "start")
    noise = precision(given, n)

    def explicit_model(x: Array, _: Array) -> tuple[Array, Matrix, None]:
        f = _shaped(model(x), (n,), "model") - observed
        A = jacobian(x) if jacobian else _differences(model, x, n)
        return f, _shaped(A, (n, u), "jacobian"), None

    def implicit_model(x: Array, l: Array) -> tuple[Array, Matrix, Matrix]:
        f = np.asarray(model(x, l), dtype=float).ravel()
        if jacobian:
            A, B = jacobian(x, l)
        else:
            A = _differences(lambda x: model(x, l), x, len(f))
            B = _differences(lambda l: model(x, l), l, len(f))
        return f, _shaped(A, (len(f), u), "jacobian"), _shaped(B, (len(f), n), "jacobian")

    equations = Equations(observed, noise, implicit_model if implicit else explicit_model)
    with guarded():
        return run("custom", equations, Unknowns(named(given.names, u, given.previous), x0), given)


def _shaped(values: ArrayLike, shape: tuple[int, ...], path: str) -> Array:
    array = np.asarray(values, dtype=float)
    if array.shape != shape:
        raise invalid(f"must return an array of shape {shape}; got {array.shape}", path)
    return array


def _differences(function: Callable[[Array], ArrayLike], x: Array, size: int) -> Array:
    """Central differences, with the step shrunk until two in a row agree.

    No one step suits all: a grid coordinate is large, yet its model may bend within metres.
    """

    def slope(j: int, h: float) -> Array:
        ahead, behind = x.copy(), x.copy()
        ahead[j] += h
        behind[j] -= h
        rise = np.asarray(function(ahead), dtype=float) - np.asarray(function(behind), dtype=float)
        return np.asarray(rise.ravel() / (ahead[j] - behind[j]))

    J = np.empty((size, len(x)))
    for j in range(len(x)):
        h, least = 1e-3 * max(abs(x[j]), 1.0), np.inf
        J[:, j] = coarse = slope(j, h)
        while (h := h / 8) > 64 * EPS * max(abs(x[j]), 1e-6):
            fine = slope(j, h)
            gap = np.abs(fine - coarse).max() / (np.abs(fine).max() or 1.0)
            if least < 1e-3 and (gap >= least or not fine.any()):
                break
            if gap < least:
                J[:, j], least = fine + (fine - coarse) / 63, gap  # Richardson's extrapolation
            if gap < 1e-6:
                break
            coarse = fine
    return J
