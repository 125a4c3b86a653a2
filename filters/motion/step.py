"""One time step: x <- f(x), with its Jacobian and its process noise as factors.

The states come in three groups: those of the motion; those of sensors that have dynamics of their own, such as
a clock, which make up the *moving* states with them; and the biases, which are constant or Gauss-Markov.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Annotated, Any

from navfilter.filters.native import (
    Cube,
    FloatVar,
    IntVar,
    Matrix,
    Shape,
    Size,
    Square,
    StateVector,
    Struct,
    Vector,
    inline,
    kernel,
    local,
)
from navfilter.filters.native.wide import is_quad, wide_store
from navfilter.filters.rows import LONG, clear, combine, copy_vector, dot, quad_column, transpose
from navfilter.filters.site import Site

FACTORS = 8  # on the noise of a step: six for the motion, and two for a clock
INSTANT = 1e-30  # seconds of a step in which no time passes, but odometry or a new offset comes


class Step(Struct):
    """What the dynamics write, and the forms and the smoother read."""

    n: Size
    motion: Size
    moving: Size
    dt: FloatVar
    cached: FloatVar  # the dt for which F and G hold whatever the state is, or NaN
    given: IntVar  # whether the epoch brought its own F
    F: Square  # over the moving states
    G: Square  # noise vectors as rows: Q = sum of G[c]' G[c]
    noises: IntVar  # how many there are
    decay: StateVector  # of each bias, and the variance that drives it
    drive: StateVector
    factors: Vector  # none, or FACTORS and then one on 1 / tau for each state
    ahead: StateVector  # the predicted state
    scratch: Annotated[Cube, Shape(lambda n: (3, n, n))]  # for a transition's own use


Transition = Callable[[Any, Site, Vector, Vector, Step], bool]
"""`transition(parameters, site, x, inputs, step)`, for the time step.dt.

It finds F = I and no noise in its own states. It writes their part of step.F and step.ahead, and appends at most
one row of step.G for each. It returns whether F and G depend on dt alone, and step.ahead is F x.
"""


class Process(Struct):
    """A group of moving states."""

    transition: Transition
    parameters: Struct


class Dynamics(Struct):
    """How all the states of a model move."""

    processes: list[Process]
    tau: Vector  # (n,) for each bias: its time constant or 0, and its stationary variance
    stationary: Vector
    instant: float  # the step between two epochs of the same time: 0 for none, or INSTANT


@inline
def factor(step: Step, i: int) -> float:
    """What a track has learned about one setting: a transition multiplies that noise vector, or that rate, by it."""
    return float(step.factors[i]) if len(step.factors) > 0 else 1.0


@inline
def elapsed(dynamics: Dynamics, before: float, after: float) -> float:
    """The step from one epoch's time to the next one's."""
    return dynamics.instant if after == before else after - before


@inline
def new_noise(step: Step) -> Vector:
    """The next row of G, which is zero, for a transition to fill in."""
    step.noises += 1
    row: Vector = step.G[step.noises - 1]
    return row


@inline
def multiply_motion(step: Step, x: Vector) -> None:
    """step.ahead = F x, over the states of the motion."""
    for i in range(step.motion):
        step.ahead[i] = dot(step.F[i], x, step.motion)


@inline
def advance(step: Step, source: Vector, target: Vector) -> None:
    """target = the whole transition times source."""
    if is_quad(step.n):
        total = source[0] * quad_column(step.F, 0)
        for i in range(1, 4):
            total = total + source[i] * quad_column(step.F, i)
        wide_store(target, 0, total)
        return
    for i in range(step.moving):
        target[i] = dot(step.F[i], source, step.moving)
    for i in range(step.moving, step.n):
        target[i] = step.decay[i] * source[i]


@inline
def advance_all(step: Step, source: Matrix, target: Matrix, columns: Matrix) -> None:
    """`advance` for n rows. Long ones are sums of F's columns, which vectorise where dot products may not."""
    moving, total = step.moving, local()
    if moving > LONG:
        transpose(step.F, columns, moving)
    for j in range(step.n):
        if moving > LONG:
            clear(total, moving)
            combine(total, source[j], columns, 0, moving, moving)
            copy_vector(total, target[j], moving)
            for i in range(moving, step.n):
                target[j, i] = step.decay[i] * source[j, i]
        else:
            advance(step, source[j], target[j])


@kernel
def append_noise(step: Step, W: Matrix, count: int) -> int:
    """Append every noise vector, the biases' too, to the `count` rows of W. Returns the new count."""
    for c in range(step.noises):
        clear(W[count], step.n)
        copy_vector(step.G[c], W[count], step.moving)
        count += 1
    for i in range(step.moving, step.n):
        if step.drive[i] > 0.0:
            clear(W[count], step.n)
            W[count, i] = math.sqrt(step.drive[i])
            count += 1
    return count


@kernel
def stand_still(step: Step) -> None:
    """Make it a step that changes nothing: F = I, with no noise."""
    step.cached, step.noises, step.given = math.nan, 0, 0
    for i in range(step.n):
        clear(step.F[i], step.n)
        step.F[i, i], step.decay[i], step.drive[i] = 1.0, 1.0, 0.0


@inline
def compute_step(dynamics: Dynamics, site: Site, x: Vector, dt: float, inputs: Vector, step: Step) -> None:
    """Fill `step` for dt seconds from the state x.

    A Gauss-Markov bias decays by m = exp(-|dt| / tau), and is driven by its stationary variance times 1 - m^2.
    """
    step.dt, steady = dt, True
    for i in range(len(inputs)):
        if not math.isnan(inputs[i]):
            step.cached, steady = math.nan, False
            break
    if dt == step.cached:
        advance(step, x, step.ahead)
        return
    step.noises = step.given = 0
    for i in range(step.moving):
        clear(step.F[i], step.moving)
        clear(step.G[i], step.moving)
        step.F[i, i] = 1.0
    for i in range(len(dynamics.processes)):
        process = dynamics.processes[i]
        if not process.transition(process.parameters, site, x, inputs, step):
            steady = False
    for i in range(step.moving, step.n):
        step.decay[i], step.drive[i] = 1.0, 0.0
        if dynamics.tau[i] > 0.0:
            spans = abs(dt) * factor(step, FACTORS + i) / dynamics.tau[i]
            step.decay[i] = math.exp(-spans)
            step.drive[i] = -dynamics.stationary[i] * math.expm1(-2.0 * spans)
        step.ahead[i] = step.decay[i] * x[i]
    step.cached = dt if steady else math.nan
