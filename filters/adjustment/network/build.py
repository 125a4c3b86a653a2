"""From a network problem to its arrays."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np
from scipy import sparse

from navfilter.filters.adjustment.arrays import Array, Mask, invalid, too_large, vector
from navfilter.filters.adjustment.fields import MAX_OBSERVATIONS, MAX_POINTS
from navfilter.filters.adjustment.network import weights
from navfilter.filters.adjustment.network.extras import with_extras
from navfilter.filters.adjustment.network.faces import stated_faces
from navfilter.filters.adjustment.network.schema import (
    ANGULAR,
    SLOPE,
    VERTICAL,
    NetworkObservation,
    NetworkProblem,
)
from navfilter.filters.adjustment.network.survey import Extras, Survey, axis_names

_FEWEST_AXES = dict.fromkeys((*ANGULAR, "horizontal_distance", "slope_distance", "zenith"), 2)


def build(problem: NetworkProblem) -> Survey:
    """Check a network problem, and turn it into arrays."""
    observations = problem.observations
    named = (name for o in observations for name in (o.at, o.from_, o.to) if name is not None)
    names = list(dict.fromkeys([*problem.points, *named]))
    if len(names) > MAX_POINTS:
        raise too_large(f"a network has at most {MAX_POINTS:,} points; got {len(names):,}", "points")
    index, axes = {name: p for p, name in enumerate(names)}, _axes(problem)
    given, fixed = _given(problem, len(names), axes)
    origin = np.array([np.round(np.median(c[~np.isnan(c)])) if (c == c).any() else 0.0 for c in given.T])
    given -= origin

    letters = axis_names(axes)
    sets: dict[tuple[str, str | None], int] = {}
    table: list[tuple[str, int, int, int, int, int, int, float, float]] = []
    labels = []
    for k, o in enumerate(observations):
        _check_axes(o, k, axes)
        ends, lift = (index[o.at or o.from_], index[o.to], index[o.from_]), (o.ht or 0.0) - (o.hi or 0.0)
        label = f"{o.kind} {f'at {o.at} from ' if o.at else ''}{o.from_} to {o.to}"
        if isinstance(o.value, list):
            table += [(o.kind, *ends, axis, -1, k, value, lift) for axis, value in enumerate(o.value)]
            labels += [f"{label}.{letter}" for letter in letters]
        else:
            group = sets.setdefault((o.from_, o.set), len(sets)) if o.kind == "direction" else -1
            table.append((o.kind, *ends, axes - 1, group, k, o.value, lift))
            labels.append(label)
    if len(table) > MAX_OBSERVATIONS:
        message = f"a network has at most {MAX_OBSERVATIONS:,} observations, and a vector counts as {axes}"
        raise too_large(message, "observations")
    weighted, noise = weights.noise(problem, ~np.isnan(given) & ~fixed)
    table += [("coordinate", p, p, p, axis, -1, -1, given[p, axis], 0.0) for p, axis in weighted]
    labels += [f"coordinate {names[p]}.{letters[axis]}" for p, axis in weighted]
    kinds, start, end, back, axis, groups, places, values, lifts = map(np.array, zip(*table, strict=True))

    in_datum = ~np.isnan(given)
    in_datum[[p for p, point in enumerate(problem.points.values()) if not point.datum]] = False
    marks = _marks(problem, index)
    survey = Survey(
        names=names,
        origin=origin,
        given=given,
        fixed=fixed,
        unused=np.zeros_like(fixed),
        in_datum=in_datum,
        marks=marks,
        kinds=kinds,
        start=start,
        end=end,
        back=back,
        axis=axis,
        sets=groups,
        places=places,
        values=values,
        lift=lifts,
        face_two=np.zeros(len(table), dtype=bool),
        noise=noise,
        labels=labels,
        extras=no_extras(len(table)),
    )
    unused = _unused(survey)
    survey = replace(survey, fixed=fixed | unused, unused=unused, face_two=stated_faces(survey, problem))
    return with_extras(survey, problem)


def no_extras(rows: int) -> Extras:
    """For rows that depend on coordinates alone."""
    return Extras([], sparse.csr_array((rows, 0)), np.zeros(0), np.zeros(0, dtype=bool), np.full(rows, -1))


def _check_axes(o: NetworkObservation, k: int, axes: int) -> None:
    if axes < _FEWEST_AXES.get(o.kind, 1) or (axes == 2 and o.kind == "height_difference"):
        advice = "give the points three coordinates" if axes == 2 else "give the points east and north"
        raise invalid(f"a network of {axes} axes has no {o.kind}; {advice}", f"observations.{k}.kind")
    if isinstance(o.value, list) and len(o.value) != axes:
        message = f"has {len(o.value)} components, and the network {axes} axes; give a point its height"
        raise invalid(message, f"observations.{k}.value")


def _axes(problem: NetworkProblem) -> int:
    """As stated, or as the coordinates have, or the fewest that the observations need."""
    points, kinds = problem.points.values(), {o.kind for o in problem.observations}
    sizes, heights = [len(p.at) for p in points if p.at], any(p.height is not None for p in points)
    if problem.axes:
        return problem.axes
    if sizes and kinds & {*VERTICAL, "slope_distance"}:
        return 3 if heights and max(sizes) == 2 else max(sizes)
    if sizes:
        return sizes[0]
    if kinds <= {"height_difference", "zenith"}:
        return 1
    vectors = {len(o.value) for o in problem.observations if isinstance(o.value, list)}
    return 3 if heights or 3 in vectors or kinds & {"height_difference", "zenith", "slope_distance"} else 2


def _given(problem: NetworkProblem, count: int, axes: int) -> tuple[Array, Mask]:
    given, fixed = np.full((count, axes), np.nan), np.zeros((count, axes), dtype=bool)
    for p, (name, point) in enumerate(problem.points.items()):
        if point.at:
            at = [np.nan if c is None else c for c in point.at] + [np.nan] * ((len(point.at), axes) == (2, 3))
            given[p] = vector(at, axes, f"points.{name}.at")
            fixed[p] = ~np.isnan(given[p]) & (point.fixed is True)
        for letter in point.fixed if isinstance(point.fixed, list) else ():
            if (axis := axis_names(axes).find(letter)) < 0 or np.isnan(given[p, axis]):
                raise invalid(f"the point has no coordinate {letter!r} to hold", f"points.{name}.fixed")
            fixed[p, axis] = True
        if point.height is not None:
            if axes == 2:
                raise invalid("a network of 2 axes has no heights", f"points.{name}.height")
            if not np.isnan(given[p, -1]) and given[p, -1] != point.height:
                raise invalid("differs from the height in 'at'", f"points.{name}.height")
            given[p, -1], fixed[p, -1] = point.height, True
    return given, fixed


def _marks(problem: NetworkProblem, index: dict[str, int]) -> Mask:
    """Points that only pass an orientation on: one station sights them, by angles alone, more than once."""
    placed = {name for name, point in problem.points.items() if point.fixed or point.weighted}
    placed.update(name for group in problem.control_groups for name in group.points)
    marks = np.zeros(len(index), dtype=bool)
    occupied = {o.at or o.from_ for o in problem.observations if o.kind != "bearing"}
    if not index.keys() - placed - occupied:  # usual in a large network, and much quicker than the search
        return marks
    stations: dict[str, set[str | None]] = defaultdict(set)  # None stands for any other use
    uses: dict[str, set[object]] = defaultdict(set)
    for k, o in enumerate(problem.observations):
        station = o.at or o.from_
        for name in (o.to, o.from_) if o.at else (o.to,):
            stations[name].add(station if o.kind in ANGULAR else None)
            uses[name].add(k if o.at else (o.kind, o.set))
        stations[station].add(o.to if o.kind == "bearing" else None)
        if o.kind == "bearing":
            uses[station].add((o.kind, None))
    for name, seen in stations.items():
        marks[index[name]] = (
            len(seen) == 1 and None not in seen and len(uses[name]) > 1 and name not in placed
        )
    return marks


def _unused(survey: Survey) -> Mask:
    """Such as the height of a point that was only sighted in plan, or the position of a bench mark."""
    used = np.zeros_like(survey.fixed)
    weighted = survey.of("coordinate")
    for points in (survey.start, survey.end, survey.back):
        used[points[~survey.of("height_difference") & ~weighted], : min(survey.axes, 2)] = True
        used[points[survey.of(*SLOPE, *VERTICAL)], -1] = True
    observed = used.any(axis=1, keepdims=True)
    used[survey.start[weighted], survey.axis[weighted]] = True
    return np.asarray(observed & ~used & ~survey.fixed | survey.marks[:, None])
