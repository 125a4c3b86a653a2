"""The precision of a network's observations and of its weighted points."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from scipy import sparse

from navfilter.filters.adjustment.arrays import Array, Mask, invalid, vector
from navfilter.filters.adjustment.network.schema import (
    ANGULAR,
    DISTANCES,
    Kind,
    NetworkObservation,
    NetworkProblem,
)
from navfilter.filters.adjustment.network.survey import Survey
from navfilter.filters.adjustment.noise import Noise, correlated, independent, joined, symmetric
from navfilter.filters.errors import choices, quote

# The kind whose default sigma serves for another that has none.
_AKIN: dict[Kind, Kind] = {
    "slope_distance": "distance",
    "horizontal_distance": "distance",
    "zenith": "direction",
}


def with_defaults(problem: NetworkProblem) -> NetworkProblem:
    """The problem with its `sigmas`, `ppm` and `centring` written into the observations that lack them."""
    if not (problem.sigmas or problem.ppm or problem.centring):
        return problem
    if problem.covariance is not None:
        raise invalid("give sigmas or a covariance, not both", "covariance")

    def completed(o: NetworkObservation) -> NetworkObservation:
        defaults = {
            "sigma": None if o.covariance else _default(problem.sigmas, o.kind),
            "ppm": problem.ppm if o.kind in DISTANCES else None,
            "centring": problem.centring,
        }
        missing = {key: value for key, value in defaults.items() if value and getattr(o, key) is None}
        return o.model_copy(update=missing) if missing else o

    observations = list(map(completed, problem.observations))
    return problem.model_copy(
        update={"observations": observations, "sigmas": {}, "ppm": None, "centring": None}
    )


def _default(sigmas: Mapping[Kind, float], kind: Kind) -> float | None:
    return sigmas.get(kind) or sigmas.get(_AKIN.get(kind, kind))


def observed(observations: list[NetworkObservation], covariance: list[list[float]] | None) -> Noise:
    """The observations' own noise: sigma · sqrt(length / 1 km) for levelling, and sigma + ppm · distance."""
    if covariance is not None:
        if any(o.sigma or o.covariance or o.ppm or o.length or o.centring for o in observations):
            raise invalid("give sigmas or a covariance, not both", "covariance")
        return correlated(covariance, sum(np.size(o.value) for o in observations), "covariance")
    parts: list[Noise] = []
    sigmas: list[float] = []
    assumed = any(o.sigma is None and o.covariance is None for o in observations)
    for k, o in enumerate(observations):
        if not isinstance(o.value, list):
            assert not isinstance(o.sigma, list)
            sigmas.append(
                (o.sigma or 1.0) * math.sqrt((o.length or 1e3) / 1e3) + 1e-6 * (o.ppm or 0) * o.value
            )
        elif o.covariance is None:
            own = vector(o.sigma or 1.0, len(o.value), f"observations.{k}.sigma")
            sigmas += (own + 1e-6 * (o.ppm or 0) * math.hypot(*o.value)).tolist()
        elif o.ppm:
            raise invalid("goes with 'sigma', not with 'covariance'", f"observations.{k}.ppm")
        else:
            parts += [independent(np.array(sigmas), assumed)] if sigmas else []
            parts.append(correlated(o.covariance, len(o.value), f"observations.{k}.covariance"))
            sigmas = []
    parts += [independent(np.array(sigmas), assumed)] if sigmas else []
    return joined(parts) if len(parts) > 1 else parts[0]


def noise(problem: NetworkProblem, weightable: Mask) -> tuple[list[tuple[int, int]], Noise]:
    """The point and axis of each weighted coordinate, and the noise of the observations followed by those.

    `weightable` (points, axes) marks the coordinates that are given and not fixed.
    """
    parts, rows = [observed(problem.observations, problem.covariance)], []
    for p, (name, point) in enumerate(problem.points.items()):
        if not (point.weighted and point.at):
            continue
        axes, size = np.flatnonzero(weightable[p]), len(point.at)
        if point.covariance is not None:
            path = f"points.{name}.covariance"
            Q = symmetric(point.covariance, size, path)[np.ix_(axes, axes)]
            parts += [correlated(Q.tolist(), len(axes), path)] if len(axes) else []
        else:
            sigmas = vector(np.array(point.sigma, dtype=float).tolist(), size, f"points.{name}.sigma")
            axes = axes[~np.isnan(sigmas[axes])]
            parts += [independent(sigmas[axes])] if len(axes) else []
        rows += [(p, axis) for axis in axes.tolist()]
    index, taken = {name: p for p, name in enumerate(problem.points)}, {p for p, _ in rows}
    for group in problem.control_groups:
        before = len(rows)
        for name in group.points:
            if name not in index:
                raise invalid(f"unknown point {quote(name)}; {choices(name, index)}", "control.points")
            if (p := index[name]) in taken or not weightable[p].any():
                message = f"{quote(name)} needs an 'at', and must not be fixed or weighted already"
                raise invalid(message, "control.points")
            taken.add(p)
            rows += [(p, axis) for axis in np.flatnonzero(weightable[p]).tolist()]
        parts.append(correlated(group.covariance, len(rows) - before, "control.covariance"))
    return rows, joined(parts) if len(parts) > 1 else parts[0]


def centred(survey: Survey, problem: NetworkProblem, at: Array) -> Noise:
    """The survey's noise, with that of setting the instrument (sigma i) and the target (t) over their marks.

    A horizontal length gains the variance i² + t², and a direction over the length d gains (i² + t²) / d².
    An angle with the arms a and b, whose ends are c apart, gains t² / a² + t² / b² + i² c² / (a b)².
    """
    pairs = [vector(o.centring or 0.0, 2, "centring") for o in problem.observations]
    i2, t2 = np.array([*pairs, np.zeros(2)])[survey.places].T ** 2
    if survey.axes == 1:
        return survey.noise

    def reciprocal(ends: np.ndarray) -> np.ndarray:  # an azimuth mark is too far for centring to matter
        line = (at[ends] - at[survey.start])[:, :2] @ np.array([1, 1j])
        return np.where(survey.marks[ends] | survey.marks[survey.start] | (line == 0), 0, 1 / line)

    ahead, behind = reciprocal(survey.end), reciprocal(survey.back)
    across = t2 * (abs(ahead) ** 2 + abs(behind) ** 2) + i2 * abs(ahead - behind) ** 2
    lengths = survey.of(*DISTANCES) | survey.of("vector") & (survey.axis < 2)
    added = np.where(survey.of(*ANGULAR), across * np.degrees(1) ** 2, lengths * (i2 + t2))
    return _widened(survey.noise, added)


def _widened(noise: Noise, added: Array) -> Noise:
    """Q + diag(added), factored again block by block."""
    root = sparse.csr_array(noise.root)
    root.sort_indices()
    leading = np.minimum.accumulate(root.indices[root.indptr[:-1]][::-1])[::-1]
    starts = np.flatnonzero(leading == np.arange(len(added)))
    sigmas, parts, done = np.sqrt(noise.variances + added), [], 0
    for a, b in zip(starts.tolist(), [*starts[1:].tolist(), len(added)], strict=True):
        if b - a > 1:
            L = root[a:b, a:b].toarray()
            parts += [
                independent(sigmas[done:a]),
                correlated(L @ L.T + np.diag(added[a:b]), b - a, "centring"),
            ]
            done = b
    return joined([*parts, independent(sigmas[done:], noise.assumed)])
