"""A network problem from end to end: choose the datum, adjust, and say what is doubtful."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from navfilter.filters.adjustment import schema
from navfilter.filters.adjustment.arrays import Array, Mask, finite, listing
from navfilter.filters.adjustment.network.saved import continued, saved
from navfilter.filters.adjustment.network.solution import Solution, conventional_axes, solution
from navfilter.filters.adjustment.network.survey import ANGULAR, Survey, build
from navfilter.filters.adjustment.quality import assess, ellipse, roots, variance_scale
from navfilter.filters.adjustment.results import AdjustedPoint, Adjustment
from navfilter.filters.errors import FilterError

WEAK = 0.05  # a point is weak if its sigma is over this share of the network's typical line


def network(problem: schema.NetworkProblem, advice: str = "give a rough 'at'") -> Adjustment:
    """`advice` tells the user how to choose between two solutions."""
    count = len(problem.observations)
    problem = continued(problem)
    survey, points = build(problem), problem.points.values()
    held = (
        "fixed" if any(p.fixed for p in points) else "weighted" if any(p.weighted for p in points) else None
    )
    free = problem.datum == "free" or not (problem.datum or held)
    if free and survey.axes == 3 and survey.of("distance").all() and not survey.fixed.any():
        solved = _spatial_or_flat(survey, problem, count)
    else:
        solved = solution(survey, free, problem, count)
    flat = solved.survey is not survey
    if solved.alternatives and not free:
        raise FilterError("ambiguous", f"{_two_places(solved)}; {advice}, or add an observation")

    fit, survey = solved.fit, solved.survey
    result = assess(problem.type, fit, survey.parameter_names, survey.labels, problem, defect=solved.defect)
    at = survey.coordinates(fit.x) + survey.origin
    for p, point in enumerate(points):  # exactly as given, whatever the origin rounded
        at[p] = point.at if point.fixed else at[p]
        at[p, -1] = at[p, -1] if point.height is None else point.height
    covariances = solved.covariances() * variance_scale(fit.sum_squares, solved.dof, problem)
    finite(at, covariances)
    result["parameters"] = [*at[~survey.fixed].tolist(), *(fit.x[survey.coordinate_count :] % 360).tolist()]
    adjusted, weighted, angular = np.array(result["adjusted"]), survey.of("coordinate"), survey.of(*ANGULAR)
    adjusted[weighted] += survey.origin[survey.extra[weighted]]
    adjusted[angular] %= 360
    result["adjusted"] = adjusted.tolist()
    result["datum"], result["datum_defect"] = "free" if free else held or "fixed", solved.defect
    result["points"] = {
        name: AdjustedPoint(
            at=at[p].tolist(),
            fixed=bool(survey.fixed[p].all()),
            sigmas=roots(np.diag(covariances[p])),
            covariance=covariances[p].tolist(),
            ellipse=ellipse(covariances[p]) if survey.axes > 1 and not survey.fixed[p].all() else None,
        )
        for p, name in enumerate(survey.names)
    }
    result["beacons"] = dict(zip(survey.names, at.tolist(), strict=True))
    result["warnings"] += _warnings(solved, covariances, free, flat)
    if free and not problem.datum and not conventional_axes(survey):
        result["warnings"].append("No point is fixed or weighted, so the datum is free.")
    if problem.save:
        result["solution"] = saved(problem, survey.axes, {} if flat else result["beacons"])
    return result


def _spatial_or_flat(survey: Survey, options: schema.Options, count: int) -> Solution:
    """Distances between points in nearly one plane hardly depend on their heights.

    Solving for those heights would turn centimetres of noise into metres, or not converge. So the heights
    are held, as given or at 0, unless freeing them improves the fit significantly.
    """
    unknown = np.isnan(survey.given[:, 2])
    if unknown.any() and not unknown.all():
        return solution(survey, True, options, count)
    given, fixed = survey.given.copy(), survey.fixed.copy()
    given[unknown, 2], fixed[:, 2] = 0, True
    level = replace(survey, given=given, fixed=fixed)
    try:
        spatial = solution(survey, True, options, count)
    except FilterError as error:
        if error.code not in ("rank_defect", "no_convergence"):
            raise
        flat = solution(level, True, options, count)
        if not survey.noise.assumed and flat.fit.sum_squares > special.chdtri(flat.dof or 1, 1e-6):
            raise
        return flat
    if not unknown.any() and not _weak(survey, spatial.started, spatial.covariances()).any():
        return spatial
    try:
        flat = solution(level, True, options, count)
    except FilterError:
        return spatial
    # Noise alone gains about twice as much as there are heights: it may pick the best of many bendings.
    heights, gain = 2 * max(len(given) - 3, 1), flat.fit.sum_squares - spatial.fit.sum_squares
    if not survey.noise.assumed:
        chance = special.chdtri(heights, 0.001) * max(1.0, spatial.fit.sum_squares / (spatial.dof or 1))
    elif spatial.dof:
        chance = heights * special.fdtri(heights, spatial.dof, 0.95) * spatial.fit.sum_squares / spatial.dof
    else:
        chance = 0.0
    return flat if gain <= chance + 1e-12 else spatial


def _weak(survey: Survey, at: Array, covariances: Array) -> Mask:
    lengths = np.linalg.norm(at[survey.end] - at[survey.start], axis=1)[~survey.of("coordinate")]
    return np.asarray(np.trace(covariances, axis1=1, axis2=2) > (WEAK * np.median(lengths)) ** 2)


def _two_places(solved: Solution) -> str:
    survey, alternative = solved.survey, solved.alternatives[0]
    moves = [np.linalg.norm(other - solved.started, axis=1) for other in solved.alternatives]
    moved = np.any([move > 0.2 * move.max() for move in moves], axis=0)
    message = f"more than one position fits {listing([survey.names[p] for p in np.flatnonzero(moved)])}"
    if conventional_axes(survey):
        return message
    p = int(np.argmax(moves[0]))
    here, there = (
        ", ".join(f"{c:z.2f}" for c in at[p] + survey.origin) for at in (solved.started, alternative)
    )
    example = f"{survey.names[p]} may be at ({here}) or at ({there})"
    return example if moved.sum() == 1 else f"{message}: {example}"


def _warnings(solved: Solution, covariances: Array, free: bool, flat: bool) -> list[str]:
    survey, warnings = solved.survey, []
    if free and survey.axes > 1 and conventional_axes(survey):
        warnings.append(
            f"Distances give only the shape. The frame has {survey.names[0]} at the origin, the next point "
            "to its east and the next to the north, so it may be a mirror image of the site."
        )
    if flat:
        warnings.append(
            "The distances fit points in one plane, and cannot give their heights, which were held "
            "(at 0, unless given). Measure the heights, and give each point its 'height'."
        )
    if solved.alternatives:
        warnings.append(f"The shape is ambiguous: {_two_places(solved)}. Measure more pairs.")
    if survey.axes > 1 and (weak := _weak(survey, solved.started, covariances)).any() and solved.dof:
        names = listing([survey.names[p] for p in np.flatnonzero(weak)])
        warnings.append(
            f"The geometry is weak at {names}: the sigmas there are large, and only a rough guide."
        )
    return warnings
