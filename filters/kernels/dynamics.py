"""A time step, as a transition and factored process noise.

Each routine reads w.now.dt and the state w.x. It writes F, the noise vectors G with their count
(Q = sum of G[c]' G[c]), each bias's decay and drive, and the predicted state w.ahead. The kinematic ones
also step backwards, which a fix and the smoother use.
"""

from __future__ import annotations

import math

from navfilter.filters.kernels.factors import (
    LONG,
    add_scaled,
    clear,
    combine,
    copy_matrix,
    copy_vector,
    decompose,
    dot,
    gram,
    transpose,
)
from navfilter.filters.kernels.geodesy import locate
from navfilter.filters.kernels.records import ECEF
from navfilter.filters.kernels.work import Work
from navfilter.filters.native import Matrix, Vector, inline, kernel, local, routine


@inline
def advance(w: Work, source: Vector, target: Vector) -> None:
    """target = the whole transition times source."""
    for i in range(w.moving):
        target[i] = dot(w.F[i], source, w.moving)
    for i in range(w.moving, w.n):
        target[i] = w.decay[i] * source[i]


@inline
def advance_all(w: Work, source: Matrix, target: Matrix, columns: Matrix) -> None:
    """`advance` for n rows. Long ones are sums of F's columns, which vectorise where dot products may not."""
    moving, total = w.moving, local()
    if moving > LONG:
        transpose(w.F, columns, moving)
    for j in range(w.n):
        if moving > LONG:
            clear(total, moving)
            combine(total, source[j], columns, 0, moving, moving)
            copy_vector(total, target[j], moving)
            for i in range(moving, w.n):
                target[j, i] = w.decay[i] * source[j, i]
        else:
            advance(w, source[j], target[j])


@kernel
def append_noise(w: Work, W: Matrix, count: int) -> int:
    """Append every noise vector, the biases' too, to the rows of W. Returns the new count."""
    for c in range(w.now.noises):
        clear(W[count], w.n)
        copy_vector(w.G[c], W[count], w.moving)
        count += 1
    for i in range(w.moving, w.n):
        if w.drive[i] > 0.0:
            clear(W[count], w.n)
            W[count, i] = math.sqrt(w.drive[i])
            count += 1
    return count


@kernel
def _begin(w: Work) -> None:
    """F = I and no noise for the dynamics, and the step of the clock and the biases."""
    dt, now = w.now.dt, w.now
    for i in range(w.moving):
        clear(w.F[i], w.moving)
        clear(w.G[i], w.moving)
        w.F[i, i] = 1.0
    now.noises = 0
    if w.moving > w.motion:
        offset, drift, root = w.motion, w.motion + 1, math.sqrt(abs(dt))
        w.F[offset, drift] = dt
        w.G[0, offset] = root * math.sqrt(w.roots[4] ** 2 + (w.roots[5] * dt) ** 2 / 12.0)
        w.G[1, offset], w.G[1, drift] = root * w.roots[5] * dt / 2.0, root * w.roots[5]
        now.noises = 2
    for i in range(w.moving, w.n):
        w.decay[i], w.drive[i] = 1.0, 0.0
        if w.tau[i] > 0.0:
            w.decay[i] = math.exp(-abs(dt) / w.tau[i])
            w.drive[i] = -w.stationary[i] * math.expm1(-2.0 * abs(dt) / w.tau[i])


@kernel
def _polynomial(w: Work) -> None:
    """Taylor's series in each axis. The noise's factor is a fixed pattern times powers of dt."""
    dt, axes, order = w.now.dt, w.axes, w.order
    _begin(w)
    term = 1.0
    for lead in range(1, order):
        term *= dt / lead
        for i in range((order - lead) * axes):
            w.F[i, i + lead * axes] = term
    if w.frame == ECEF:
        locate(w, w.x)  # q is given east, north and up
    for axis in range(axes):
        for c in range(len(w.pattern) if w.roots[axis] > 0.0 else 0):
            g = w.G[w.now.noises]
            w.now.noises += 1
            size = w.roots[axis] * (dt if w.piecewise else math.sqrt(abs(dt)))
            for level in range(order - 1, -1, -1):
                if w.frame == ECEF:
                    for i in range(3):
                        g[level * 3 + i] = size * w.pattern[c, level] * w.enu[axis, i]
                else:
                    g[level * axes + axis] = size * w.pattern[c, level]
                size *= dt


@routine
def kinematic(w: Work) -> None:
    """Deakin, equations 160 to 162."""
    if w.now.dt != w.now.cached or w.frame == ECEF:
        _polynomial(w)
        w.now.cached = w.now.dt
    advance(w, w.x, w.ahead)


@routine
def turn(w: Work) -> None:
    """The velocity turns clockwise at a constant rate, and the position follows the arc."""
    _polynomial(w)
    dt, F, x = w.now.dt, w.F, w.x
    ve, vn, rate = w.axes, w.axes + 1, w.motion - 1
    angle = math.radians(x[rate]) * dt
    sin, cos = math.sin(angle), math.cos(angle)
    if abs(angle) < 1e-2:  # series for sin(a) / a and (1 - cos(a)) / a, and their derivatives
        a2 = angle * angle
        along, across = (
            1.0 - a2 / 6.0 * (1.0 - a2 / 20.0),
            angle / 2.0 * (1.0 - a2 / 12.0 * (1.0 - a2 / 30.0)),
        )
        d_along, d_across = -angle / 3.0 * (1.0 - a2 / 10.0), 0.5 - a2 / 8.0 * (1.0 - a2 / 18.0)
    else:
        along, across = sin / angle, (1.0 - cos) / angle
        d_along, d_across = (cos - along) / angle, (sin - across) / angle
    F[0, ve], F[0, vn], F[1, ve], F[1, vn] = dt * along, dt * across, -dt * across, dt * along
    F[ve, ve], F[ve, vn], F[vn, ve], F[vn, vn] = cos, sin, -sin, cos
    advance(w, x, w.ahead)
    per_rate = math.radians(dt)
    F[0, rate] = per_rate * dt * (d_along * x[ve] + d_across * x[vn])
    F[1, rate] = per_rate * dt * (d_along * x[vn] - d_across * x[ve])
    F[ve, rate], F[vn, rate] = per_rate * w.ahead[vn], -per_rate * w.ahead[ve]
    w.G[w.now.noises, rate] = w.roots[3] * (dt if w.piecewise else math.sqrt(abs(dt)))
    w.now.noises += 1


@kernel
def _take_noise(w: Work, G: Matrix) -> None:
    for c in range(len(G)):
        if dot(G[c], G[c], w.motion) > 0.0:
            copy_vector(G[c], w.G[w.now.noises], w.motion)
            w.now.noises += 1


@routine
def linear(w: Work) -> None:
    """The model's matrices, or those that came with the epoch."""
    k, now = w.now.k, w.now
    own_F = len(w.step_F) > 0 and not math.isnan(w.step_F[k, 0, 0])
    own_G = len(w.step_G) > 0 and not math.isnan(w.step_G[k, 0, 0])
    if own_F or own_G or now.dt != now.cached:
        _begin(w)
        copy_matrix(w.step_F[k] if own_F else w.model_F, w.F, w.motion)
        _take_noise(w, w.step_G[k] if own_G else w.model_G)
        now.cached = math.nan if own_F or own_G else now.dt
    advance(w, w.x, w.ahead)
    if len(w.u) > 0 and not math.isnan(w.u[k, 0]):
        for i in range(w.motion):
            w.ahead[i] += dot(w.model_B[i], w.u[k], len(w.u[k]))


@kernel
def _multiply(A: Matrix, B: Matrix, n: int, product: Matrix) -> None:
    for i in range(n):
        clear(product[i], n)
        for k in range(n):
            if A[i, k] != 0.0:
                add_scaled(product[i], A[i, k], B[k], n)


@kernel
def _discretise(w: Work) -> None:
    """F = exp(A dt) and Q = the integral of F density F', by series over a short step and then doubling.

    Doubling adds positive terms only. Van Loan's exponential overflows on a stable A and a long step.
    """
    n, A, F = w.motion, w.model_F, w.F
    Q, term, product = w.A, w.T, w.W
    norm = 0.0
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += abs(A[i, j])
        norm = max(norm, total)
    h, doublings = w.now.dt, 0
    while norm * h > 0.25:
        h, doublings = h / 2.0, doublings + 1
    terms = 18 + 2 * min(n, 8)  # a chain of integrators reaches its first state only in term 2n
    copy_matrix(F, term, n)
    for power in range(1, terms):
        _multiply(A, term, n, product)
        for i in range(n):
            for j in range(n):
                term[i, j] = product[i, j] * h / power
                F[i, j] += term[i, j]
    gram(w.model_G, len(w.model_G), n, term)
    for i in range(n):
        clear(Q[i], n)
    for power in range(2, terms + 2):
        _multiply(A, term, n, product)
        for i in range(n):
            for j in range(n):
                Q[i, j] += h * term[i, j]
                term[i, j] = (product[i, j] + product[j, i]) * h / power
    for _ in range(doublings):
        _multiply(F, Q, n, product)
        for i in range(n):
            for j in range(n):
                Q[i, j] += dot(product[i], F[j], n)
        _multiply(F, F, n, product)
        copy_matrix(product, F, n)
    decompose(Q, n, term, w.a)
    for j in range(n):
        if not w.a[j] <= 0.0:
            add_scaled(w.G[w.now.noises], math.sqrt(w.a[j]), term[j], n)
            w.now.noises += 1


@routine
def continuous(w: Work) -> None:
    if w.now.dt != w.now.cached:
        _begin(w)
        _discretise(w)
        w.now.cached = w.now.dt
    advance(w, w.x, w.ahead)


DYNAMICS = {
    "constant": kinematic,
    "constant_velocity": kinematic,
    "constant_acceleration": kinematic,
    "constant_jerk": kinematic,
    "coordinated_turn": turn,
    "linear": linear,
    "continuous": continuous,
}
