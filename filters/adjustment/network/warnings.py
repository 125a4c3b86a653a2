"""What a user should know about an adjusted network."""

from __future__ import annotations

import numpy as np

from navfilter.filters.adjustment.arrays import Array, Mask, listing
from navfilter.filters.adjustment.network.faces import repeats, told
from navfilter.filters.adjustment.network.schema import DISTANCES, NetworkProblem
from navfilter.filters.adjustment.network.solution import Solution, conventional_axes
from navfilter.filters.adjustment.network.survey import Survey
from navfilter.filters.adjustment.results import Adjustment

WEAK = 0.05  # a point is weak if its sigma is over this share of the network's typical line
GRID_SIZED = 1e5  # coordinates this large are likely to be on a map grid


def weak(solved: Solution, covariances: Array) -> Mask:
    """The points whose sigma is large beside the lines of the network."""
    survey, at = solved.survey, solved.started
    lines = ~survey.of("coordinate") & ~survey.marks[survey.end]
    lengths = np.linalg.norm(at[survey.end] - at[survey.start], axis=1)[lines]
    typical = np.median(lengths) if len(lengths) else np.inf
    return np.asarray(np.trace(covariances, axis1=1, axis2=2) > (WEAK * typical) ** 2)


def two_places(solved: Solution) -> str:
    """Which points have a second position that fits as well, and where."""
    survey, alternative = solved.survey, solved.alternatives[0]
    moves = [np.linalg.norm(other - solved.started, axis=1) for other in solved.alternatives]
    moved = np.any([move > 0.2 * move.max() for move in moves], axis=0)
    message = f"more than one position fits {_names(survey, moved)}"
    if conventional_axes(survey):
        return message
    p = int(np.argmax(moves[0]))
    here, there = (
        ", ".join(f"{c:z.2f}" for c in at[p] + survey.origin) for at in (solved.started, alternative)
    )
    example = f"{survey.names[p]} may be at ({here}) or at ({there})"
    return example if moved.sum() == 1 else f"{message}: {example}"


def about(solved: Solution, problem: NetworkProblem, result: Adjustment, free: bool) -> list[str]:
    """Every warning about the geometry, the datum, the faces and the reductions."""
    survey, found = solved.survey, []
    if free and survey.axes > 1 and conventional_axes(survey):
        found.append(
            f"Distances give only the shape. The frame has {survey.names[0]} at the origin, the next point "
            "to its east and the next to the north, so it may be a mirror image of the site."
        )
    if solved.flat:
        found.append(
            "The distances fit points in one plane, and cannot give their heights, which were held "
            "(at 0, unless given). Measure the heights, and give each point its 'height'."
        )
    if solved.alternatives:
        found.append(f"The shape is ambiguous: {two_places(solved)}. Measure more pairs.")
    covariances = np.zeros((*survey.given.shape, survey.axes))
    covariances[~survey.marks] = [point["covariance"] for point in result["points"].values()]
    if survey.axes > 1 and solved.dof and (points := weak(solved, covariances)).any():
        names = _names(survey, points)
        found.append(f"The geometry is weak at {names}: the sigmas there are large, and only a rough guide.")
    if free and not problem.datum and not conventional_axes(survey):
        found.append("No point is fixed or weighted, so the datum is free.")
    if survey.marks.any():
        found.append(f"These are azimuth marks, and get no coordinates: {_names(survey, survey.marks)}.")
    for axis, what in ((0, "position"), (2, "height")) if survey.axes == 3 else ():
        if (points := survey.unused[:, axis] & ~survey.marks).any():
            found.append(
                f"No observation gives the {what} of {_names(survey, points)}, so it is not adjusted."
            )
    return found + _faces(survey, problem) + _reductions(survey, problem, result)


def _names(survey: Survey, points: Mask) -> str:
    return listing([survey.names[p] for p in np.flatnonzero(points)])


def _faces(survey: Survey, problem: NetworkProblem) -> list[str]:
    """Face two where only the geometry shows it, and pairs of faces whose order nothing checks."""
    faces, found = told(survey, problem), []
    unexpected, unchecked = survey.face_two & (faces != 2), np.zeros(len(survey.names), dtype=bool)
    if not unexpected.any():
        return []
    lines = np.unique([[*survey.start, *survey.end], [*survey.end, *survey.start]], axis=1)
    lone = (np.bincount(lines[0], minlength=len(unchecked)) == 1) & ~survey.fixed[:, 0]
    for rows in repeats(survey):
        if unexpected[rows].any() and not survey.face_two[rows].all():
            unexpected[rows], target = False, survey.end[rows[0]]
            unchecked[target] |= lone[target] and not faces[rows].any()
    if named := [f"{survey.labels[k]} (observations.{survey.places[k]})" for k in np.flatnonzero(unexpected)]:
        found.append(f"Taken as read in face two, 180 degrees from the rest of the set: {listing(named)}.")
    if unchecked.any():
        found.append(
            f"The first direction to {_names(survey, unchecked)} was taken as face one, and nothing checks "
            "that. Give each its 'face', or its zenith angle."
        )
    return found


def _reductions(survey: Survey, problem: NetworkProblem, result: Adjustment) -> list[str]:
    if survey.axes == 1 or not survey.of(*DISTANCES, "vector").any():
        return []
    if problem.frame and problem.height is None and np.isnan(survey.given[:, 2:]).all():
        return ["No height is known, so distances were reduced as at 0; each 6 m is 1 ppm. Give 'height'."]
    too_large = result["test"] and (result["variance_factor"] or 0) > result["test"]["upper"]
    if not problem.frame and too_large and np.abs(survey.origin[:2]).min() > GRID_SIZED:
        return ["If the coordinates are on a map grid and the distances are from the ground, give 'frame'."]
    return []
