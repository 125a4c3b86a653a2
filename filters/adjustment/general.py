"""Problems with a dense design: the three classical cases, priors, and saved solutions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from navfilter.filters.adjustment import fields, schema
from navfilter.filters.adjustment.arrays import Array, finite, invalid, listing, matrix, vector
from navfilter.filters.adjustment.derived import linear_terms, propagated
from navfilter.filters.adjustment.factor import Factor, orthogonal
from navfilter.filters.adjustment.noise import Noise, correlated, independent
from navfilter.filters.adjustment.parts import boundaries, in_parts
from navfilter.filters.adjustment.quality import assess
from navfilter.filters.adjustment.results import Adjustment
from navfilter.filters.adjustment.solver import Equations, Fit, Prior, System, iterate


@dataclass(frozen=True)
class Unknowns:
    """The parameters. They are solved for as x, and reported as `basis` x.

    `origin` and `pillars` say what x means, and are kept in a saved solution.
    """

    names: Sequence[str]
    start: Array | None = None
    basis: Array | None = None
    origin: float | None = None
    pillars: list[str] | None = None


def run(
    kind: str,
    equations: Equations,
    unknowns: Unknowns,
    options: fields.Options,
    labels: Sequence[str] | None = None,
    known: Array | None = None,
) -> Adjustment:
    """Adjust `equations` with the priors, saved solution and method of `options`, and assess the result.

    `known` was taken from the observations beforehand, and is added back to the adjusted ones.
    """
    names = unknowns.names
    if len(set(names)) < len(names):
        raise invalid("each parameter needs a name of its own", "names")
    start = np.zeros(len(names)) if unknowns.start is None else unknowns.start.copy()
    priors = []
    if isinstance(options, schema.Continued):
        if options.prior:
            priors.append(_weighted(options.prior, unknowns))
        if options.previous:
            prior, columns = _restored(options.previous, kind, names)
            priors.append(prior)
            start[columns] = options.previous.parameters
    elif options.save:
        raise invalid("a condition adjustment has no parameters to save", "save")

    def factorize(system: System, damping: float) -> Factor:
        ends = boundaries(options.groups, system.m)
        whole = orthogonal(system.A, system.w, names, damping)
        if damping or options.method == "simultaneous":
            return whole
        return in_parts(options.method, system.A, system.w, ends)

    fit = iterate(replace(equations, priors=tuple(priors)), start, factorize, options.max_iterations)
    labels = labels or [f"l{i}" for i in range(len(equations.observations))]
    result = assess(kind, fit, names, labels, options, unknowns.basis)
    if known is not None:
        result["adjusted"] = (known + result["adjusted"]).tolist()
    if options.derived:
        C, D, values = linear_terms(options.derived, result)
        D = D if unknowns.basis is None else D @ unknowns.basis
        result["derived"] = propagated(fit, result, options, C, D, values)
    if options.save:
        result["solution"] = _saved(kind, fit, unknowns)
    return result


def _weighted(prior: schema.WeightedParameters, unknowns: Unknowns) -> Prior:
    u = len(unknowns.names)
    values = vector(np.array(prior.values, dtype=float).tolist(), u, "prior.values")
    known = ~np.isnan(values)
    if prior.covariance is not None:
        W = correlated(prior.covariance, int(known.sum()), "prior.covariance").whiten
    else:
        sigmas = vector(np.array(prior.sigmas, dtype=float).tolist(), u, "prior.sigmas")
        known &= ~np.isnan(sigmas)
        W = np.diag(1 / sigmas[known])
    basis = np.eye(u) if unknowns.basis is None else unknowns.basis
    return Prior(W @ basis[known], W @ values[known])


def _saved(kind: str, fit: Fit, unknowns: Unknowns) -> dict[str, object]:
    R = linalg.qr(fit.system.A, mode="r")[0][: len(fit.x)]
    finite(R)
    saved = {
        "version": 1,
        "type": kind,
        "names": list(unknowns.names),
        "parameters": fit.x.tolist(),
        "root": R.tolist(),
        "sum_squares": fit.sum_squares,
        "dof": fit.dof,
        "origin": unknowns.origin,
        "pillars": unknowns.pillars,
    }
    return {key: value for key, value in saved.items() if value is not None}


def _restored(saved: schema.SavedSolution, kind: str, names: Sequence[str]) -> tuple[Prior, list[int]]:
    """The saved solution as a prior, and its parameters' places among `names`, which may be more."""
    general = {"parametric", "combined", "custom"}
    if saved.type != kind and not {saved.type, kind} <= general:
        raise invalid(f"a {saved.type} solution cannot be continued as a {kind} problem", "previous.type")
    if missing := [name for name in saved.names if name not in names]:
        raise invalid(f"this problem lacks the saved parameters {listing(missing)}", "previous.names")
    u = len(saved.names)
    if len(set(saved.names)) < u:
        raise invalid("each parameter needs a name of its own", "previous.names")
    R = matrix(saved.root, u, u, "previous.root")
    columns = [names.index(name) for name in saved.names]
    rows = np.zeros((u, len(names)))
    rows[:, columns] = R
    values = R @ vector(saved.parameters, u, "previous.parameters")
    return Prior(rows, values, saved.sum_squares, saved.dof), columns


def precision(given: schema.Precision, size: int) -> Noise:
    """The noise of `size` observations. A weight p stands for the sigma 1 / sqrt(p)."""
    if given.covariance is not None:
        return correlated(given.covariance, size, "covariance")
    if given.weights is not None:
        return independent(vector(given.weights, size, "weights") ** -0.5)
    return independent(vector(given.sigmas or 1.0, size, "sigmas"), assumed=given.sigmas is None)


def linear(A: Array, observations: Array, noise: Noise) -> Equations:
    """The equations A x = l."""
    return Equations(observations, noise, lambda x, _: (A @ x - observations, A, None), linear=True)


def named(names: Sequence[str] | None, count: int, previous: schema.SavedSolution | None) -> list[str]:
    """The parameters' names: as given, or as saved, or x0, x1, ..."""
    if names is None:
        saved = previous.names[:count] if previous else []
        return saved + [f"x{i}" for i in range(len(saved), count)]
    if len(names) != count:
        raise invalid(f"needs a name for each of the {count} parameters; got {len(names)}", "names")
    return list(names)


def parametric(problem: schema.ParametricProblem) -> Adjustment:
    """A x = l, so that x = (A'PA)^-1 A'P l."""
    l = np.array(problem.observations)
    A = matrix(problem.design, len(l), None, "design")
    unknowns = Unknowns(named(problem.names, A.shape[1], problem.previous))
    return run(problem.type, linear(A, l, precision(problem, len(l))), unknowns, problem)


def combined(problem: schema.CombinedProblem | schema.ConditionProblem) -> Adjustment:
    """A x + B l = c. With no parameters x it is the condition case."""
    observations = np.array(problem.observations)
    B = matrix(problem.conditions, None, len(observations), "conditions")
    c = vector(problem.constants, len(B), "constants")
    A, names = np.zeros((len(B), 0)), []
    if isinstance(problem, schema.CombinedProblem):
        A = matrix(problem.design, len(B), None, "design")
        names = named(problem.names, A.shape[1], problem.previous)
    noise = precision(problem, len(observations))
    equations = Equations(observations, noise, lambda x, l: (A @ x + B @ l - c, A, B), linear=True)
    return run(problem.type, equations, Unknowns(names), problem)
