"""Quantities derived from an adjustment, and their precision (Deakin, equations 93 to 95)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from navfilter.filters.adjustment.arrays import Array, dense, finite, invalid, vector
from navfilter.filters.adjustment.fields import Derived, Options
from navfilter.filters.adjustment.quality import roots, rows, variance_scale
from navfilter.filters.adjustment.results import Adjustment, DerivedQuantities
from navfilter.filters.adjustment.solver import Fit
from navfilter.filters.errors import choices, quote


def coefficients(given: Sequence[float] | Mapping[str, float] | None, names: list[str], path: str) -> Array:
    """A coefficient for each of `names`, from a list of them all or from those that are not 0."""
    if not isinstance(given, Mapping):
        return vector(given or 0.0, len(names), path)
    row = np.zeros(len(names))
    for name, value in given.items():
        if (count := names.count(name)) != 1:
            reason = "names several, so give a list" if count else f"is unknown; {choices(name, names)}"
            raise invalid(f"{quote(name)} {reason}", path)
        row[names.index(name)] = value
    return row


def linear_terms(entries: Sequence[Derived], result: Adjustment) -> tuple[Array, Array, Array]:
    """C, D and the values of y = C l + D x + d, for the adjusted observations l and the parameters x."""
    C, D = (
        np.array([coefficients(getattr(e, key), names, f"derived.{k}.{key}") for k, e in enumerate(entries)])
        for key, names in (("observations", result["labels"]), ("parameters", result["names"]))
    )
    return C, D, C @ result["adjusted"] + D @ result["parameters"] + [e.constant for e in entries]


def propagated(
    fit: Fit, result: Adjustment, options: Options, C: Array, D: Array, values: Array
) -> DerivedQuantities:
    """The covariance of y = C l + D x + d.

    An adjusted observation is off by a part that the parameters do not share, with the cofactors Q - S S',
    and by -S A dx. So Qyy = C (Q - S S') C' + J Qxx J', where J = D - C S A.
    """
    system = fit.system
    CL, CS = dense(C @ fit.equations.noise.root), dense(C @ system.spread)
    J = D - dense(CS @ system.A[: system.m])
    Q = CL @ CL.T - CS @ CS.T + J @ fit.factor.times(J.T)
    covariance = Q * variance_scale(fit.sum_squares, result["dof"], options)
    finite(values)
    return DerivedQuantities(
        names=[entry.name or f"y{k}" for k, entry in enumerate(options.derived or ())],
        values=values.tolist(),
        sigmas=roots(np.diag(covariance)),
        covariance=rows(covariance),
    )
