"""The combined case with weighted parameters: f(x, l) = 0 with v'Pv and the prior's form least.

Krakiwsky (1975) section 2; Deakin (2015) equations 1 to 75. Linearised, A dx - B v + w = 0, where v is
observed minus adjusted. B = -I is the parametric case, and no parameters is the condition case.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from navfilter.filters.adjustment.arrays import EPS, Array, Matrix, dense, finite, invalid, norm, row_dots
from navfilter.filters.adjustment.factor import Factor
from navfilter.filters.adjustment.noise import Noise, diagonal
from navfilter.filters.errors import FilterError

FIRST_DAMPING = 1e-2
LEAST_DAMPING = 1e-7
MOST_DAMPING = 1e4
SINGULAR_STARTS = 3  # damped steps allowed to leave a place where the design is singular


@dataclass(frozen=True)
class Prior:
    """Unit-weight equations `rows` x = `values`, and the v'Pv and redundancy of the work behind them."""

    rows: Array
    values: Array
    sum_squares: float = 0.0
    dof: int = 0


@dataclass(frozen=True)
class Equations:
    """`evaluate(x, l)` gives f, A = df/dx and B = df/dl. B is None where f is computed minus observed."""

    observations: Array
    noise: Noise
    evaluate: Callable[[Array, Array], tuple[Array, Matrix, Matrix]]
    linear: bool = False
    priors: tuple[Prior, ...] = ()


@dataclass(frozen=True)
class System:
    """The equations linearised at (x, l) and whitened. The priors' rows follow the `m` of the model."""

    x: Array
    l: Array
    A: Matrix
    w: Array
    B: Matrix
    spread: Matrix  # Q B', which turns whitened misclosures into residuals
    implicit: bool

    @property
    def m(self) -> int:
        """The number of the model's equations."""
        return int(self.B.shape[0])

    def rounding(self) -> float:
        """How much of w may be rounding error."""
        return 4 * EPS * (norm(abs(self.A) @ np.abs(self.x)) + norm(abs(self.B) @ np.abs(self.l)))


@dataclass(frozen=True)
class Fit:
    """A converged adjustment. `misfit` is the whitened misclosure that is left."""

    equations: Equations
    system: System
    factor: Factor
    x: Array
    misfit: Array
    iterations: int

    @property
    def residuals(self) -> Array:
        """Observed minus adjusted: v = Q B' times the whitened misclosure."""
        return np.asarray(self.system.spread @ self.misfit[: self.system.m])

    @property
    def sum_squares(self) -> float:
        """v'Pv, with that of the priors."""
        return float(self.misfit @ self.misfit) + sum(prior.sum_squares for prior in self.equations.priors)

    @property
    def dof(self) -> int:
        """Equations less parameters, with the redundancy of the priors."""
        return len(self.misfit) - len(self.x) + sum(prior.dof for prior in self.equations.priors)


Factorize = Callable[[System, float], Factor]  # from a system and a damping


def linearize(equations: Equations, x: Array, l: Array) -> System | None:
    """None where the model is not finite."""
    noise = equations.noise
    f, A, B = equations.evaluate(x, l)
    if not all(np.isfinite(M.data if sparse.issparse(M) else M).all() for M in (f, A, B) if M is not None):
        return None
    if B is None:
        W, l = noise.whiten, equations.observations
        WB, spread = -W, -noise.root
    else:
        f = f + B @ (equations.observations - l)
        W = _whitener(B @ noise.root)
        WB = W @ B
        spread = noise.root @ (WB @ noise.root).T
    A, w = W @ A, W @ f
    for prior in equations.priors:
        A, w = np.vstack([A, prior.rows]), np.concatenate([w, prior.rows @ x - prior.values])
    return System(x, l, A, w, WB, spread, B is not None)


def _whitener(C: Matrix) -> Matrix:
    """W with W C C' W' = I, lower triangular. A sparse C must have rows that share no column."""
    lengths = np.sqrt(row_dots(C, C))
    finite(lengths)
    if sparse.issparse(C):
        pivots = lengths
    else:
        R = linalg.qr(dense(C).T, mode="r")[0][: len(C)]
        pivots = np.zeros(len(C))
        pivots[: len(R)] = np.abs(np.diag(R))
    dependent = np.flatnonzero(pivots <= 1e-12 * lengths)
    if len(dependent):
        message = f"equation {dependent[0]} (counting from 0) involves no observation, or only repeats what"
        raise FilterError("dependent_conditions", f"{message} earlier ones say of the observations")
    return diagonal(1 / lengths) if sparse.issparse(C) else linalg.solve_triangular(R, np.eye(len(R))).T


def iterate(equations: Equations, start: Array, factorize: Factorize, limit: int) -> Fit:
    """Gauss-Newton steps, relinearised at the adjusted observations, until they change nothing.

    An explicit model has a cost that can be checked, so a step that does not pay is damped. The cofactors
    always come from an undamped factorisation.
    """
    system = linearize(equations, start, equations.observations)
    if system is None:
        raise invalid("the model is not finite at the starting values")
    damping, last, defects = 0.0, np.inf, 0
    for iteration in range(1, limit + 1):
        finite(system.w @ system.w)
        try:
            factor = factorize(system, damping)
        except FilterError as error:
            defects += 1
            if error.code != "rank_defect" or equations.linear or defects > SINGULAR_STARTS:
                raise
            factor = factorize(system, FIRST_DAMPING)
            system = _advance(equations, system, factor)[0] or system
            continue
        if equations.linear:
            return _fit(equations, system, factor, factor.step, iteration)
        trial, size = _advance(equations, system, factor)
        size *= 1 + damping**2
        scale, rounding = norm(system.w), system.rounding()
        stalled = (damping > 0 or size >= last) and size <= 1e-6 * scale + 8 * rounding
        if stalled or size <= 1e-10 * scale + rounding:
            if not damping:
                return _fit(equations, system, factor, factor.step, iteration)
            factor, damping = factorize(system, 0.0), 0.0
            trial = _advance(equations, system, factor)[0]
            if trial is None or norm(trial.w) >= (1 - 1e-9) * scale - rounding:
                return _fit(equations, system, factor, np.zeros(len(start)), iteration)
        gain = _gain(system, trial, factor)
        if trial is not None and gain > 0:
            system, last = trial, size
        if gain < 0.25:
            damping = 2 * damping or FIRST_DAMPING
        elif gain > 0.75:
            damping = damping / 3 if damping > LEAST_DAMPING else 0.0
        if damping > MOST_DAMPING:
            break
    advice = "check the starting values, and look for a gross error in the observations"
    raise FilterError("no_convergence", f"no convergence after {iteration} iterations; {advice}")


def _advance(equations: Equations, system: System, factor: Factor) -> tuple[System | None, float]:
    """The system after the step, and the length of the step in standard deviations."""
    change = system.A @ factor.step
    l, size = system.l, norm(change)
    if system.implicit:
        l = equations.observations - system.spread @ (system.w + change)[: system.m]
        sigmas = np.sqrt(equations.noise.variances)
        size += norm((l - system.l)[sigmas > 0] / sigmas[sigmas > 0])
    return linearize(equations, system.x + factor.step, l), size


def _gain(system: System, trial: System | None, factor: Factor) -> float:
    """The fall in cost over the fall that the linear model promised; 0.5 where rounding hides it."""
    if trial is None:
        return -1.0
    if system.implicit:
        return 1.0
    before, after = norm(system.w), norm(trial.w)
    change = system.A @ factor.step
    promised, gained = -float(change @ (2 * system.w + change)), (before - after) * (before + after)
    blur = 4 * before * (system.rounding() + EPS * before)
    if promised <= blur:
        return 0.5 if gained >= -blur else -1.0
    return gained / promised


def _fit(equations: Equations, system: System, factor: Factor, step: Array, iterations: int) -> Fit:
    return Fit(equations, system, factor, system.x + step, system.w + system.A @ step, iterations)
