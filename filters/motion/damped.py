"""A velocity that decays: what people, robots and drones have, since they stop and turn within seconds."""

from __future__ import annotations

import math
from typing import Annotated, ClassVar, Literal

import numpy as np

from navfilter.filters.frames import Frame
from navfilter.filters.motion.base import Learned
from navfilter.filters.motion.kinematic import Kinematic
from navfilter.filters.motion.step import Step, factor, multiply_motion, new_noise
from navfilter.filters.native import Struct, Vector, inline, routine
from navfilter.filters.records import ECEF
from navfilter.filters.schema import LEARNABLE, Positive
from navfilter.filters.site import Site, locate

DAMPING = 2  # the step's factor on 1 / tau


class Decay(Struct):
    rate: float  # 1 / tau
    roots: Vector  # the square root of q, for each axis


@inline
def _add(step: Step, site: Site, axis: int, position: float, velocity: float) -> None:
    """A noise vector along one axis, which in the ecef frame is east, north or up."""
    g = new_noise(step)
    for i in range(site.axes):
        along = site.enu[axis, i] if site.frame == ECEF else 1.0 if i == axis else 0.0
        g[i], g[site.axes + i] = position * along, velocity * along


@routine
def transition(model: Decay, site: Site, x: Vector, inputs: Vector, step: Step) -> bool:
    """dv/dt = -v / tau + w. With y = |dt| / tau and s = (1 - exp(-y)) / y, p <- p + s dt v and v <- exp(-y) v.

    The process is the same backwards in time, so a negative dt also lets the velocity decay.
    """
    if site.frame == ECEF:
        locate(site, x)
    dt, axes = step.dt, site.axes
    y = max(abs(dt) * model.rate * factor(step, DAMPING), 1e-300)
    lost = -math.expm1(-y)
    share = lost / y
    # Q / (q |dt|) has the variance `wander` in v, and dt^2 `rest` in p once v is known.
    wander = 0.5 * share * (2.0 - lost)
    rest = (
        (1.0 - y * y / 10.0 * (1.0 - y * y * 17.0 / 168.0)) / 12.0
        if y < 0.03
        else (1.0 - 2.0 * share / (2.0 - lost)) / (y * y)
    )
    for axis in range(axes):
        step.F[axis, axes + axis], step.F[axes + axis, axes + axis] = share * dt, math.exp(-y)
        size = model.roots[axis] * factor(step, axis // 2) * math.sqrt(abs(dt))
        if size > 0.0:
            _add(step, site, axis, size * dt * math.sqrt(rest), 0.0)
            _add(
                step,
                site,
                axis,
                size * dt * 0.5 * share * share / math.sqrt(wander),
                size * math.sqrt(wander),
            )
    multiply_motion(step, x)
    return site.frame != ECEF


class Damped(Kinematic):
    """Position and a velocity that decays with the time constant `tau`, driven by white acceleration of density q."""

    type: Literal["damped_velocity"]  # type: ignore[assignment]
    noise: Literal["continuous"] = "continuous"
    tau: Annotated[Positive, LEARNABLE]

    transition = transition
    learned: ClassVar = {**Kinematic.learned, "tau": Learned(DAMPING, -1, 10.0, implied=True)}
    rank = 1

    @property
    def order(self) -> int:
        return 2

    @property
    def decays(self) -> bool:
        return not np.all(self.q)

    def parameters(self, frame: Frame) -> Struct:
        return Decay(rate=1 / self.tau, roots=np.sqrt(np.full(frame.axes, self.q)))


KIND = Damped
