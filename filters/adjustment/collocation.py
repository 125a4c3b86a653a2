"""Least-squares collocation: l = A x + s + n (Krakiwsky 1975, section 5; after Moritz).

With C = Css + Cnn = L L', the trend is the least-squares fit to the system whitened by L. For any points
p, with V = L^-1 Csp, the signal is V' L^-1 (l - A x).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from navfilter.filters.adjustment import schema
from navfilter.filters.adjustment.arrays import (
    Array,
    finite,
    guarded,
    invalid,
    matrix,
    row_dots,
    too_large,
    vector,
)
from navfilter.filters.adjustment.factor import DenseFactor, orthogonal
from navfilter.filters.adjustment.noise import symmetric
from navfilter.filters.adjustment.parts import boundaries, in_parts
from navfilter.filters.adjustment.quality import estimated, roots, rows, wants_matrices
from navfilter.filters.adjustment.results import Collocated, Collocation
from navfilter.filters.errors import FilterError

MAX_PAIRS = 4_000_000  # observed points times new points

SHAPES: dict[str, Callable[[Array], Array]] = {
    "gaussian": lambda r: np.exp(-(r**2)),
    "exponential": lambda r: np.exp(-r),
    "hirvonen": lambda r: 1 / (1 + r**2),
}


@dataclass(frozen=True)
class Sites:
    """The signal at some points: its covariance with the observed (n, p), and among themselves.

    `whole` is None when whole matrices are not wanted.
    """

    cross: Array
    variances: Array
    whole: Array | None


class _Errors(NamedTuple):
    """For a trend whose error is root · e, the signal is off by -`signal` e, and the value by `value` e."""

    V: Array
    signal: Array
    value: Array

    @classmethod
    def of(cls, A: Array, V: Array, Z: Array, trend: DenseFactor) -> _Errors:
        signal = V.T @ Z @ trend.root
        return cls(V, signal, A @ trend.root - signal)


def collocate(problem: Mapping[str, Any]) -> Collocation:
    """Split observations into trend, signal and noise, and predict at new points.

    `problem` is the body of `POST /v1/collocate`, and the result is its answer.
    """
    given = schema.parse(schema.CollocationProblem, problem)
    with guarded():
        return _collocate(given)


def _collocate(problem: schema.CollocationProblem) -> Collocation:
    l, n = np.array(problem.observations), len(problem.observations)
    points = _places(problem.points, n, None, "points")
    new_points = _places(problem.new_points, None, None if points is None else points.shape[1], "new_points")
    observed, new = _signal(problem, points, new_points)
    names, origin, A, A_new = _trend(problem, points, new_points, len(new.variances))
    if problem.covariance is None:
        noise = np.diag(vector(problem.sigmas or 0.0, n, "sigmas") ** 2)
    else:
        noise = _semidefinite(symmetric(problem.covariance, n, "covariance"), "covariance")

    ends = boundaries(problem.groups or [n], n)
    whitened = _whiten(observed.cross + noise, np.column_stack([l, A, observed.cross, new.cross]), ends)
    z, Z, V, V_new = np.split(whitened, np.cumsum([1, len(names), n]), axis=1)
    trend = orthogonal(Z, -z[:, 0], names)
    if problem.groups:
        trend = in_parts("sequential", Z, -z[:, 0], ends)
    misfit = z[:, 0] - Z @ trend.step

    errors, new_errors = _Errors.of(A, V, Z, trend), _Errors.of(A_new, V_new, Z, trend)
    at_observed = _estimate(observed, A @ trend.step, errors, misfit)
    at_new = _estimate(new, A_new @ trend.step, new_errors, misfit) if len(new.variances) else None
    # Trend, signal and noise add up to the observation, so the noise's error is minus the value's.
    at_observed["noise"] = (l - at_observed["value"]).tolist()
    at_observed["noise_sigmas"] = at_observed["value_sigmas"]
    if "value_covariance" in at_observed:
        at_observed["noise_covariance"] = at_observed["value_covariance"]
        at_observed |= _with_noise_and_trend(observed, errors, errors, trend)
        if at_new and new.whole is not None:
            at_new |= _with_noise_and_trend(new, new_errors, errors, trend)
            unknown = new.cross.T - V_new.T @ V
            at_new["signal_cross_covariance"] = (unknown + new_errors.signal @ errors.signal.T).tolist()
            at_new["value_cross_covariance"] = (unknown + new_errors.value @ errors.value.T).tolist()
    Q = trend.root @ trend.root.T
    return Collocation(
        **estimated(names, trend.step, np.diag(Q), float(misfit @ misfit), n - len(names)),
        covariance=rows(Q),
        origin=origin,
        observed=at_observed,
        new=at_new,
    )


def _whiten(C: Array, columns: Array, ends: Sequence[int]) -> Array:
    """L^-1 `columns`, a group at a time; one group is plain collocation.

    A step conditions its group on those before (Krakiwsky 5-55, 5-56), and so factors only a matrix of the
    group's size while keeping the signal's correlation between the groups.
    """
    L, out = np.zeros_like(C), np.empty_like(columns)
    for a, b in pairwise([0, *ends]):
        left = C[a:, a:b] - L[a:, :a] @ L[a:b, :a].T
        root, failed = linalg.lapack.dpotrf(left[: b - a], lower=True)
        lost = np.flatnonzero(np.diag(root) ** 2 <= 1e-13 * np.diag(C)[a:b])
        if failed or lost.size:
            cause = "points coincide, or lie too close for this signal; give the noise a larger sigma"
            message = f"earlier observations fix this one exactly: {cause}"
            raise FilterError(
                "singular_covariance", message, f"observations.{a + (failed or lost[0] + 1) - 1}"
            )
        L[b:, a:b] = linalg.solve_triangular(root, left[b - a :].T, lower=True).T
        out[a:b] = linalg.solve_triangular(root, columns[a:b] - L[a:b, :a] @ out[:a], lower=True)
    return out


def _with_noise_and_trend(sites: Sites, here: _Errors, observed: _Errors, trend: DenseFactor) -> Any:
    """The covariances of the signal's errors with those of the noise and the parameters (Krakiwsky 5-99)."""
    with_value = sites.cross.T - here.V.T @ observed.V - here.signal @ observed.value.T
    return {
        "signal_noise_covariance": (-with_value).tolist(),
        "signal_parameter_covariance": (-here.signal @ trend.root.T).tolist(),
    }


def _estimate(sites: Sites, fitted: Array, errors: _Errors, misfit: Array) -> Collocated:
    """Each error is what the observations leave unknown, plus what the trend's error brings."""
    V, in_signal, in_value = errors
    signal = V.T @ misfit
    unknown = sites.variances - row_dots(V.T, V.T)
    signal_variances = unknown + row_dots(in_signal, in_signal)
    value_variances = unknown + row_dots(in_value, in_value)
    finite(fitted + signal, signal_variances, value_variances)
    result = Collocated(
        trend=fitted.tolist(),
        signal=signal.tolist(),
        value=(fitted + signal).tolist(),
        signal_sigmas=roots(signal_variances),
        value_sigmas=roots(value_variances),
    )
    if sites.whole is not None:
        C = sites.whole - V.T @ V
        result["signal_covariance"] = rows(C + in_signal @ in_signal.T)
        result["value_covariance"] = rows(C + in_value @ in_value.T)
    return result


def _places(
    given: list[float | list[float]] | None, count: int | None, axes: int | None, path: str
) -> Array | None:
    if given is None:
        return None
    return matrix([place if isinstance(place, list) else [place] for place in given], count, axes, path)


def _signal(
    problem: schema.CollocationProblem, points: Array | None, new_points: Array | None
) -> tuple[Sites, Sites]:
    signal, n = problem.signal, len(problem.observations)

    def wanted(size: int) -> bool:
        return wants_matrices(problem.covariances, size, "covariances")

    if isinstance(signal, schema.SignalMatrices):
        if (signal.cross is None) != (signal.new is None) or (new_points is not None and not signal.cross):
            raise invalid("new points need both 'cross' and 'new'", "signal")
        C = symmetric(signal.observed, n, "signal.observed")
        cross = matrix(
            signal.cross or [], None if new_points is None else len(new_points), n, "signal.cross"
        ).T
        p = cross.shape[1]
        among = symmetric(signal.new or [], p, "signal.new")
        _semidefinite(np.block([[C, cross], [cross.T, among]]), "signal")
        new = Sites(cross, np.diag(among), among if wanted(p) else None)
    else:
        if points is None:
            raise invalid("a covariance function needs the observed points", "points")
        shape, variance, length = SHAPES[signal.type], signal.variance, signal.length

        def covariance(a: Array, b: Array) -> Array:
            return variance * shape(cdist(a, b) / length)

        targets = points[:0] if new_points is None else new_points
        p = len(targets)
        if n * p > MAX_PAIRS:
            raise too_large(
                f"{n:,} observations allow {MAX_PAIRS // n:,} new points; got {p:,}", "new_points"
            )
        C, whole = covariance(points, points), covariance(targets, targets) if wanted(p) else None
        new = Sites(covariance(points, targets), np.full(p, variance), whole)
    return Sites(C, np.diag(C), C if wanted(n) else None), new


def _semidefinite(C: Array, path: str) -> Array:
    values = linalg.eigvalsh(C)
    if values[0] < -1e-8 * values[-1]:
        raise invalid(f"is not a covariance: it has the negative eigenvalue {values[0]:.3g}", path)
    return C


def _trend(
    problem: schema.CollocationProblem, points: Array | None, new_points: Array | None, p: int
) -> tuple[list[str], list[float] | None, Array, Array]:
    """The parameters' names, the origin, and the design at the observed and at the p new points."""
    n, degree = len(problem.observations), problem.trend
    if problem.design is not None:
        if "trend" in problem.model_fields_set:
            raise invalid("give 'trend' or 'design', not both", "design")
        A = matrix(problem.design, n, None, "design")
        names = [f"x{i}" for i in range(A.shape[1])]
        return names, None, A, matrix(problem.new_design or [], p, len(names), "new_design")
    if problem.new_design is not None:
        raise invalid("'new_design' goes with 'design'", "design")
    if not degree:
        names = [] if degree is None else ["constant"]
        return names, None, np.ones((n, len(names))), np.ones((p, len(names)))
    if points is None or (p and new_points is None):
        raise invalid("a polynomial trend needs coordinates", "points" if points is None else "new_points")
    origin, axes = points.mean(axis=0), range(points.shape[1])
    terms = [term for k in range(degree + 1) for term in combinations_with_replacement(axes, k)]
    everywhere = (points if new_points is None else np.vstack([points, new_points])) - origin
    A = np.column_stack([everywhere[:, list(term)].prod(axis=1) for term in terms])
    names = ["*".join("xyz"[axis] for axis in term) or "constant" for term in terms]
    return names, origin.tolist(), A[:n], A[n:]
