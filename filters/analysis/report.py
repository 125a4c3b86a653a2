"""`analyze`: the steps of an analysis, and its answer."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from navfilter.filters import frames
from navfilter.filters.analysis.budget import Errors, Sources, propagate
from navfilter.filters.analysis.problem import Problem
from navfilter.filters.analysis.response import Response, respond
from navfilter.filters.analysis.world import PLAIN, World, build, true_model
from navfilter.filters.matrices import Array
from navfilter.filters.model import Model


def analyze(
    model: Model | Mapping[str, Any],
    schedule: Mapping[str, Any] | Sequence[Mapping[str, Any]],
    truth: Model | Mapping[str, Any] | None = None,
    *,
    beacon_sigma: float | Mapping[str, float | Sequence[float]] | None = None,
    noise_factors: Mapping[str, float] | None = None,
) -> dict[str, Any]:
    """The errors of the filter for `model`, if `truth` holds and the observations follow `schedule`.

    For N epochs and n states the result has `states`, `t` (N,), `path` (N, axes), the `computed` and the
    `actual` covariance (N, n, n), the mean error `bias` (N, n), the `budget` of variances and the
    `sensitivity` (each (N, n), by name), a `summary` of the position's error, and `warnings`. An error is
    the estimate minus the truth. docs/analysis.md describes the arguments.
    """
    optional = {"truth": truth, "beacon_sigma": beacon_sigma, "noise_factors": noise_factors}
    problem = Problem.parse({"model": model, "schedule": schedule, **optional})
    model = problem.model.model_copy(update=PLAIN)
    with np.errstate(all="ignore"):  # overflow is checked for, and refused
        world = build(model, *true_model(model, problem.truth), problem.schedule)
        sources = Sources(world, problem.beacon_sigma or {}, problem.noise_factors or {})
        sources.check_size(world)
        response = respond(world.filter)
        path, outward = _outward(world)
        errors = propagate(world, response, sources, outward)
        bias = (outward @ (response.states - world.nominal[1:] @ world.select.T)[..., None])[..., 0]
        bias[: max(response.start, 0)] = np.nan
        summary = _summary(response, errors, bias, model.axes)
    return {
        "states": list(model.states),
        "t": response.shown.t,
        "path": path,
        "computed": response.shown.covariance,
        "actual": errors.covariance,
        "bias": bias,
        "budget": errors.budget,
        "sensitivity": errors.sensitivity,
        "summary": summary,
        "warnings": response.warnings + _cautions(problem.model, world, summary["overall"]),
    }


def _outward(world: World) -> tuple[Array, Array]:
    """The path in the user's coordinates, and the derivatives (N, n, n) of their states by the loop's."""
    model, origin, frame = world.filter.model, world.filter.origin, world.filter.plan.layout.frame
    path, n = world.nominal[1:, : model.axes].copy(), len(model.states)
    outward = np.broadcast_to(np.eye(n), (len(path), n, n))
    if origin is not None and frame.grid:
        outward, (path[:, :2], J) = outward.copy(), frame.outward(origin, path)
        for first in range(0, model.axes * model._order, model.axes):
            outward[:, first : first + 2, first : first + 2] = J
    elif origin is not None:
        path[:, :2] = np.column_stack(frames.from_map(origin, path))
    return path, outward


def _summary(response: Response, errors: Errors, bias: Array, axes: int) -> dict[str, Any]:
    """Root mean square errors of the position: over the run, at its worst epoch and at its last."""
    first = max(response.start, 0)

    def squares(variances: Array) -> Array:
        return np.asarray(variances[first:, :axes].sum(axis=1))

    columns = {
        "computed": squares(np.diagonal(response.shown.covariance, axis1=1, axis2=2)),
        "actual": squares(np.diagonal(errors.covariance, axis1=1, axis2=2)),
        "bias": squares(bias**2),
    }
    columns["total"] = columns["actual"] + columns["bias"]
    budget = {name: squares(variances) for name, variances in errors.budget.items()}
    ranked = {name: budget[name] for name in sorted(budget, key=lambda name: -budget[name].sum())}

    def over(epochs: slice) -> dict[str, Any]:
        whole, parts = (
            {name: float(np.sqrt(column[epochs].mean())) for name, column in table.items()}
            for table in (columns, ranked)
        )
        return {**whole, "budget": parts}

    def at(k: int) -> dict[str, Any]:
        return {"t": float(response.shown.t[first + k]), **over(slice(k, k + 1))}

    total = columns["total"]
    return {"overall": over(slice(None)), "worst": at(int(total.argmax())), "last": at(len(total) - 1)}


def _cautions(model: Model, world: World, overall: dict[str, Any]) -> list[str]:
    warnings = []
    if overall["total"] > 1.5 * overall["computed"] > 0:
        ratio = overall["total"] / overall["computed"]
        warnings.append(f"the filter is optimistic: its position error is {ratio:.1f} times what it reports")
    if model.outliers.policy != "flag":
        warnings.append(
            f"every observation is taken as used; the `{model.outliers.policy}` policy is left out"
        )
    if not len(world.filter.epochs.value):
        warnings.append("the schedule has no observations")
    return warnings
