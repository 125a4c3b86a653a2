"""Saving a network, and continuing it with new points and observations."""

from __future__ import annotations

from typing import Any

from scipy import linalg

from navfilter.filters.adjustment.arrays import Array, dense, invalid, too_large
from navfilter.filters.adjustment.fields import MAX_CORRELATED, MAX_OBSERVATIONS
from navfilter.filters.adjustment.network import weights
from navfilter.filters.adjustment.network.schema import ANGULAR, Network, NetworkProblem

_SETTINGS = ("datum", "frame", "refraction", "height")
_FIRST_KINDS = {*ANGULAR, "distance", "height_difference"}
_FIRST_KEYS = {"kind", "from", "to", "at", "value", "sigma", "set"}


def saved(problem: NetworkProblem, axes: int, found: dict[str, list[float]]) -> dict[str, Any]:
    """Points that had no coordinates keep those `found`, so that a free network stays in its frame.

    It is of version 1 if it holds only what that version knows.
    """
    points = {name: {"at": at} for name, at in found.items()}
    for name, point in problem.points.items():
        points[name] = points.get(name, {}) | point.model_dump(exclude_defaults=True)
    observations = [o.model_dump(by_alias=True, exclude_none=True) for o in problem.observations]
    optional = problem.model_dump(include={*_SETTINGS, "covariance", "control"}, exclude_none=True)
    first = (
        optional.keys() <= {"datum", "covariance"}
        and problem.datum != "inner"
        and all(o["kind"] in _FIRST_KINDS and o.keys() <= _FIRST_KEYS for o in observations)
        and all(
            p.datum and isinstance(p.fixed, bool) and (not p.at or len(p.at) - p.at.count(None) == axes)
            for p in problem.points.values()
        )
    )
    head = {"version": 1 if first else 2, "type": "network", "axes": axes}
    return head | {"points": points, "observations": observations} | optional


def continued(problem: NetworkProblem) -> NetworkProblem:
    """The problem with the saved observations after its own. A saved set keeps its own orientation."""
    previous = problem.previous
    if previous is None:
        return problem
    count = len(problem.observations) + len(previous.observations)
    most = MAX_CORRELATED if problem.covariance or previous.covariance else MAX_OBSERVATIONS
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
    groups = problem.control_groups
    changes = {
        "points": previous.points
        | {name: p for name, p in problem.points.items() if p.at or p.height is not None},
        "observations": problem.observations + earlier,
        "axes": previous.axes,
        "control": [g for g in previous.control_groups if g not in groups] + groups or None,
    } | {key: getattr(previous, key) for key in _SETTINGS if getattr(problem, key) is None}
    if problem.covariance or previous.covariance:
        if any(o.centring for o in problem.observations + earlier):
            raise invalid("cannot be used in a network that has one 'covariance'", "centring")
        Q = linalg.block_diag(_covariance(problem), _covariance(previous))
        cleared = dict.fromkeys(("sigma", "covariance", "ppm", "length"))
        bare = [o.model_copy(update=cleared) for o in problem.observations + earlier]
        changes |= {"covariance": Q.tolist(), "observations": bare}
    return problem.model_copy(update=changes)


def _covariance(part: Network) -> Array:
    root = dense(weights.observed(part.observations, part.covariance).root)
    return root @ root.T
