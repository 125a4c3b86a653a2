"""Saving a network, and continuing it with new points and observations."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg

from navfilter.filters.adjustment import schema
from navfilter.filters.adjustment.arrays import Array, invalid, matrix, too_large


def saved(problem: schema.NetworkProblem, axes: int, found: dict[str, list[float]]) -> dict[str, Any]:
    """Points that had no coordinates keep those `found`, so that a free network stays in its frame."""
    points = {name: {"at": at} for name, at in found.items()}
    for name, point in problem.points.items():
        points[name] = points.get(name, {}) | point.model_dump(exclude_defaults=True)
    observations = [
        o.model_copy(update={"sigma": o.sigma or problem.sigmas.get(o.kind)}).model_dump(
            by_alias=True, exclude_none=True
        )
        for o in problem.observations
    ]
    optional = {key: value for key in ("datum", "covariance") if (value := getattr(problem, key))}
    return {
        "version": 1,
        "type": "network",
        "axes": axes,
        "points": points,
        "observations": observations,
    } | optional


def continued(problem: schema.NetworkProblem) -> schema.NetworkProblem:
    """The problem with the saved observations after its own. A saved set keeps its own orientation."""
    previous = problem.previous
    if previous is None:
        return problem
    count = len(problem.observations) + len(previous.observations)
    most = schema.MAX_CORRELATED if problem.covariance or previous.covariance else schema.MAX_OBSERVATIONS
    if count > most:
        raise too_large(
            f"with the saved ones there are {count:,} observations; the limit is {most:,}", "previous"
        )
    if problem.axes not in (None, previous.axes):
        raise invalid(f"the saved network has {previous.axes} axes", "axes")
    taken = {o.set for o in problem.observations}
    fresh = (name for k in range(1, 2 * count + 2) if (name := f"saved{k}") not in taken)
    renamed = {old: next(fresh) for old in dict.fromkeys(o.set for o in previous.observations)}
    earlier = [
        o.model_copy(update={"set": renamed[o.set]}) if o.kind == "direction" else o
        for o in previous.observations
    ]
    changes = {
        "points": previous.points
        | {name: p for name, p in problem.points.items() if p.at or p.height is not None},
        "observations": problem.observations + earlier,
        "axes": previous.axes,
        "datum": problem.datum or previous.datum,
    }
    if problem.covariance or previous.covariance:
        Q = linalg.block_diag(_covariance(problem, problem.sigmas), _covariance(previous, {}))
        bare = [o.model_copy(update={"sigma": None}) for o in problem.observations + earlier]
        changes |= {"covariance": Q.tolist(), "observations": bare, "sigmas": {}}
    return problem.model_copy(update=changes)


def _covariance(part: schema.NetworkProblem | schema.SavedNetwork, sigmas: dict[schema.Kind, float]) -> Array:
    if part.covariance:
        return matrix(part.covariance, len(part.observations), len(part.observations), "covariance")
    return np.diag([(o.sigma or sigmas.get(o.kind, 1.0)) ** 2 for o in part.observations])
