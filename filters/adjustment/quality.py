"""Precision and reliability of a converged adjustment, with Baarda's tests for correlated observations."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from navfilter.filters.adjustment.arrays import Array, Mask, dense, finite, row_dots, too_large
from navfilter.filters.adjustment.fields import MAX_CORRELATED, Options
from navfilter.filters.adjustment.noise import diagonal
from navfilter.filters.adjustment.results import Adjustment, Cofactors, ErrorEllipse, Estimated, VarianceTest
from navfilter.filters.adjustment.solver import Fit

CONFIDENCE = 0.95
POWER = 0.8
UNCHECKED = 1e-8  # an observation with less redundancy than this cannot be tested
SMALL = 200  # matrices up to this size are answered unasked


def estimated(names: Sequence[str], x: Array, variances: Array, sum_squares: float, dof: int) -> Estimated:
    """Parameters, with the variance factor and its test."""
    finite(x, variances, np.array(sum_squares))
    factor, test = sum_squares / dof if dof else None, None
    warnings = []
    if factor is None:
        warnings.append("There is no redundancy, so nothing is checked and the precisions are a priori.")
    else:
        lower, upper = (float(special.chdtri(dof, (1 + side * CONFIDENCE) / 2)) / dof for side in (1, -1))
        test = VarianceTest(confidence=CONFIDENCE, lower=lower, upper=upper, passed=lower <= factor <= upper)
    return Estimated(
        names=list(names),
        parameters=x.tolist(),
        sigmas=roots(variances),
        sum_squares=sum_squares,
        dof=dof,
        variance_factor=factor,
        test=test,
        warnings=warnings,
    )


def variance_scale(sum_squares: float, dof: int, options: Options) -> float:
    """What turns cofactors into covariances: v'Pv / dof, or 1 for precisions a priori."""
    return 1.0 if options.a_priori or not dof else sum_squares / dof


def assess(
    kind: str,
    fit: Fit,
    names: Sequence[str],
    labels: Sequence[str],
    options: Options,
    basis: Array | None = None,
    defect: int = 0,
) -> Adjustment:
    """The result of `fit`. Its parameters are reported as `basis` x; `defect` is that of a free datum.

    With H the hat matrix of the whitened system, Qvv = S (I - H) S' for S = Q B'. The redundancy numbers
    are the diagonal of Qvv P, and w = P v / sqrt(diag(P Qvv P)).
    """
    system, factor, noise = fit.system, fit.factor, fit.equations.noise
    dof = fit.dof + defect
    scale = variance_scale(fit.sum_squares, dof, options)
    S, Bt, A = system.spread, system.B.T, system.A[: system.m]
    SA, BA = S @ A, Bt @ A
    weight = row_dots(Bt, Bt)
    strength = weight - factor.diagonal(BA, BA)
    checked = strength > UNCHECKED * weight
    # Written so that nothing cancels in the parametric case, where S S' is Q.
    qaa = factor.diagonal(SA, SA) + (noise.variances - row_dots(S, S))
    redundancy = np.where(checked, row_dots(S, Bt) - factor.diagonal(SA, BA), 0)
    w = Bt @ fit.misfit[: system.m] / np.sqrt(strength)
    critical = -float(special.ndtri(options.alpha / 2))
    mdb = (critical + special.ndtri(POWER)) / np.sqrt(strength)
    suspects = np.flatnonzero(checked & (np.abs(w) > critical))
    residuals = fit.residuals
    finite(residuals, scale * qaa, scale * noise.variances, redundancy, w[checked], mdb[checked])

    T = diagonal(np.ones(len(fit.x))) if basis is None else basis
    result = Adjustment(
        type=kind,
        **estimated(names, T @ fit.x, scale * factor.diagonal(T, T), fit.sum_squares, dof),  # type: ignore[typeddict-item]
        method=options.method,
        iterations=fit.iterations,
        labels=list(labels),
        residuals=residuals.tolist(),
        adjusted=(fit.equations.observations - residuals).tolist(),
        adjusted_sigmas=roots(scale * qaa),
        residual_sigmas=roots(scale * np.where(checked, noise.variances - qaa, 0)),
        redundancy=redundancy.tolist(),
        w=_where(checked, w),
        mdb=_where(checked, mdb),
        w_critical=critical,
        suspects=suspects[np.argsort(-np.abs(w[suspects]), kind="stable")].tolist(),
    )
    result["warnings"] += _warnings(result, noise.assumed)
    if wants_matrices(options.cofactors, max(len(residuals), len(fit.x)), "cofactors"):
        S, SA, T, L = dense(S), dense(SA), dense(T), dense(noise.root)
        Qvv = S @ S.T - SA @ factor.times(SA.T)
        result["cofactors"] = Cofactors(
            parameters=rows(T @ factor.times(T.T)), residuals=rows(Qvv), adjusted=rows(L @ L.T - Qvv)
        )
    return result


def _warnings(result: Adjustment, assumed: bool) -> list[str]:
    if assumed:
        return ["A sigma of 1 was assumed where none was given; the tests and MDBs depend on that."]
    warnings, test = [], result["test"]
    if test and (factor := result["variance_factor"] or 0.0) > test["upper"]:
        cause = "the sigmas are too small, or an observation or the model is wrong"
        warnings.append(f"The variance factor, {factor:.4g}, is too large: {cause}.")
    if suspects := result["suspects"]:
        worst = f"{result['labels'][suspects[0]]} (w = {result['w'][suspects[0]]:.1f})"
        warnings.append(f"The w-test flags {len(suspects)} of the observations; check {worst} first.")
    return warnings


def wants_matrices(asked: bool | None, size: int, path: str) -> bool:
    """Whether to answer whole matrices of `size` rows: as asked, or else if they are small."""
    if asked and size > MAX_CORRELATED:
        raise too_large(f"whole matrices are given up to {MAX_CORRELATED:,} rows; these have {size:,}", path)
    return size <= SMALL if asked is None else asked


def ellipse(C: Array) -> ErrorEllipse:
    """From a covariance whose first two axes are east and north."""
    mean, half = (C[0, 0] + C[1, 1]) / 2, (C[1, 1] - C[0, 0]) / 2
    radius = np.hypot(half, C[0, 1])
    a, b = roots(np.array([mean + radius, mean - radius]))
    return ErrorEllipse(a=a, b=b, bearing=float(np.degrees(np.arctan2(C[0, 1], half)) / 2 + 180) % 180)


def roots(variances: Array) -> list[float]:
    """Standard deviations. Rounding can leave a variance that is truly zero just below it."""
    return list(np.sqrt(np.maximum(variances, 0)).tolist())


def rows(C: Array) -> list[list[float]]:
    """A covariance as lists, made exactly symmetric: (C + C') / 2."""
    finite(C)
    return list(((C + C.T) / 2).tolist())


def _where(defined: Mask, values: Array) -> list[float | None]:
    return [value if known else None for known, value in zip(defined.tolist(), values.tolist(), strict=True)]
