"""The compiled half of finding a fix: a window of observations, evaluated and fitted from trial states."""

from __future__ import annotations

import math

from navfilter.filters.epoch.readings import Epoch, Observations, gather, observe
from navfilter.filters.epoch.system import Room, System
from navfilter.filters.factors import decompose
from navfilter.filters.motion.step import compute_step
from navfilter.filters.native import Matrix, Struct, Vector, kernel, local, routine
from navfilter.filters.rows import add_scaled, clear, copy_matrix, copy_vector, dot
from navfilter.filters.site import locate

STEPS = 80


class Fit(Struct):
    """The state at the newest time, to be fitted to a batch and to a prior that is given as a normal matrix."""

    system: System
    batch: Observations
    prior: Matrix
    prior_mean: Vector

    # The observations at the last state that was tried.
    misfits: Vector
    variances: Vector
    jacobian: Matrix

    epoch: Epoch
    room: Room


@kernel
def _evaluate(fit: Fit, guess: Vector) -> None:
    system, batch, step, site, h = fit.system, fit.batch, fit.room.step, fit.room.site, fit.room.scalar.h
    for k in range(len(batch.t)):
        if batch.bounds[k + 1] == batch.bounds[k]:
            continue
        gather(batch, k, fit.epoch)
        compute_step(
            system.dynamics, site, guess, batch.t[k] - batch.t[len(batch.t) - 1], batch.no_inputs, step
        )
        locate(site, step.ahead)
        for i in range(fit.epoch.count):
            j, misfit = batch.bounds[k] + i, observe(system.sensors, site, fit.epoch, i, step.ahead, h)
            spread, row = fit.epoch.readings[i].variance, fit.jacobian[j]
            for c in range(step.noises):  # an older observation is blurred by the motion since
                blur = dot(h, step.G[c], step.moving)
                spread += blur * blur
            fit.misfits[j], fit.variances[j] = 0.0 if math.isnan(misfit) else misfit, spread
            clear(row, step.n)
            for c in range(step.moving):
                add_scaled(row, h[c], step.F[c], step.moving)
            for c in range(step.moving, step.n):
                row[c] = h[c] * step.decay[c]


@kernel
def _cost(fit: Fit, guess: Vector, N: Matrix, b: Vector) -> float:
    """The weighted squares at a guess, ignoring correlations. Writes the normal equations N step = b."""
    n, away = fit.system.n, local()
    _evaluate(fit, guess)
    copy_matrix(fit.prior, N, n)
    for i in range(n):
        away[i] = fit.prior_mean[i] - guess[i]
    for i in range(n):
        b[i] = dot(fit.prior[i], away, n)
    cost = dot(b, away, n)
    for j in range(len(fit.misfits)):
        row, weighted = fit.jacobian[j], fit.misfits[j] / fit.variances[j]
        cost += weighted * fit.misfits[j]
        add_scaled(b, weighted, row, n)
        for i in range(n):
            if row[i] != 0.0:
                add_scaled(N[i], row[i] / fit.variances[j], row, n)
    return cost


@kernel
def _damped_step(N: Matrix, b: Vector, damping: float, room: Room, step: Vector) -> None:
    """Solve the normal equations with their diagonal raised."""
    n, axes, raised, U, d = room.step.n, room.site.axes, room.form.A, room.factors.U, room.factors.d
    copy_matrix(N, raised, n)
    largest = 0.0
    for i in range(axes):  # all coordinates are metres, so they are damped alike
        largest = max(largest, N[i, i])
    for i in range(n):
        raised[i, i] += damping * (largest if i < axes else N[i, i])
    decompose(raised, n, U, d)
    copy_vector(b, step, n)
    for j in range(n - 1, -1, -1):
        add_scaled(step, -step[j], U[j], j)
    for j in range(n):
        step[j] = (step[j] / d[j] if d[j] > 0.0 else 0.0) - dot(U[j], step, j)


@routine
def descend(fit: Fit, guesses: Matrix, costs: Vector, steps: int) -> None:
    """Move each guess towards its minimum by Levenberg and Marquardt's method, and write its cost.

    With `steps` 1 the guesses are only evaluated.
    """
    n, room, b = fit.system.n, fit.room, local()
    trial, N, best_N, best_b = room.sweep.point, room.form.A, room.sweep.S, room.sweep.s
    for g in range(len(guesses)):
        x, damping, cost = guesses[g], 1e-3, math.inf
        copy_vector(x, trial, n)
        for _ in range(steps):
            reached = _cost(fit, trial, N, b)
            gained = cost - reached
            if gained > 0.0:
                cost, damping = reached, max(0.1 * damping, 1e-12)
                copy_vector(trial, x, n)
                copy_matrix(N, best_N, n)
                copy_vector(b, best_b, n)
            else:
                damping *= 10.0
            if steps == 1 or not cost < math.inf or abs(gained) < 1e-5 * (1.0 + cost) or damping > 1e6:
                break
            _damped_step(best_N, best_b, damping, room, trial)
            add_scaled(trial, 1.0, x, n)
        costs[g] = cost
