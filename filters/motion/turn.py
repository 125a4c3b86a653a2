"""A coordinated turn: constant speed and turn rate in the horizontal plane."""

from __future__ import annotations

import math
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from navfilter.filters.errors import FilterError
from navfilter.filters.frames import Frame
from navfilter.filters.motion.base import Learned
from navfilter.filters.motion.kinematic import Kinematic, Polynomial, polynomial
from navfilter.filters.motion.step import Step, factor, multiply_motion, new_noise
from navfilter.filters.native import Struct, Vector, routine
from navfilter.filters.records import ECEF
from navfilter.filters.schema import LEARNABLE, NonNegative
from navfilter.filters.site import Site


class Arc(Struct):
    straight: Polynomial  # the same motion with no turn, which has the same noise
    root: float  # of q_turn


@routine
def transition(model: Arc, site: Site, x: Vector, inputs: Vector, step: Step) -> bool:
    """The velocity v turns clockwise by a = rate dt, and the position follows the arc.

    With v' being v turned a right angle clockwise, it moves by dt (v sin(a) / a + v' (1 - cos(a)) / a).
    """
    polynomial(model.straight, site, step)
    dt, F = step.dt, step.F
    ve, vn, rate = site.axes, site.axes + 1, step.motion - 1
    angle = math.radians(x[rate]) * dt
    sin, cos = math.sin(angle), math.cos(angle)
    if abs(angle) < 1e-2:  # series for sin(a) / a and (1 - cos(a)) / a, and their derivatives
        a2 = angle * angle
        along = 1.0 - a2 / 6.0 * (1.0 - a2 / 20.0)
        across = angle / 2.0 * (1.0 - a2 / 12.0 * (1.0 - a2 / 30.0))
        d_along, d_across = -angle / 3.0 * (1.0 - a2 / 10.0), 0.5 - a2 / 8.0 * (1.0 - a2 / 18.0)
    else:
        along, across = sin / angle, (1.0 - cos) / angle
        d_along, d_across = (cos - along) / angle, (sin - across) / angle
    F[0, ve], F[0, vn], F[1, ve], F[1, vn] = dt * along, dt * across, -dt * across, dt * along
    F[ve, ve], F[ve, vn], F[vn, ve], F[vn, vn] = cos, sin, -sin, cos
    multiply_motion(step, x)
    per_rate = math.radians(dt)
    F[0, rate] = per_rate * dt * (d_along * x[ve] + d_across * x[vn])
    F[1, rate] = per_rate * dt * (d_along * x[vn] - d_across * x[ve])
    F[ve, rate], F[vn, rate] = per_rate * step.ahead[vn], -per_rate * step.ahead[ve]
    new_noise(step)[rate] = (
        model.root * factor(step, 2) * (dt if model.straight.piecewise else math.sqrt(abs(dt)))
    )
    return False


class Turn(Kinematic):
    """Constant speed and turn rate in the horizontal plane. The rate is in degrees a second, clockwise."""

    type: Literal["coordinated_turn"]  # type: ignore[assignment]
    axes: Annotated[int, Field(strict=True, ge=2, le=3)] = 2
    q_turn: Annotated[NonNegative, LEARNABLE] = 0.0

    transition = transition
    is_linear = False
    learned: ClassVar = {**Kinematic.learned, "q_turn": Learned(2, 2, 4.0)}
    rank = 1

    @property
    def order(self) -> int:
        return 2

    def states(self, letters: str) -> dict[str, str]:
        return {**super().states(letters), "turn_rate": "°/s"}

    def check(self, frame: Frame) -> None:
        super().check(frame)
        if frame.kind == ECEF and frame.axes == 3:
            message = "a turn needs a horizontal plane: use the geodetic frame, not ecef"
            raise FilterError("bad_model", message, "frame")

    def parameters(self, frame: Frame) -> Struct:
        return Arc(straight=super().parameters(frame), root=math.sqrt(self.q_turn))

    def noises(self) -> dict[str, Any]:
        return {"q": self.q, "q_turn": self.q_turn}

    def start_sigmas(self, start: Any) -> list[float]:
        return [start.turn_rate]


KIND = Turn
