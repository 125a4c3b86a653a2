"""A position and its derivatives, driven by white noise in the first derivative left out."""

from __future__ import annotations

import functools
import math
from typing import Annotated, Any, ClassVar, Literal

import numpy as np

from navfilter.filters import matrices
from navfilter.filters.errors import FilterError
from navfilter.filters.frames import Frame
from navfilter.filters.motion.base import UNITS, Learned, Motion
from navfilter.filters.motion.step import Step, factor, multiply_motion, new_noise
from navfilter.filters.native import Matrix, Routine, Struct, Vector, kernel, routine
from navfilter.filters.records import ECEF
from navfilter.filters.schema import LEARNABLE, Axes, PerAxis
from navfilter.filters.site import Site, locate

ORDERS = {"constant": 1, "constant_velocity": 2, "constant_acceleration": 3, "constant_jerk": 4}


class Polynomial(Struct):
    order: int
    piecewise: int
    roots: Vector  # the square root of q, for each axis
    pattern: Matrix  # one axis's noise vectors, for q = 1 and dt = 1


@kernel
def polynomial(model: Polynomial, site: Site, step: Step) -> None:
    """Taylor's series in each axis: F[i, i + k] = dt^k / k!. The noise is the pattern times powers of dt.

    In the ecef frame q is given east, north and up, so the site must have been located.
    """
    dt, axes, order, term = step.dt, site.axes, model.order, 1.0
    for lead in range(1, order):
        term *= dt / lead
        for i in range((order - lead) * axes):
            step.F[i, i + lead * axes] = term
    for axis in range(axes):
        for c in range(len(model.pattern) if model.roots[axis] > 0.0 else 0):
            g = new_noise(step)
            size = (
                model.roots[axis] * factor(step, axis // 2) * (dt if model.piecewise else math.sqrt(abs(dt)))
            )
            for level in range(order - 1, -1, -1):
                if site.frame == ECEF:
                    for i in range(3):
                        g[level * 3 + i] = size * model.pattern[c, level] * site.enu[axis, i]
                else:
                    g[level * axes + axis] = size * model.pattern[c, level]
                size *= dt


@routine
def transition(model: Polynomial, site: Site, x: Vector, inputs: Vector, step: Step) -> bool:
    """x <- F x + g w, where g = (..., dt^2 / 2, dt) for piecewise noise (Deakin, equations 160 to 162).

    For continuous noise, Q is q times the integral of f f' over the step, with f = (..., s^2 / 2, s, 1).
    """
    if site.frame == ECEF:
        locate(site, x)
    polynomial(model, site, step)
    multiply_motion(step, x)
    return site.frame != ECEF


@functools.cache
def _noise_pattern(order: int, piecewise: bool) -> matrices.Array:
    leads = np.arange(order - 1, -1, -1)
    factorials = np.array([math.factorial(lead) for lead in leads], dtype=float)
    if piecewise:
        return np.array([1 / (factorials * (leads + 1))])
    U, d = matrices.ud_factors(1 / (np.outer(factorials, factorials) * (leads[:, None] + leads + 1)))
    return np.asarray(U * np.sqrt(d)[:, None])


class Kinematic(Motion):
    """Position and its derivatives, driven by white noise in the first derivative left out."""

    type: Literal["constant", "constant_velocity", "constant_acceleration", "constant_jerk"]
    axes: Axes | None = None
    q: Annotated[PerAxis, LEARNABLE] = 0.0
    noise: Literal["continuous", "piecewise"] = "continuous"

    transition: ClassVar[Routine[..., bool]] = transition
    learned: ClassVar = {"q": Learned(0, 2, 1.0, vertical=1)}
    rank = 0

    @property
    def order(self) -> int:
        return ORDERS[self.type]

    def states(self, letters: str) -> dict[str, str]:
        levels = zip(("", "v", "a", "j")[: self.order], UNITS, strict=False)
        return {prefix + letter: unit for prefix, unit in levels for letter in letters}

    def check(self, frame: Frame) -> None:
        if isinstance(self.q, list) and len(self.q) != frame.axes:
            message = f"expected one number, or one for each of the {frame.axes} axes"
            raise FilterError("bad_shape", message, "dynamics.q")

    def parameters(self, frame: Frame) -> Struct:
        piecewise, roots = self.noise == "piecewise", np.sqrt(np.full(frame.axes, self.q))
        pattern = _noise_pattern(self.order, piecewise)
        return Polynomial(order=self.order, piecewise=piecewise, roots=roots, pattern=pattern)

    def noises(self) -> dict[str, Any]:
        return {"q": self.q}


KIND = Kinematic
