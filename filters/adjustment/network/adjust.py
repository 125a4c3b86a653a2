"""A network problem from end to end: choose the datum, adjust, and say what is doubtful."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from navfilter.filters.adjustment.arrays import listing
from navfilter.filters.adjustment.network import datum, warnings
from navfilter.filters.adjustment.network.build import build
from navfilter.filters.adjustment.network.extras import with_extras
from navfilter.filters.adjustment.network.faces import GROSS, search_faces
from navfilter.filters.adjustment.network.result import described
from navfilter.filters.adjustment.network.saved import continued, saved
from navfilter.filters.adjustment.network.schema import SLOPE, NetworkProblem
from navfilter.filters.adjustment.network.solution import Solution, solution
from navfilter.filters.adjustment.network.survey import Survey
from navfilter.filters.adjustment.network.weights import with_defaults
from navfilter.filters.adjustment.results import Adjustment
from navfilter.filters.errors import FilterError


def network(problem: NetworkProblem, advice: str = "give a rough 'at'") -> Adjustment:
    """Adjust a network. `advice` tells the user how to choose between two solutions."""
    count = len(problem.observations)
    problem = continued(with_defaults(problem))
    solved, used, free, remarks = _on_datum(problem, count)
    if solved.alternatives and not free:
        raise FilterError("ambiguous", f"{warnings.two_places(solved)}; {advice}, or add an observation")
    result = described(solved, used)
    held = _held(used) or "fixed"
    result["datum"] = "free" if solved.defect or (free and used.datum != "inner") else held
    result["datum_defect"] = solved.defect
    result["warnings"] += remarks + warnings.about(solved, used, result, free)
    if problem.save:
        result["solution"] = saved(problem, solved.survey.axes, {} if solved.flat else result["beacons"])
    return result


def _held(problem: NetworkProblem) -> str | None:
    points = problem.points.values()
    if any(p.fixed for p in points):
        return "fixed"
    return "weighted" if problem.control or any(p.weighted for p in points) else None


def _on_datum(problem: NetworkProblem, count: int) -> tuple[Solution, NetworkProblem, bool, list[str]]:
    """The solution, the problem as it was solved, whether inner constraints were allowed, and warnings.

    A free datum must not bend the network. So its control is released, unless the control holds no more
    coordinates than the datum needs.
    """
    free = problem.datum in ("free", "inner") or not (problem.datum or _held(problem))
    if problem.datum != "free" or not _held(problem):
        return _in_faces(problem, free, count), problem, free, []
    held = build(problem)
    grouped = {name for group in problem.control_groups for name in group.points}
    control = [
        name
        for name, p in problem.points.items()
        if p.weighted or name in grouped or (p.fixed and (p.fixed != ["u"] or held.axes == 1))
    ]
    rough = {"fixed": False, "sigma": None, "covariance": None}
    points = problem.points | {name: problem.points[name].model_copy(update=rough) for name in control}
    released = problem.model_copy(update={"points": points, "control": None})
    try:
        solved = _in_faces(released, True, count)
    except FilterError as error:
        if error.code != "rank_defect":
            raise
        reason = "The datum cannot be free, because the observations alone do not fix the network's shape."
        kept = problem.model_copy(update={"datum": "inner"})
        return _in_faces(kept, True, count), kept, True, [f"{reason} The control was held."]
    survey, constrained = solved.survey, held.fixed.copy()
    weighted = held.of("coordinate")
    constrained[held.start[weighted], held.axis[weighted]] = True
    columns = survey.columns[constrained & ~survey.fixed]
    G = datum.motions(survey, solved.fit.x)[0] @ datum.defect_motions(
        survey, solved.fit.x, solved.fit.system.A
    )
    if len(columns) <= G.shape[1] and np.linalg.matrix_rank(G[columns], 1e-9) == len(columns):
        return _in_faces(problem, True, count), problem, True, []
    return solved, released, True, [f"The datum is free, so these points were not held: {listing(control)}."]


def _in_faces(problem: NetworkProblem, free: bool, count: int) -> Solution:
    """If the readings do not fit as they stand, they may with some directions in face two."""
    survey = build(problem)
    if free and survey.axes == 3 and survey.of(*SLOPE).all() and not survey.fixed.any():
        return _spatial_or_flat(survey, problem, count)

    def attempt(survey: Survey) -> Solution | FilterError:
        try:
            return solution(survey, free, problem, count)
        except FilterError as error:
            if error.code not in ("rank_defect", "no_convergence"):
                raise
            return error

    def fits(solved: Solution | FilterError) -> bool:
        rows = survey.of("direction")
        return isinstance(solved, Solution) and not (abs(solved.fit.residuals[rows]) > GROSS).any()

    solved = attempt(survey)
    if survey.of("direction").any() and not fits(solved):
        two = search_faces(survey)
        if two is not None and (two != survey.face_two).any():
            turned = attempt(with_extras(replace(survey, face_two=two), problem))
            solved = turned if fits(turned) else solved
    if isinstance(solved, FilterError):
        raise solved
    return solved


def _spatial_or_flat(survey: Survey, options: NetworkProblem, count: int) -> Solution:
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
        flat = replace(solution(level, True, options, count), flat=True)
        if not survey.noise.assumed and flat.fit.sum_squares > special.chdtri(flat.dof or 1, 1e-6):
            raise
        return flat
    if not unknown.any() and not warnings.weak(spatial, spatial.covariances()).any():
        return spatial
    try:
        flat = replace(solution(level, True, options, count), flat=True)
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
