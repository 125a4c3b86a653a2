"""Checking an update's linearisation, and making the update again where it was poor.

An observation z = h(x) is linear only nearby. Two things can go wrong, and each has its test.

1. The correction is long, so h at the corrected state differs from its linear prediction. If that exceeds
   STRAIN sigmas, the update is iterated.
2. The epoch leaves the position so uncertain that h is curved within its covariance P = L L'. With
   D = L' Hessian(h) L, the second-order term has the mean square tr(D)^2 / 4 + tr(D D) / 2, which goes into the
   observation's variance. Iterating alone would make this case worse. A sensor's offset cannot be told from that
   term, and would seem to be learned from it, so the offset's variance grows too.
"""

from __future__ import annotations

import math

from navfilter.filters.epoch.readings import Epoch, observe
from navfilter.filters.epoch.system import Findings, Room, System
from navfilter.filters.factors import decompose
from navfilter.filters.forms.base import Gaussian
from navfilter.filters.native import Matrix, Vector, inline, kernel, local, routine
from navfilter.filters.records import DIFFERENCE, DIRECTION, GENERAL, INCONSISTENT, LENGTH, REJECTED, Reading
from navfilter.filters.rows import clear, copy_vector, dot
from navfilter.filters.sensors.beacons import sight
from navfilter.filters.site import Site, locate
from navfilter.filters.tracking.doubt import Doubt, copy_gaussian
from navfilter.filters.tracking.jumps import widen_state
from navfilter.filters.tracking.tallies import recent_beacons
from navfilter.filters.tracking.track import Program, TrackState

STRAIN = 0.5
# The second-order error is much the same from one epoch to the next, so a filter cannot average it away.
# It is therefore counted this many times: the least that keeps a track on one beacon honest in simulation.
LASTING = 12.0
# Where enough beacons are heard to fix the position, a larger variance would widen the covariance, and that the
# variance again, until the filter took no notice of them. So it is limited to this many times the observation's
# own, and a multiple of the mean square is added to the reported covariance in its place.
MOST = 6.0
COVERED = 3.0
NEGLIGIBLE = 0.25  # of an observation's own variance
DRIFT = 0.0025  # of the same, from which an offset's variance grows
MOST_DRIFT = 0.02  # and the most that it grows in an epoch, since a wider offset widens the position too
NEAR = 0.01  # sigmas. While a bound on both errors is below this, the geometry is sound and nothing else is tested
PASSES = 3  # the most times that the curvature is worked out again from the new covariance
MOST_ITERATIONS = 20
REACH = math.sqrt(3.0)  # sigmas to either side at which D is differenced, as for an unscented filter


@inline
def is_curved(epoch: Epoch) -> bool:
    """Whether any observation is not linear in the state."""
    for i in range(epoch.count):
        if epoch.readings[i].sighted or (epoch.readings[i].geometry == GENERAL and not epoch.designed):
            return True
    return False


@inline
def is_sound(site: Site, epoch: Epoch, correction: Vector, P: Matrix) -> bool:
    """Whether d^2 / 2r is negligible for each beacon at a distance r, where d covers the correction and the spread."""
    reach = 0.0
    for i in range(site.axes):
        reach += P[i, i] + correction[i] * correction[i]
    limit = reach * reach / (4.0 * NEAR * NEAR)
    for i in range(epoch.count):
        reading = epoch.readings[i]
        if reading.geometry == DIFFERENCE:  # its place is between its beacons, and either may be near
            return False
        if reading.sighted:
            square, variance = reading.value * reading.value, reading.variance
            if reading.lasting >= 0:  # its error is that of its source's state too
                variance += reading.slope * reading.slope
            if reading.geometry != LENGTH:
                dx, dy, dz = sight(site, reading)
                square = dx * dx + dy * dy + dz * dz
                variance *= math.radians(1.0) ** 2 * square if reading.geometry == DIRECTION else 1.0
            if variance < math.inf and not limit < square * variance:
                return False
        elif reading.geometry == GENERAL and not epoch.designed:
            return False
    return True


@kernel
def _second_order(system: System, x: Vector, P: Matrix, epoch: Epoch, room: Room, spread: Vector) -> None:
    """The mean square of each reading's second-order term, for a position with the covariance P."""
    n, axes, L, point, h = system.n, room.site.axes, room.factors.U, local(), room.scalar.h
    D, mean = room.sweep.L, local()  # a row for each reading
    decompose(P, axes, L, room.factors.d)
    for a in range(axes):
        for b in range(axes):
            L[a, b] *= math.sqrt(room.factors.d[a])
    for i in range(epoch.count):
        mean[i] = spread[i] = 0.0
    for a in range(axes):
        for side in range(2):
            sign = 1.0 - 2.0 * side
            copy_vector(x, point, n)
            for b in range(axes):
                point[b] += sign * REACH * L[a, b]
            locate(room.site, point)
            for i in range(epoch.count):
                if epoch.readings[i].sighted:
                    observe(system.sensors, room.site, epoch, i, point, h)
                    for b in range(axes):
                        D[i, b] = (D[i, b] if side else 0.0) + sign * dot(h, L[b], axes) / (2.0 * REACH)
                        if side:
                            mean[i] += 0.5 * D[i, b] * (a == b)
                            spread[i] += 0.5 * D[i, b] * D[i, b]
    for i in range(epoch.count):
        spread[i] += mean[i] * mean[i]
    locate(room.site, x)


@kernel
def _strained(epoch: Epoch, findings: Findings, spread: Vector, room: Room) -> bool:
    """Whether a residual differs from what the linearisation at the prediction says that it would be."""
    m = 0
    for i in range(epoch.count):
        result = findings.results[i]
        if result.status < REJECTED:
            error = (
                result.residual - result.innovation + dot(room.sweep.H[m], findings.correction, findings.n)
            )
            if error * error > STRAIN * STRAIN * (epoch.readings[i].variance + spread[i]):
                return True
            m += 1
    return False


@kernel
def _is_learned(system: System, offset: int, P: Matrix) -> bool:
    """Whether this is a constant offset whose variance has fallen to under half that of its prior."""
    dynamics = system.dynamics
    return bool(
        offset >= 0 and dynamics.tau[offset] == 0.0 and P[offset, offset] < 0.5 * dynamics.stationary[offset]
    )


@kernel
def _widen_offsets(
    system: System, epoch: Epoch, spread: Vector, doubt: Doubt, findings: Findings, room: Room
) -> None:
    """Add each reading's second-order error to the variance of its offset in doubt.prior."""
    for i in range(epoch.count):
        offset = epoch.readings[i].offset
        if _is_learned(system, offset, doubt.P):
            growth = min(spread[i], MOST_DRIFT * epoch.readings[i].variance) / epoch.count
            widen_state(system, doubt.prior, offset, 0.0, growth, findings, room)


@inline
def _unshared(program: Program, reading: Reading) -> float:
    """The share of a range's second-order variance that other beacons do not have too: (their extent / range)^2."""
    far = reading.geometry == LENGTH and 0.0 < 2.0 * program.extent < reading.value
    return float((2.0 * program.extent / reading.value) ** 2) if far else 1.0


@kernel
def _cover(system: System, x: Vector, epoch: Epoch, i: int, variance: float, P: Matrix, room: Room) -> None:
    """Widen the position's covariance along reading i's gradient g, by g g' variance / |g|^4."""
    axes, g = room.site.axes, room.scalar.h
    observe(system.sensors, room.site, epoch, i, x, g)
    length = dot(g, g, axes)
    for a in range(axes if length > 0.0 else 0):
        for b in range(axes):
            P[a, b] += g[a] * g[b] * variance / (length * length)


@kernel
def has_failed(epoch: Epoch, findings: Findings) -> bool:
    """Whether the overall test failed, or an observation was rejected."""
    failed = findings.outcome.marks & INCONSISTENT != 0
    for i in range(epoch.count):
        failed |= findings.results[i].status == REJECTED
    return bool(failed)


@routine
def refine(program: Program, track: TrackState, state: Gaussian, findings: Findings, iterations: int) -> None:
    """Test the update that has just led from doubt.prior to `state` and doubt.P, and make it again if it fails."""
    system, epoch, room, doubt, outcome = (
        program.system,
        track.epoch,
        track.room,
        track.doubt,
        findings.outcome,
    )
    spread, square, variances, added = local(), local(), local(), local()
    alone = max(recent_beacons(track.tallies), epoch.count) < room.site.axes
    sighted = False
    for i in range(epoch.count):
        variances[i], added[i], spread[i], square[i] = epoch.readings[i].variance, 0.0, 0.0, 0.0
        sighted |= epoch.readings[i].sighted != 0
    doubt.bent, misfitting, widened = 0, outcome.nis > 4.0 * outcome.dof, False
    for done in range(PASSES):
        again = drifting = False
        if program.curving and sighted:
            _second_order(system, state.x, doubt.P, epoch, room, spread)
            for i in range(epoch.count):
                drifting |= (
                    spread[i] > DRIFT * variances[i]
                    and _is_learned(system, epoch.readings[i].offset, doubt.P)
                    and not widened
                )
                square[i] = spread[i]
                spread[i] = (
                    LASTING * square[i]
                    if alone
                    else min(_unshared(program, epoch.readings[i]) * LASTING * square[i], MOST * variances[i])
                )
                again |= abs(spread[i] - added[i]) > NEGLIGIBLE * variances[i] + 0.5 * added[i]
        if iterations == 1 and program.iterations == 0 and _strained(epoch, findings, spread, room):
            iterations, again = MOST_ITERATIONS, True
            # The first covariance was that of a poor linearisation, and says nothing of the curvature.
            if done == 0:
                clear(spread, epoch.count)
                drifting = False
        if not (again or drifting):
            break
        if drifting:
            _widen_offsets(system, epoch, square, doubt, findings, room)
            widened = True
        for i in range(epoch.count):
            epoch.readings[i].variance, added[i] = variances[i] + spread[i], spread[i]
            doubt.bent |= misfitting and spread[i] > variances[i]
        copy_gaussian(doubt.prior, state)
        outcome.marks &= ~INCONSISTENT
        outcome.log_likelihood = program.update(system, state, epoch, iterations, findings, room)
        outcome.marks |= system.form.covariance(state, doubt.P, room.form)
    for i in range(epoch.count):
        epoch.readings[i].variance = variances[i]
        doubt.inflation = max(doubt.inflation, 1.0 + added[i] / variances[i])
        if program.curving and not alone and LASTING * square[i] > added[i] + NEGLIGIBLE * variances[i]:
            _cover(system, state.x, epoch, i, COVERED * square[i] / epoch.count, doubt.P, room)


@inline
def checked_update(program: Program, track: TrackState, state: Gaussian, findings: Findings) -> bool:
    """The model's update of one hypothesis, checked. Returns whether its geometry is sound.

    If it is not, doubt.prior has the prediction and doubt.P the new covariance.
    """
    system, epoch, room, doubt = program.system, track.epoch, track.room, track.doubt
    iterations = max(program.iterations, MOST_ITERATIONS if track.now.settle > 0 else 1)
    doubt.covered = program.checked != 0 and state.standing.rank == state.n and is_curved(epoch)
    if doubt.covered:
        copy_gaussian(state, doubt.prior)
    findings.outcome.log_likelihood = program.update(system, state, epoch, iterations, findings, room)
    if not doubt.covered:
        return True
    findings.outcome.marks |= system.form.covariance(state, doubt.P, room.form)
    if is_sound(room.site, epoch, findings.correction, doubt.P):
        return True
    program.refine(program, track, state, findings, iterations)
    return False
