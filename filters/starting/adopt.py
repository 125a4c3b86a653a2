"""Putting a fix into a track, with the findings of its epoch."""

from __future__ import annotations

import numpy as np

from navfilter.filters import records
from navfilter.filters.matrices import Array, Mask, ud_factors
from navfilter.filters.runtime.workspace import Workspace
from navfilter.filters.starting.fix import PROBE, Solution
from navfilter.filters.starting.search import Candidate, Search

WIDEST = 25.0  # the most by which the shape of the cost raises a variance


def is_determined(rises: Array) -> bool:
    """Whether the cost is near enough to a quadratic for a covariance to describe it: see `Window.shape`."""
    return bool(rises.min() > 0.7 and rises.max() < 1.5)


def as_prior(search: Search, fix: Candidate, *, linked: bool, optimal: bool) -> tuple[Array, Array, Array]:
    """The state and the U-D factors to run on from. An `optimal` filter estimates the consider states too.

    The covariance is widened for a poor fit, and to cover a cost that is flat or bent.
    """
    plan, solution = search.space.plan, fix.solution
    pivots, x = solution.root.diagonal(), solution.x.copy()
    U, d = np.triu(np.linalg.inv(solution.root) * pivots).T, 1 / pivots**2
    np.fill_diagonal(U, 1.0)
    if search.readings["sighted"][fix.kept].any():
        steps, rises = search.window(fix.kept).shape(solution)
        if not is_determined(rises):
            U, d = ud_factors((U.T * d) @ U + (steps.T * (_widening(rises) - 1)) @ steps)
    if plan.model.outliers.policy != "flag" and solution.worst > search.critical:
        d[: plan.motion] *= max(1.0, solution.misfit / max(solution.redundancy, 1.0))
    if not linked:
        d[plan.motion :][np.isinf(plan.priors)] = np.inf
    if len(plan.considered) and not optimal:
        # As in Schmidt's filter, the consider states go back to their prior, keeping their correlations.
        P, considered = (U.T * d) @ U, plan.considered
        P[np.ix_(considered, considered)] = np.diag(plan.priors[considered - plan.motion])
        x[considered], (U, d) = 0.0, ud_factors(P)
    return x, U, d


def _widening(rises: Array) -> Array:
    """A factor on the variance along each axis. A bend of c sigmas at one sigma adds 2 c^2 across that axis."""
    bends = 2 * np.maximum(rises.max(axis=1) ** 2 - 1, 0) / PROBE**2
    flat = 1 / np.clip(rises.min(axis=1), 0.5, 1) ** 2
    return np.asarray(np.minimum(flat + bends.sum() - bends, WIDEST))


def write_findings(search: Search, fix: Candidate, offered: Mask, newest: Mask) -> None:
    """A fix has no prediction, so the `newest` observations are compared with the fix itself."""
    space: Workspace = search.space
    solution: Solution = fix.solution
    findings, count = space.track.findings, newest.sum()
    results, gains = findings.results[:count], findings.gains[:count]
    used, fitted, tested = fix.kept[newest], newest[fix.kept], offered[newest]
    results[:], gains[:] = (*[np.nan] * 6, records.SKIPPED, records.NO_FIX), 0.0
    results["reason"][np.isinf(search.readings["variance"][newest])] = records.WEIGHTLESS
    results["status"][tested], results["reason"][tested] = records.REJECTED, records.FINE
    misfits = search.window(offered).misfits_at(solution.x)
    results["innovation"][tested] = results["residual"][tested] = misfits[newest[offered]]
    results["status"][used] = np.where(
        np.abs(solution.w[fitted]) > search.critical, records.SUSPECT, records.USED
    )
    results["w"][used] = solution.w[fitted]
    results["mdb"][used] = solution.precision[fitted] * space.plan.rules.detectable
    gains[used] = solution.gain[fitted]
    gains[:, space.plan.considered] = 0.0
    findings.correction[:] = results["innovation"][used] @ gains[used]
    findings.outcome.nis, findings.outcome.dof = solution.misfit, round(solution.redundancy)
