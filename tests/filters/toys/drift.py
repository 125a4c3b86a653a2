"""A toy motion: a constant velocity through a stream, which each epoch may state."""

from __future__ import annotations

import math
from typing import Literal

from navfilter.filters.context import Column
from navfilter.filters.inputs import Input
from navfilter.filters.motion.base import Motion
from navfilter.filters.motion.step import Step, multiply_motion, new_noise
from navfilter.filters.native import Struct, Vector, routine
from navfilter.filters.schema import NonNegative
from navfilter.filters.site import Site


class Noise(Struct):
    q: float


@routine
def transition(noise: Noise, site: Site, x: Vector, inputs: Vector, step: Step) -> bool:
    for axis in range(2):
        step.F[axis, 2 + axis] = step.dt
        new_noise(step)[2 + axis] = math.sqrt(noise.q * abs(step.dt))
    multiply_motion(step, x)
    if len(inputs) > 0 and not math.isnan(inputs[0]):
        step.ahead[0] += inputs[0] * step.dt
    return True


class Drift(Motion):
    type: Literal["drift"]
    axes: Literal[2] = 2
    q: NonNegative

    transition = transition
    inputs = (Input("stream", Column("east", ("stream_east",), "speed")),)

    @property
    def order(self):
        return 2

    def states(self, letters):
        return {"e": "m", "n": "m", "ve": "m/s", "vn": "m/s"}

    def parameters(self, frame):
        return Noise(q=self.q)

    def noises(self):
        return {"q": self.q}


KIND = Drift
