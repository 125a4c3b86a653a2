"""The unscented filter, as a linearisation by sigma points, so that every form and every test serves it.

With P = sum of d_j L_j' L_j (Cholesky's factor), the points are x and x +- c sqrt(d_j) L_j, c^2 = alpha^2 (n + kappa).
For a function g, let D_j be half the difference of its two values along L_j, and e_j their mean less g(x). Then

    the mean is g(x) + m, with m = sum of e_j / c^2;
    the slope A, with A L_j = D_j / (c sqrt(d_j)), takes the place of the Jacobian;
    what the slope leaves, sum of e_j' e_j / c^2 + (beta - alpha^2) m' m, is added to the noise.

That is exactly van der Merwe's scaled transform. If a point falls where g is undefined, that step is an extended one.
"""

from __future__ import annotations

import math

from navfilter.filters.epoch.readings import Epoch, observe
from navfilter.filters.epoch.system import Findings
from navfilter.filters.epoch.update import write_residuals
from navfilter.filters.epoch.variants import Variant, VariantRoom, spread_into
from navfilter.filters.factors import gram_schmidt
from navfilter.filters.forms.base import Gaussian
from navfilter.filters.motion.step import compute_step
from navfilter.filters.native import Matrix, Vector, kernel, local, routine
from navfilter.filters.rows import add_scaled, clear, copy_vector, dot
from navfilter.filters.site import WITH_NOISE, WITHOUT_NOISE, locate


@kernel
def _cholesky(system: Variant, state: Gaussian, room: VariantRoom) -> bool:
    """room.L, with unit lower triangular columns as rows, and room.d: the U-D factors of the states in reverse.

    Returns whether every d is positive, so that no Jacobian is needed.
    """
    n, W, U, d = state.n, room.form.W, room.factors.U, room.factors.d
    system.form.factor(state, room.factors, room.form)
    for j in range(n):
        room.d[j] = d[j]
        for i in range(n):
            W[j, i] = U[j, n - 1 - i]
    gram_schmidt(W, room.d, n, U, d, n)
    for j in range(n):
        room.d[j] = d[n - 1 - j]
        for i in range(n):
            room.L[j, i] = U[n - 1 - j, n - 1 - i]
    spread = True
    for j in range(n):
        spread &= d[j] > 0.0
    return spread


@kernel
def _solve(slope: Vector, along: Vector, L: Matrix, n: int) -> None:
    """The row whose product with each L_j is along[j]."""
    for j in range(n - 1, -1, -1):
        slope[j] = along[j]
        for i in range(j + 1, n):
            slope[j] -= slope[i] * L[j, i]


@kernel
def _sample_motion(
    system: Variant, x: Vector, dt: float, inputs: Vector, centre: Vector, room: VariantRoom
) -> bool:
    """Fill room.along and room.bend, a row for each state of the motion. No later L_j moves those states."""
    step, point = room.step, room.sweep.point
    for j in range(step.motion):
        reach = system.spread * math.sqrt(room.d[j])
        for side in range(2 if reach > 0.0 else 0):
            sign = 1.0 - 2.0 * side
            copy_vector(x, point, step.n)
            add_scaled(point, sign * reach, room.L[j], step.n)
            compute_step(system.dynamics, room.site, point, dt, inputs, step)
            if room.site.fault:
                return False
            for i in range(step.motion):
                change = 0.5 * (step.ahead[i] - centre[i])
                room.along[i, j] = side * room.along[i, j] + sign * change / reach
                room.bend[i, j] += change
    return True


@routine
def predict(system: Variant, state: Gaussian, dt: float, inputs: Vector, room: VariantRoom) -> int:
    """The time update. It leaves the slope and all the noise in room.step. Returns the marks."""
    step, site, centre, mean, weights = room.step, room.site, local(), local(), local()
    site.fault, step.cached, n, W = 0, math.nan, step.motion, room.form.W
    if state.standing.rank == state.n:
        site.values_only = WITH_NOISE if _cholesky(system, state, room) else 0
        compute_step(system.dynamics, site, state.x, dt, inputs, step)
        site.values_only = 0
    if site.fault or state.standing.rank < state.n:
        return system.inner_predict(system, state, dt, inputs, room)
    count = step.noises
    copy_vector(step.ahead, centre, step.n)
    for c in range(count):
        copy_vector(step.G[c], W[c], step.moving)
        weights[c] = 1.0
    for i in range(n):
        for j in range(n):  # the Jacobian serves where there is no spread
            room.along[i, j], room.bend[i, j] = dot(step.F[i], room.L[j], n), 0.0
    site.values_only = WITHOUT_NOISE
    defined = _sample_motion(system, state.x, dt, inputs, centre, room)
    site.values_only, step.cached = 0, math.nan
    if not defined:
        return system.inner_predict(system, state, dt, inputs, room)
    for j in range(n + 1):
        clear(W[count + j], step.moving)
        weights[count + j] = system.spread**-2 if j < n else system.centre
    for i in range(n):
        _solve(step.F[i], room.along[i], room.L, n)
        mean[i] = 0.0
        for j in range(n):
            W[count + j, i] = room.bend[i, j]
            mean[i] += room.bend[i, j] / system.spread**2
        W[count + n, i] = mean[i]
    spread_into(W, weights, count + n + 1, step.moving, step.G)
    step.noises = step.moving
    add_scaled(centre, 1.0, mean, n)
    copy_vector(centre, state.x, step.n)
    copy_vector(centre, step.ahead, step.n)
    return system.form.propagate(state, step, room.form)


@kernel
def _sample_readings(system: Variant, x: Vector, epoch: Epoch, centre: Vector, room: VariantRoom) -> bool:
    """Fill room.along and room.bend, a row for each reading, whose misfit at x is in `centre`."""
    n, point = epoch.n, room.sweep.point
    for j in range(n):
        reach = system.spread * math.sqrt(room.d[j])
        for side in range(2 if reach > 0.0 else 0):
            sign = 1.0 - 2.0 * side
            copy_vector(x, point, n)
            add_scaled(point, sign * reach, room.L[j], n)
            locate(room.site, point)
            for i in range(epoch.count):
                if not math.isnan(centre[i]):
                    change = 0.5 * (
                        centre[i] - observe(system.sensors, room.site, epoch, i, point, room.scalar.h)
                    )
                    if math.isnan(change):
                        return False
                    room.along[i, j] = side * room.along[i, j] + sign * change / reach
                    room.bend[i, j] += change
    return True


@kernel
def _as_linear(system: Variant, x: Vector, epoch: Epoch, centre: Vector, room: VariantRoom) -> None:
    """Write room.linear: the same readings as rows of H, with the noise that those leave."""
    n, linear, mean = epoch.n, room.linear, local()
    linear.count, linear.designed, linear.width = epoch.count, 1, max(epoch.count - 1, 0)
    for i in range(epoch.count):
        linear.readings[i] = epoch.readings[i]
        reading, mean[i] = linear.readings[i], 0.0
        _solve(linear.design[i], room.along[i], room.L, n)
        for j in range(n):
            mean[i] += room.bend[i, j] / system.spread**2
        reading.kind, reading.lasting, reading.constant = 0, -1, 0.0
        reading.value = centre[i] - mean[i] + dot(linear.design[i], x, n)
        for c in range(i + 1):
            left = (
                dot(room.bend[i], room.bend[i - c], n) / system.spread**2
                + system.centre * mean[i] * mean[i - c]
            )
            if c == 0:
                reading.variance += max(left, 0.0)
            else:
                linear.band[i, c - 1] = left + (epoch.band[i, c - 1] if c <= epoch.width else 0.0)


@routine
def update(
    system: Variant, state: Gaussian, epoch: Epoch, iterations: int, findings: Findings, room: VariantRoom
) -> float:
    """The measurement update, from new points about the prediction. Returns the log-likelihood."""
    n, site, h, centre = state.n, room.site, room.scalar.h, local()
    if state.standing.rank < n or epoch.count == 0:
        return system.inner_update(system, state, epoch, iterations, findings, room)
    site.values_only = 1 if _cholesky(system, state, room) else 0
    locate(site, state.x)
    site.fault = 0
    for i in range(epoch.count):
        centre[i] = observe(system.sensors, site, epoch, i, state.x, h)
        for j in range(n):
            room.along[i, j], room.bend[i, j] = dot(h, room.L[j], n), 0.0
    site.values_only = 1
    defined = site.fault == 0 and _sample_readings(system, state.x, epoch, centre, room)
    site.values_only = 0
    if not defined:
        return system.inner_update(system, state, epoch, iterations, findings, room)
    _as_linear(system, state.x, epoch, centre, room)
    log_likelihood = system.inner_update(system.plain, state, room.linear, 1, findings, room)
    write_residuals(system, state.x, epoch, findings, room)
    return log_likelihood
