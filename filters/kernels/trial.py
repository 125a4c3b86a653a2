"""The compiled half of finding a fix: a window of observations, evaluated and fitted from trial states."""

from __future__ import annotations

import math

from navfilter.filters.kernels.factors import add_scaled, clear, copy_matrix, copy_vector, decompose, dot
from navfilter.filters.kernels.geodesy import locate
from navfilter.filters.kernels.sensors import observe, variance
from navfilter.filters.kernels.work import Work
from navfilter.filters.native import Vector, call, kernel, routine

STEPS = 80


@kernel
def _evaluate(w: Work, guess: Vector) -> None:
    copy_vector(guess, w.x, w.n)
    for k in range(len(w.t)):
        if w.bounds[k + 1] == w.bounds[k]:
            continue
        w.now.dt = w.t[k] - w.t[len(w.t) - 1]
        call(w.transition, w)
        locate(w, w.ahead)
        for j in range(w.bounds[k], w.bounds[k + 1]):
            misfit, spread, row = observe(w, j, w.ahead, w.h), variance(w, j), w.jacobian[j]
            for c in range(w.now.noises):  # an older observation is blurred by the motion since
                blur = dot(w.h, w.G[c], w.moving)
                spread += blur * blur
            w.misfits[j], w.variances[j] = 0.0 if math.isnan(misfit) else misfit, spread
            clear(row, w.n)
            for i in range(w.moving):
                add_scaled(row, w.h[i], w.F[i], w.moving)
            for i in range(w.moving, w.n):
                row[i] = w.h[i] * w.decay[i]


@kernel
def _cost(w: Work, guess: Vector) -> float:
    """The weighted squares at a guess, ignoring correlations. Leaves the normal equations in w.A and w.gain."""
    n = w.n
    _evaluate(w, guess)
    copy_matrix(w.prior, w.A, n)
    for i in range(n):
        w.a[i] = w.prior_mean[i] - guess[i]
    for i in range(n):
        w.gain[i] = dot(w.prior[i], w.a, n)
    cost = dot(w.gain, w.a, n)
    for j in range(len(w.misfits)):
        row, weighted = w.jacobian[j], w.misfits[j] / w.variances[j]
        cost += weighted * w.misfits[j]
        add_scaled(w.gain, weighted, row, n)
        for i in range(n):
            if row[i] != 0.0:
                add_scaled(w.A[i], row[i] / w.variances[j], row, n)
    return cost


@kernel
def _damped_step(w: Work, damping: float, step: Vector) -> None:
    """Solve the normal equations in w.saved_S and w.saved_s, with their diagonal raised."""
    n, N, U = w.n, w.A, w.U
    copy_matrix(w.saved_S, N, n)
    largest = 0.0
    for i in range(w.axes):  # all coordinates are metres, so they are damped alike
        largest = max(largest, N[i, i])
    for i in range(n):
        N[i, i] += damping * (largest if i < w.axes else N[i, i])
    decompose(N, n, U, w.d)
    copy_vector(w.saved_s, step, n)
    for j in range(n - 1, -1, -1):
        add_scaled(step, -step[j], U[j], j)
    for j in range(n):
        step[j] = (step[j] / w.d[j] if w.d[j] > 0.0 else 0.0) - dot(U[j], step, j)


@routine
def descend(w: Work) -> None:
    """Move each guess to its minimum by Levenberg and Marquardt's method, and write its cost.

    With no w.costs, only evaluate the first guess: its misfits, their variances and the Jacobian.
    """
    n, trial = w.n, w.step
    for g in range(len(w.guesses)):
        x, damping = w.guesses[g], 1e-3
        cost = math.inf
        copy_vector(x, trial, n)
        for _ in range(STEPS):
            reached = _cost(w, trial)
            gained = cost - reached
            if len(w.costs) == 0:
                return
            if gained > 0.0:
                cost, damping = reached, max(0.1 * damping, 1e-12)
                copy_vector(trial, x, n)
                copy_matrix(w.A, w.saved_S, n)
                copy_vector(w.gain, w.saved_s, n)
            else:
                damping *= 10.0
            if not cost < math.inf or abs(gained) < 1e-5 * (1.0 + cost) or damping > 1e6:
                break
            _damped_step(w, damping, trial)
            add_scaled(trial, 1.0, x, n)
        w.costs[g] = cost
