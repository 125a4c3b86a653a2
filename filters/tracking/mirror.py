"""Mirror images. Beacons in one plane, or on one line in two axes, cannot tell its two sides apart.

While the point is far from that plane, its own motion says which side it is on. Once it has come within a few
sigma, it may leave on either. Then the mirror image becomes the track's rival or, if the model has `start.side`,
the state is held to that side.
"""

from __future__ import annotations

import math

from navfilter.filters.epoch.system import Findings, Room, System
from navfilter.filters.factors import gram_schmidt
from navfilter.filters.forms.base import Gaussian
from navfilter.filters.native import Matrix, Vector, kernel, local, routine
from navfilter.filters.records import FRESH
from navfilter.filters.rows import add_scaled, clear, copy_vector, dot
from navfilter.filters.site import Site, by_position, level, locate
from navfilter.filters.tracking.doubt import copy_gaussian
from navfilter.filters.tracking.tallies import Tallies, is_recent
from navfilter.filters.tracking.track import Program, TrackState

# Sigmas across the plane, within which a point may have crossed it, and beacons count as lying in it.
CLOSE = 3.0
CLEAR = 2.0  # sigmas from the plane, from which a state is left as it is by `start.side`
FLAT = 0.1  # beacons whose scatter off their plane is under this share of that within it have two sides


@kernel
def _scatter(tallies: Tallies, site: Site, centre: Vector, S: Matrix) -> int:
    """The centre and the covariance of the beacons of the last round, from the located point. Returns their count."""
    axes, count, b = site.axes, 0, local()
    clear(centre, axes)
    for i in range(axes):
        clear(S[i], axes)
    for slot in range(tallies.count):
        tally = tallies.rows[slot]
        if is_recent(tallies, slot):
            east, north, up = level(
                site, tally.x - site.point[0], tally.y - site.point[1], tally.z - site.point[2]
            )
            by_position(site, east, north, up, b)
            count += 1
            for i in range(axes):
                b[i] -= centre[i]
                centre[i] += b[i] / count
            for i in range(axes):
                add_scaled(S[i], b[i] * (count - 1) / count, b, axes)
    for i in range(axes):
        for j in range(axes):
            S[i, j] /= max(count, 1)
    return count


@kernel
def _variance_along(P: Matrix, direction: Vector, axes: int) -> float:
    total = 0.0
    for i in range(axes):
        total += direction[i] * dot(P[i], direction, axes)
    return max(total, 0.0)


@kernel
def _normal(S: Matrix, axes: int, A: Matrix, normal: Vector) -> bool:
    """The direction of least scatter, by power iteration on the adjugate of S. False if there are several."""
    for i in range(axes):
        for j in range(axes):
            if axes == 3:
                p, q, r, s = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
                A[i, j] = S[p, r] * S[q, s] - S[p, s] * S[q, r]
            else:
                A[i, j] = 1.0 if axes == 1 else S[1 - i, 1 - j] * (1.0 if i == j else -1.0)
    largest, size, product = 0, 0.0, local()
    for i in range(axes):
        largest, size = i if A[i, i] > A[largest, largest] else largest, size + S[i, i]
    if not A[largest, largest] > (1e-6 * size * size if axes == 3 else 0.0):
        return False
    copy_vector(A[largest], product, axes)
    for _ in range(4):
        length = math.sqrt(dot(product, product, axes))
        for i in range(axes):
            normal[i] = product[i] / length
        for i in range(axes):
            product[i] = dot(A[i], normal, axes)
    return True


@kernel
def _turn_over(vector: Vector, normal: Vector, axes: int, order: int) -> None:
    for first in range(0, axes * order, axes):
        across = 0.0
        for i in range(axes):
            across += normal[i] * vector[first + i]
        for i in range(axes):
            vector[first + i] -= 2.0 * across * normal[i]


@kernel
def _reflect(system: System, state: Gaussian, normal: Vector, height: float, room: Room) -> None:
    """Replace a state that is `height` above the plane by its mirror image."""
    n, axes, factors, W, x, weights = state.n, room.site.axes, room.factors, room.form.W, local(), local()
    copy_vector(state.x, x, axes)
    _turn_over(state.x, normal, axes, system.order)
    for i in range(axes):
        state.x[i] = x[i] - 2.0 * height * normal[i]
    system.form.factor(state, factors, room.form)
    for j in range(n):
        copy_vector(factors.U[j], W[j], n)
        _turn_over(W[j], normal, axes, system.order)
        weights[j] = factors.d[j]
    gram_schmidt(W, weights, n, factors.U, factors.d, n)
    system.form.load(state, factors, room.form)


@kernel
def _truncate(
    system: System,
    state: Gaussian,
    normal: Vector,
    height: float,
    sigma: float,
    findings: Findings,
    room: Room,
) -> float:
    """Give the state the mean and the variance that it has if its height is positive. Returns its rise.

    With z = height / sigma and m = pdf(z) / cdf(z), the mean rises by m sigma, and the variance falls by the share
    m (m + z). One scalar observation has the same effect, in every form, and the smoother needs nothing more.
    """
    z, scalar = height / sigma, room.scalar
    m = math.sqrt(2.0 / math.pi) * math.exp(-0.5 * z * z) / math.erfc(-z / math.sqrt(2.0))
    share = m * (m + z)
    clear(scalar.h, state.n)
    copy_vector(normal, scalar.h, room.site.axes)
    clear(scalar.correction, state.n)
    scalar.r, scalar.innovation = sigma * sigma * (1.0 - share) / share, m * sigma / share
    findings.outcome.marks |= system.form.absorb(state, scalar, room.form)
    add_scaled(state.x, m * sigma / share, scalar.gain, state.n)
    add_scaled(findings.shift, m * sigma / share, scalar.gain, state.n)
    return m * sigma


@routine
def check_plane(program: Program, track: TrackState, sound: bool) -> None:
    """After the track's own update: hold it to its side of the beacons' plane, or give it a rival on the other."""
    system, state, room, doubt, findings = (
        program.system,
        track.state,
        track.room,
        track.doubt,
        track.findings,
    )
    site, axes, centre, normal, side = room.site, room.site.axes, local(), local(), local()
    S, A = room.sweep.M, room.sweep.L
    if _scatter(track.tallies, site, centre, S) < axes or not _normal(S, axes, A, normal):
        return
    by_position(site, program.side[0], program.side[1], program.side[2], side)
    toward = dot(side, normal, axes)
    for i in range(axes if toward < 0.0 else 0):
        normal[i] = -normal[i]
    height, sigma = -dot(centre, normal, axes), math.sqrt(_variance_along(doubt.P, normal, axes))
    thickness, width = math.sqrt(_variance_along(S, normal, axes)), 0.0
    for i in range(axes):
        width += S[i, i]
    if thickness > FLAT * math.sqrt(width):
        return
    if abs(toward) > 0.5:
        height += CLEAR * thickness  # the side begins beyond the beacons themselves
        if height < CLEAR * sigma:
            if height < -sigma:  # the update has gone over to the mirror image
                _reflect(system, state, normal, height - CLEAR * thickness, room)
                findings.outcome.marks |= FRESH
            elif sigma > 0.0:
                _truncate(system, state, normal, height, sigma, findings, room)
            doubt.covered = 0
            locate(site, state.x)
    elif not sound and thickness < CLOSE * sigma:
        # By the prediction, the log odds of the mirror image are -2 height predicted / its variance.
        predicted = height - dot(findings.correction, normal, axes)
        system.form.covariance(doubt.prior, room.sweep.S, room.form)
        reachable = height * predicted < CLOSE * CLOSE * _variance_along(room.sweep.S, normal, axes)
        # In the plane a range has no derivative across it. If the ranges say that the point has left, try both sides.
        astride = doubt.bent != 0 and abs(height) < sigma
        if astride:
            for i in range(axes if height < 0.0 else 0):
                normal[i] = -normal[i]
            height = abs(height) + _truncate(system, state, normal, abs(height), sigma, findings, room)
            doubt.covered = 0
            locate(site, state.x)
        if astride or (reachable and not doubt.contest.alive):
            copy_gaussian(state, doubt.rival)
            _reflect(system, doubt.rival, normal, height, room)
            doubt.contest.alive, doubt.contest.age, doubt.rival.standing.log_weight = 1, 0, 0.0
