"""Approximate coordinates for the points that were given none."""

from __future__ import annotations

from collections import defaultdict, deque
from dataclasses import dataclass

import numpy as np

from navfilter.filters.adjustment.arrays import Array, Mask, norm
from navfilter.filters.adjustment.network.embedding import MARGIN, Distances, embed
from navfilter.filters.adjustment.network.schema import ANGULAR, DISTANCES, SLOPE
from navfilter.filters.adjustment.network.survey import Survey
from navfilter.filters.adjustment.network.traverse import Sights


@dataclass(frozen=True)
class Start:
    """`at` is NaN where a point could not be reached. `alternatives` fit the observations about as well."""

    at: Array
    alternatives: list[Array]


def approximate(survey: Survey) -> Start:
    """Heights by levelling, then the plan by traverse, intersection and resection, then trilateration."""
    at = survey.given.copy()

    def complete(at: Array) -> bool:
        return not (np.isnan(at) & ~survey.unused).any()

    def filled(at: Array) -> Array:
        return np.where(survey.unused, np.nan_to_num(survey.given), at)

    at[survey.marks] = np.nan
    _level(survey, at)
    if complete(at):
        return Start(filled(at), [])
    sights = None
    if survey.axes > 1 and survey.of(*ANGULAR, "vector").any():
        lines = _distances(survey, at, horizontal=True)
        pairs = zip(lines.i.tolist(), lines.j.tolist(), strict=True)
        bearings = {line: z / abs(z) for line, z in _vectors(survey).items()}
        sights = Sights(survey, dict(zip(pairs, lines.values.tolist(), strict=True)), bearings)
        traversed = at.copy()
        traversed[:, :2] = sights.extend(at[:, :2])
        _level(survey, traversed)
        # An angle or two may only hint at a frame; then the distances should choose it.
        if complete(traversed) or (~np.isnan(at[:, 0])).sum() >= 2:
            at = traversed
    candidates = _trilaterated(survey, at)
    for candidate in candidates:
        if sights:
            candidate[:, :2] = sights.extend(candidate[:, :2])
        _level(survey, candidate)
    candidates = list(map(filled, candidates))
    if len(candidates) == 1 or not all(map(complete, candidates)):
        return Start(candidates[0], [])
    others = ~survey.of(*DISTANCES, "coordinate")
    sigmas = np.sqrt(survey.noise.variances[others])
    misfits = [norm(survey.evaluate(survey.parameters(c))[0][others] / sigmas) ** 2 for c in candidates]
    best, *alternatives = (
        c for c, misfit in zip(candidates, misfits, strict=True) if misfit < 4 * min(misfits) + MARGIN
    )
    return Start(best, alternatives)


def _zeniths(survey: Survey) -> Array:
    """For each row, a zenith angle in radians that was read along its line, either way; or NaN."""
    rows = survey.of("zenith")
    lines = list(zip(survey.start.tolist(), survey.end.tolist(), strict=True))
    read = {lines[k]: np.radians(survey.face_one[k]) for k in np.flatnonzero(rows)}
    read = {(q, p): np.pi - z for (p, q), z in read.items()} | read
    return np.where(rows, np.radians(survey.face_one), [read.get(line, np.nan) for line in lines])


def _vectors(survey: Survey) -> dict[tuple[int, int], complex]:
    """n + i e of each vector that is not vertical."""
    rows = np.flatnonzero(survey.of("vector") & (survey.axis == 0)).tolist()
    found = {(int(survey.start[k]), int(survey.end[k])): complex(*survey.values[[k + 1, k]]) for k in rows}
    return {line: z for line, z in found.items() if z}


def _level(survey: Survey, at: Array) -> None:
    """Carry heights along height differences, vectors and zenith angles; from 0 if none is known."""
    heights = at[:, -1]
    if survey.axes == 2 or not np.isnan(heights).any():
        return
    rise = np.where(
        survey.of("height_difference", "vector") & (survey.axis == survey.axes - 1), survey.values, np.nan
    )
    if survey.of("zenith").any():
        z, plan = _zeniths(survey), np.linalg.norm((at[survey.end] - at[survey.start])[:, :2], axis=1)
        rise = np.select(
            [survey.of(*SLOPE), survey.of("horizontal_distance"), survey.of("zenith")],
            [survey.values * np.cos(z), survey.values / np.tan(z), plan / np.tan(z)],
            rise,
        )
    rows, rises = ~np.isnan(rise), defaultdict(list)
    for p, q, step in zip(survey.start[rows], survey.end[rows], (rise - survey.lift)[rows], strict=True):
        rises[p].append((q, step))
        rises[q].append((p, -step))
    if rises and np.isnan(heights[~survey.unused[:, -1]]).all():
        heights[min(rises)] = 0
    queue = deque(np.flatnonzero(~np.isnan(heights)))
    while queue:
        p = queue.popleft()
        for q, step in rises[p]:
            if np.isnan(heights[q]):
                heights[q] = heights[p] + step
                queue.append(q)


def _distances(survey: Survey, at: Array, horizontal: bool, among: Mask | bool = True) -> Distances:
    """The lengths of the rows `among`: in space, or reduced to the horizontal as far as is known."""
    d, slope = survey.values.copy(), survey.of(*SLOPE)
    rows = slope
    if horizontal:
        if survey.axes == 3:
            rise = np.nan_to_num(at[survey.end, 2] - at[survey.start, 2] + survey.lift)
            d[slope] = np.sqrt(np.maximum(d**2 - rise**2, (1e-3 * d) ** 2))[slope]
        if survey.of("zenith").any():
            reduced = survey.values * np.sin(_zeniths(survey))
            d = np.where(slope & (reduced > 0), reduced, d)
        east = np.flatnonzero(survey.of("vector") & (survey.axis == 0))
        d[east] = np.hypot(d[east], d[east + 1])
        rows = survey.of(*DISTANCES)
        rows[east] = d[east] > 0
    rows = rows & among
    sigmas = None if survey.noise.assumed else np.sqrt(survey.noise.variances[rows])
    return Distances(survey.start[rows], survey.end[rows], d[rows], sigmas)


def _trilaterated(survey: Survey, at: Array) -> list[Array]:
    """Every way in which the distances place the points that are still missing."""
    missing = np.asarray((np.isnan(at) & ~survey.unused).any(axis=1))
    among = missing[survey.start] | missing[survey.end]
    spatial = among & survey.of(*SLOPE) & np.isnan(at[survey.start, -1] + at[survey.end, -1])
    horizontal = survey.axes == 2 or (survey.axes == 3 and not spatial.any())
    lines = _distances(survey, at, horizontal, among)
    if not len(lines.values):
        return [at]
    points, ends = np.unique([lines.i, lines.j], return_inverse=True)
    axes = 2 if horizontal else survey.axes
    i, j = ends.reshape(2, -1)
    anchors = at[points, :axes]
    if not np.isnan(anchors).any():
        return [at]
    candidates = []
    for found in embed(Distances(i, j, lines.values, lines.sigmas), anchors, survey.fixed[points, :axes]):
        candidate = at.copy()
        candidate[points, :axes] = np.where(np.isnan(anchors), found, anchors)
        candidates.append(candidate)
    placed = np.flatnonzero(~missing & ~np.isnan(at[:, 0]))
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
