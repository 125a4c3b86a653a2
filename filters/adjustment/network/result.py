"""The result of a network: its points, and the precision of its lines and of each kind of observation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from navfilter.filters.adjustment.arrays import Array, dense, finite, invalid
from navfilter.filters.adjustment.derived import linear_terms, propagated
from navfilter.filters.adjustment.network.build import no_extras
from navfilter.filters.adjustment.network.schema import ANGULAR, DerivedLine, NetworkProblem
from navfilter.filters.adjustment.network.solution import Solution
from navfilter.filters.adjustment.quality import UNCHECKED, assess, ellipse, roots, variance_scale
from navfilter.filters.adjustment.results import AdjustedPoint, Adjustment, KindFactor, RelativePrecision
from navfilter.filters.errors import choices, quote


def described(solved: Solution, problem: NetworkProblem) -> Adjustment:
    """Everything in a network's result but its datum and its own warnings."""
    fit, survey = solved.fit, solved.survey
    faced = zip(survey.labels, survey.face_two.tolist(), strict=True)
    labels = [f"{label}, face two" if two else label for label, two in faced]
    result = assess(problem.type, fit, survey.parameter_names, labels, problem, defect=solved.defect)
    given = np.full(survey.given.shape, np.nan)  # exactly as given, whatever the origin rounded
    for p, point in enumerate(problem.points.values()):
        given[p, : len(point.at or ())] = np.array(point.at or (), dtype=float)
        given[p, -1] = given[p, -1] if point.height is None else point.height
    at = np.where(survey.fixed & ~np.isnan(given), given, survey.coordinates(fit.x) + survey.origin)
    scale = variance_scale(fit.sum_squares, solved.dof, problem)
    covariances = solved.covariances() * scale
    finite(at, covariances)
    at[survey.unused] = given[survey.unused]

    extras = fit.x[survey.coordinate_count :]
    result["parameters"] = [
        *at[~survey.fixed].tolist(),
        *np.where(survey.extras.small, extras, extras % 360).tolist(),
    ]
    adjusted, weighted = np.array(result["adjusted"]), survey.of("coordinate")
    adjusted[weighted] += survey.origin[survey.axis[weighted]]
    adjusted[survey.of(*ANGULAR)] %= 360
    result["adjusted"] = adjusted.tolist()
    result["points"] = {
        name: AdjustedPoint(
            at=_nullable(at[p]),
            fixed=bool(survey.fixed[p].all()),
            sigmas=roots(np.diag(covariances[p])),
            covariance=covariances[p].tolist(),
            ellipse=ellipse(covariances[p]) if survey.axes > 1 and not survey.fixed[p, :2].all() else None,
            shift=_nullable(at[p] - given[p]),
        )
        for p, name in enumerate(survey.names)
        if not survey.marks[p]
    }
    whole = ~np.isnan(at).any(axis=1) & ~survey.marks
    result["beacons"] = {survey.names[p]: at[p].tolist() for p in np.flatnonzero(whole)}
    result["kinds"] = survey.kinds.tolist()
    result["variance_factors"] = _by_kind(solved, np.array(result["redundancy"]))
    if problem.relative:
        result["relative"] = _relative(solved, at, scale)
    if problem.derived:
        C, D, values = linear_terms(problem.derived, result)
        for k, entry in enumerate(problem.derived):
            value, row = _line(solved, entry, f"derived.{k}")
            values[k] += value
            D[k] += row
        result["derived"] = propagated(fit, result, problem, C, D, values)
        for k, entry in enumerate(problem.derived):
            if entry.kind and not entry.name:
                where = f"at {entry.at} from " if entry.at else ""
                result["derived"]["names"][k] = f"{entry.kind} {where}{entry.from_} to {entry.to}"
    return result


def _nullable(values: Array) -> list[float | None]:
    return [None if value != value else value for value in values.tolist()]


def _by_kind(solved: Solution, redundancy: Array) -> dict[str, KindFactor]:
    """The sum of v (P v) over the sum of the redundancy numbers (Förstner's estimate, in one step)."""
    fit, factors = solved.fit, {}
    shares = fit.residuals * (fit.system.B.T @ fit.misfit)
    for kind in dict.fromkeys(solved.survey.kinds.tolist()):
        rows = solved.survey.of(kind)
        total = float(redundancy[rows].sum())
        factor = max(float(shares[rows].sum()), 0.0) / total if total > UNCHECKED else None
        factors[kind] = KindFactor(count=int(rows.sum()), redundancy=total, variance_factor=factor)
    return factors


def _relative(solved: Solution, at: Array, scale: float) -> list[RelativePrecision]:
    """For each observed line between points p and q: Cpp + Cqq - Cpq - Cqp."""
    survey = solved.survey
    ends = np.concatenate([[survey.start, survey.end], [survey.start, survey.back]], axis=1)
    pairs = np.unique(np.sort(ends, axis=0), axis=1)
    moves = ~np.asarray(survey.fixed.all(axis=1))
    p, q = pairs[:, (pairs[0] != pairs[1]) & moves[pairs].any(axis=0) & ~survey.marks[pairs].any(axis=0)]
    own = solved.covariances()
    C = scale * (own[p] + own[q] - 2 * solved.covariances(p, q))
    finite(C)
    in_plan = survey.axes > 1
    lengths = _nullable(np.linalg.norm((at[q] - at[p])[:, :2], axis=1))
    return [
        RelativePrecision(
            points=[survey.names[p[k]], survey.names[q[k]]],
            distance=lengths[k] if in_plan else None,
            sigmas=roots(np.diag(C[k])),
            ellipse=ellipse(C[k]) if in_plan and lengths[k] is not None else None,
        )
        for k in range(len(p))
    ]


def _line(solved: Solution, entry: DerivedLine, path: str) -> tuple[float, Array]:
    """The value and the derivatives of a line's quantity, from the equation that would observe it."""
    survey, row = solved.survey, np.zeros(len(solved.fit.x))
    ends = [name for name in (entry.at or entry.from_, entry.to, entry.from_) if name]
    if not (entry.kind or ends):
        return 0.0, row
    if not entry.kind or len(ends) < 3 or len(set(ends)) != 2 + (entry.kind == "angle"):
        raise invalid("a line needs 'kind', and different points 'from' and 'to'; an angle also 'at'", path)
    for name in ends:
        if name not in survey.names:
            raise invalid(f"unknown point {quote(name)}; {choices(name, survey.names)}", path)
    points = np.array([[survey.names.index(name)] for name in ends])
    needed = {"height_difference": [2], "distance": list(range(survey.axes))}
    axes = (needed | {"slope_distance": [0, 1, 2]}).get(entry.kind, [0, 1])
    axes = [0] if (survey.axes, axes) == (1, [2]) else axes
    if max(axes) >= survey.axes or survey.unused[points][..., axes].any():
        raise invalid(f"the network does not give the coordinates for this {entry.kind}", path)
    one = replace(
        survey,
        kinds=np.array([entry.kind]),
        start=points[0],
        end=points[1],
        back=points[2],
        axis=np.array([survey.axes - 1]),
        values=np.zeros(1),
        lift=np.zeros(1),
        face_two=np.zeros(1, dtype=bool),
        extras=no_extras(1),
        reduction=None,
    )
    value, A = one.evaluate(solved.fit.x[: survey.coordinate_count])
    row[: survey.coordinate_count] = dense(A)[0]
    return float(value[0] % 360 if entry.kind in ANGULAR else value[0]), row
