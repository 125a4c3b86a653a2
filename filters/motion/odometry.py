"""Dead reckoning: a body that moves along its heading by what its odometry says.

The heading is carried as a vector u = k (sin, cos), where k is the true length of an odometer's metre. A move is linear
in u, so a track can start from u = 0 and find its heading, with no angle to linearise about. The velocity carries the
position from one reading to the next, and on as `constant_velocity` does if the odometry stops.
"""

from __future__ import annotations

import math
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from navfilter.filters.context import Column, Context
from navfilter.filters.errors import FilterError
from navfilter.filters.frames import Frame
from navfilter.filters.inputs import Input
from navfilter.filters.motion import reckoning
from navfilter.filters.motion.base import Learned, Motion
from navfilter.filters.motion.reckoning import (
    BLIND,
    COASTED,
    COMPASS,
    LATE,
    MOVED,
    OVERDUE,
    PACE,
    RATE,
    SPEED,
    SWEPT,
    TURNED,
    WIDTH,
)
from navfilter.filters.motion.step import Step, factor, multiply_motion, new_noise
from navfilter.filters.native import Matrix, Struct, Vector, kernel, routine
from navfilter.filters.records import ECEF, LOCAL
from navfilter.filters.schema import LEARNABLE, NonNegative
from navfilter.filters.site import Site, in_metres, locate

DIRECTION = ("forward_e", "forward_n")
KNOWN = 0.5  # the length of u from which it has a direction
TRACE = 1e-4  # of a state that a step keeps when it replaces it, since the information forms need the inverse of F
FROM_COMPASS = 0.3, 0.05  # the sigmas of u, across and along, when a compass first gives it

# The limits are those of very poor odometry. Without them, a free heading would soak up the errors of the ranges.
LEARNED = {
    "q_distance": Learned(0, 2, 1e-3, implied=True, most=1.0),
    "q_turn": Learned(1, 2, 1.0, implied=True, most=10.0),
    "q_slip": Learned(2, 2, 0.1, implied=True, most=1.0),
    "q_bias": Learned(3, 2, 1e-5, implied=True, most=1e-2),
    "q_scale": Learned(4, 2, 1e-5, implied=True, most=1e-3),
}
DISTANCE, TURN, SLIP, BIAS, SCALE = range(5)
SLOPE = 0.01  # m² for each metre, of the height


class Densities(Struct):
    q: float
    values: Vector  # in the order of LEARNED


@kernel
def _density(model: Densities, step: Step, which: int) -> float:
    return float(model.values[which] * factor(step, which) ** 2)


@kernel
def _level_axes(site: Site, x: Vector, axes: Matrix) -> None:
    """Rows: the change of the position states for a metre east, north and up."""
    J = site.J
    if site.frame != LOCAL:
        locate(site, x)
    for a in range(3):
        for i in range(3):
            axes[a, i] = site.enu[a, i] if site.frame == ECEF else 1.0 if a == i else 0.0
    if site.frame != LOCAL and site.frame != ECEF:
        size = J[0, 0] * J[1, 1] - J[0, 1] * J[1, 0]
        axes[0, 0], axes[0, 1], axes[1, 0], axes[1, 1] = (
            J[1, 1] / size,
            -J[1, 0] / size,
            -J[0, 1] / size,
            J[0, 0] / size,
        )


@kernel
def _add_forward(step: Step, axes: Matrix, first: int, count: int, size: float, angle: float) -> None:
    """Add size times u, turned clockwise by the angle, to `count` states from `first`. axes has their rows."""
    u, sin, cos = step.motion - 4, size * math.sin(angle), size * math.cos(angle)
    for i in range(count):
        step.F[first + i, u] += cos * axes[0, i] - sin * axes[1, i]
        step.F[first + i, u + 1] += sin * axes[0, i] + cos * axes[1, i]


@kernel
def _add_turning(step: Step, x: Vector, first: int, count: int, by_bias: float, by_scale: float) -> None:
    """The derivatives of those states by the two errors of the turn, given those of the angle."""
    u, F = step.motion - 4, step.F
    for i in range(first, first + count):
        by_angle = F[i, u] * x[u + 1] - F[i, u + 1] * x[u]
        F[i, u + 2], F[i, u + 3] = by_angle * by_bias, by_angle * by_scale


@kernel
def _axis_noise(
    step: Step, along: Vector, count: int, position: float, shared: float, velocity: float
) -> None:
    """Two noise vectors along one axis, with this covariance of position and velocity."""
    tied = shared / math.sqrt(velocity) if velocity > 0.0 else 0.0
    first, second = new_noise(step), new_noise(step)
    for i in range(count):
        first[i] = math.sqrt(max(position - tied * tied, 0.0)) * along[i]
        second[i], second[count + i] = tied * along[i], math.sqrt(velocity) * along[i]


@kernel
def _heading_noise(step: Step, across: float, along: float) -> None:
    """Two noise vectors for u, with these variances across and along the predicted one."""
    u = step.motion - 4
    length = math.hypot(step.ahead[u], step.ahead[u + 1])
    east, north = (step.ahead[u] / length, step.ahead[u + 1] / length) if length > 0.0 else (0.0, 1.0)
    first, second = new_noise(step), new_noise(step)
    first[u], first[u + 1] = math.sqrt(across) * north, -math.sqrt(across) * east
    second[u], second[u + 1] = math.sqrt(along) * east, math.sqrt(along) * north


@kernel
def _coast(model: Densities, site: Site, x: Vector, step: Step) -> None:
    """With no odometry at all, as when a fix or the smoother goes back in time."""
    count, dt, spread = site.axes, step.dt, model.q * abs(step.dt)
    multiply_motion(step, x)
    for a in range(count):
        _axis_noise(step, step.scratch[0, a], count, spread * dt * dt / 3.0, spread * dt / 2.0, spread)
    _heading_noise(step, -math.expm1(-abs(dt) / reckoning.WANDER), -math.expm1(-abs(dt) / reckoning.WANDER))


@routine
def transition(model: Densities, site: Site, x: Vector, inputs: Vector, step: Step) -> bool:
    """u turns by a = (1 + scale) turn + bias dt. Between readings p <- p + v dt.

    A reading of the distance d takes that back, and moves p along the chord of the arc, by d u sinc(a / 2) turned
    back by a / 2, where a is the turn since the reading before. It also sets v = speed u.
    """
    count, dt, F, u, axes = site.axes, step.dt, step.F, step.motion - 4, step.scratch[0]
    _level_axes(site, x, axes)
    for i in range(count):
        F[i, count + i] = dt
    if len(inputs) < WIDTH or math.isnan(inputs[TURNED]) or dt < 0.0:
        _coast(model, site, x, step)
        return False
    distance, speed, coasted, late = inputs[MOVED], inputs[RATE], inputs[COASTED], inputs[LATE]
    since, read, gain = coasted + dt, not math.isnan(distance), 1.0 + x[u + 3]
    angle = math.radians(gain * inputs[TURNED] + x[u + 2] * dt)
    half = 0.5 * math.radians(gain * inputs[SWEPT] + x[u + 2] * since)
    east, north = in_metres(site, x, count)
    # After a gap, a distance far short of the way that the track has come cannot cover it: readings were lost.
    covers = read and not (inputs[OVERDUE] > 0.0 and abs(distance) < 0.5 * math.hypot(east, north) * since)
    covers &= not (late > 0.0 and math.isnan(inputs[0]))
    if read and not covers and math.isnan(inputs[SPEED]):
        speed = distance / inputs[PACE]
    if covers:
        chord = distance * (math.sin(half) / half if half != 0.0 else 1.0)
        _add_forward(step, axes, 0, count, chord, angle - half)
    if read:
        _add_forward(step, axes, count, count, (1.0 - TRACE) * speed, angle)
        for i in range(count):
            F[i, count + i], F[count + i, count + i] = -coasted if covers else dt, TRACE
    sin, cos = math.sin(angle), math.cos(angle)
    F[u, u], F[u, u + 1], F[u + 1, u], F[u + 1, u + 1] = cos, sin, -sin, cos
    multiply_motion(step, x)
    by_bias, by_scale = math.radians(dt), math.radians(inputs[TURNED])
    _add_turning(step, x, count, count + 2, by_bias, by_scale)
    _add_turning(
        step, x, 0, count, by_bias - math.radians(since) / 2.0, by_scale - math.radians(inputs[SWEPT]) / 2.0
    )
    if covers and half != 0.0:  # the chord also shortens as the arc bends
        shrink = 0.5 * math.radians(-half / 3.0 if abs(half) < 1e-3 else 1.0 / math.tan(half) - 1.0 / half)
        for i in range(count):
            moved = shrink * (F[i, u] * x[u] + F[i, u + 1] * x[u + 1])
            F[i, u + 2] += moved * since
            F[i, u + 3] += moved * inputs[SWEPT]

    path, square = abs(distance) if read else 0.0, x[u] * x[u] + x[u + 1] * x[u + 1]
    turning = math.radians(1.0) ** 2 * (
        _density(model, step, TURN) * dt + _density(model, step, SLIP) * abs(inputs[TURNED])
    )
    position = _density(model, step, DISTANCE) * path + turning * path * path / 3.0 + model.q * late**3 / 3.0
    if covers and inputs[OVERDUE] > 0.0:  # the track may know better than this reading where the gap has led
        jump = 0.0
        for i in range(count):
            jump += (step.ahead[i] - x[i] - dt * x[count + i]) ** 2
        position += jump * (coasted / since) ** 2 + 0.25 * inputs[BLIND] * path * path
    shared, velocity = (
        (0.0, model.q * inputs[PACE]) if read else (model.q * late * late / 2.0, model.q * late)
    )
    for a in range(count):
        _axis_noise(step, axes[a], count, position + (SLOPE * path if a == 2 else 0.0), shared, velocity)
    if square < KNOWN * KNOWN and not math.isnan(inputs[COMPASS]):
        for i in range(step.motion):
            F[u, i], F[u + 1, i] = TRACE * F[u, i], TRACE * F[u + 1, i]
        step.ahead[u] = TRACE * step.ahead[u] + math.sin(math.radians(inputs[COMPASS]))
        step.ahead[u + 1] = TRACE * step.ahead[u + 1] + math.cos(math.radians(inputs[COMPASS]))
        _heading_noise(step, FROM_COMPASS[0] ** 2, FROM_COMPASS[1] ** 2)
    else:
        # The noise of the part of u that is not yet known.
        anywhere = 0.5 * (turning * max(1.0 - square, 0.0) + inputs[BLIND])
        _heading_noise(step, turning * square + anywhere, _density(model, step, SCALE) * path + anywhere)
    new_noise(step)[u + 2] = math.sqrt(_density(model, step, BIAS) * dt)
    return False


class Readings(Input):
    """Its row also has room for what `reckon` works out."""

    def width(self, context: Context) -> int:
        return WIDTH


_UNITS = {"distance": "length", "turn": "angle", "speed": "speed", "turn_rate": "turn rate"}
Density = Annotated[NonNegative, LEARNABLE]


class Odometry(Motion):
    """Motion along the heading, by each epoch's `odometry`. A noise that is left out is learned, but for q."""

    type: Literal["odometry"]
    axes: Annotated[int, Field(strict=True, ge=2, le=3)] | None = None
    q: NonNegative = 1.0
    q_distance: Density = 0.0
    q_turn: Density = 0.0
    q_slip: Density = 0.0
    q_bias: Density = 0.0
    q_scale: Density = 0.0

    transition = transition
    inputs = (
        Readings("odometry", *(Column(name, (f"odometry_{name}",), unit) for name, unit in _UNITS.items())),
    )
    is_linear = False
    reckons = True
    learned: ClassVar = LEARNED
    rank = 5

    @property
    def order(self) -> int:
        return 2

    def states(self, letters: str) -> dict[str, str]:
        moving = dict.fromkeys(letters, "m") | {f"v{letter}": "m/s" for letter in letters}
        return moving | dict.fromkeys(DIRECTION, "") | {"turn_bias": "°/s", "turn_scale": ""}

    def check(self, frame: Frame) -> None:
        if frame.axes < 2:
            raise FilterError("bad_model", "odometry needs 2 or 3 axes", "dynamics.axes")

    def parameters(self, frame: Frame) -> Struct:
        return Densities(q=self.q, values=np.array([getattr(self, key) for key in LEARNED]))

    def noises(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in LEARNED}

    def start_sigmas(self, start: Any) -> list[float]:
        """A heading that is equally likely anywhere gives each part of u the variance one half."""
        return [math.sqrt(0.5), math.sqrt(0.5), 1.0, 0.05]


KIND = Odometry
