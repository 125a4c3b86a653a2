"""Approximate coordinates for the points that were given none."""

from __future__ import annotations

from collections import defaultdict, deque
from dataclasses import dataclass

import numpy as np

from navfilter.filters.adjustment.arrays import Array, Mask, norm
from navfilter.filters.adjustment.network.embedding import MARGIN, Distances, embed
from navfilter.filters.adjustment.network.survey import ANGULAR, Survey
from navfilter.filters.adjustment.network.traverse import Sights


@dataclass(frozen=True)
class Start:
    """`at` is NaN where a point could not be reached. `alternatives` fit the observations about as well."""

    at: Array
    alternatives: list[Array]


def approximate(survey: Survey) -> Start:
    """Heights by levelling, then the plan by traverse, intersection and resection, then trilateration."""
    at = survey.given.copy()
    if survey.axes != 2:
        at[:, -1] = _levelled(survey, at[:, -1])
    if not np.isnan(at).any():
        return Start(at, [])
    sights = None
    if survey.of(*ANGULAR).any():
        lines = _distances(survey, at, survey.of("distance"), horizontal=True)
        pairs = zip(lines.i.tolist(), lines.j.tolist(), strict=True)
        sights = Sights(survey, dict(zip(pairs, lines.values.tolist(), strict=True)))
        traversed = at.copy()
        traversed[:, :2] = sights.extend(at[:, :2])
        # An angle or two may only hint at a frame; then the distances should choose it.
        if not np.isnan(traversed).any() or (~np.isnan(at[:, 0])).sum() >= 2:
            at = traversed
    candidates = _trilaterated(survey, at)
    if sights:
        for candidate in candidates:
            candidate[:, :2] = sights.extend(candidate[:, :2])
    if len(candidates) == 1 or any(np.isnan(candidate).any() for candidate in candidates):
        return Start(candidates[0], [])
    others = ~survey.of("distance", "coordinate")
    sigmas = np.sqrt(survey.noise.variances[others])
    misfits = [norm(survey.evaluate(survey.parameters(c))[0][others] / sigmas) ** 2 for c in candidates]
    best, *alternatives = (
        c for c, misfit in zip(candidates, misfits, strict=True) if misfit < 4 * min(misfits) + MARGIN
    )
    return Start(best, alternatives)


def _levelled(survey: Survey, heights: Array) -> Array:
    """Carry heights along the height differences; from an arbitrary zero if none is known."""
    heights, rows = heights.copy(), survey.of("height_difference")
    rises = defaultdict(list)
    for p, q, rise in zip(survey.start[rows], survey.end[rows], survey.values[rows], strict=True):
        rises[p].append((q, rise))
        rises[q].append((p, -rise))
    if rises and np.isnan(heights).all():
        heights[min(rises)] = 0
    queue = deque(np.flatnonzero(~np.isnan(heights)))
    while queue:
        p = queue.popleft()
        for q, rise in rises[p]:
            if np.isnan(heights[q]):
                heights[q] = heights[p] + rise
                queue.append(q)
    return heights


def _distances(survey: Survey, at: Array, rows: Mask, horizontal: bool) -> Distances:
    i, j, d = survey.start[rows], survey.end[rows], survey.values[rows]
    if horizontal and survey.axes == 3:
        d = np.sqrt(np.maximum(d**2 - np.nan_to_num(at[i, 2] - at[j, 2]) ** 2, (1e-3 * d) ** 2))
    return Distances(i, j, d, None if survey.noise.assumed else np.sqrt(survey.noise.variances[rows]))


def _trilaterated(survey: Survey, at: Array) -> list[Array]:
    """Every way in which the distances place the points that are still missing."""
    missing = np.isnan(at.sum(axis=1))
    rows = survey.of("distance") & (missing[survey.start] | missing[survey.end])
    if not rows.any():
        return [at]
    points, ends = np.unique([survey.start[rows], survey.end[rows]], return_inverse=True)
    horizontal = survey.axes == 3 and not np.isnan(at[points, 2]).any()
    axes = 2 if horizontal else survey.axes
    lines = _distances(survey, at, rows, horizontal)
    i, j = ends.reshape(2, -1)
    anchors = at[points, :axes]
    candidates = []
    for found in embed(Distances(i, j, lines.values, lines.sigmas), anchors, survey.fixed[points, :axes]):
        candidate = at.copy()
        candidate[points, :axes] = np.where(np.isnan(anchors), found, anchors)
        candidates.append(candidate)
    placed = np.flatnonzero(~missing)
    if len(placed) < 2 and survey.of(*ANGULAR).any():
        pivot = at[placed[0], :2] if len(placed) else np.zeros(2)
        return [_oriented(survey, c, pivot, hand) for c in candidates for hand in (1, -1)]
    return candidates


def _oriented(survey: Survey, at: Array, pivot: Array, hand: int) -> Array:
    """A shape from distances, mirrored if `hand` is -1, and turned about `pivot` to suit the bearings."""
    z = (at[:, 1] - pivot[1]) + 1j * hand * (at[:, 0] - pivot[0])
    rows = survey.of("bearing")
    turn = np.nansum(
        np.exp(1j * np.radians(survey.values[rows])) * np.conj(z[survey.end] - z[survey.start])[rows]
    )
    z = z * np.exp(1j * np.angle(turn))
    return np.column_stack([z.imag + pivot[0], z.real + pivot[1], at[:, 2:]])


def conventional(at: Array) -> Array:
    """The first point at the origin, the next along the first axis, and so on, each on the positive side.

    A point too near to the line or plane so far is passed over.
    """
    at = at - at[0]
    rest, basis = at, []
    for _ in range(at.shape[1]):
        lengths = np.linalg.norm(rest, axis=1)
        if lengths.max() <= 1e-9 * np.abs(at).max():
            break
        p = np.argmax(lengths > 0.1 * lengths.max())
        basis.append(rest[p] / lengths[p])
        rest = rest - np.outer(rest @ basis[-1], basis[-1])
    turned = at @ np.reshape(basis, (len(basis), at.shape[1])).T
    return np.pad(turned, ((0, 0), (0, at.shape[1] - len(basis))))
