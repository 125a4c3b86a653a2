"""The time update of one filter."""

from __future__ import annotations

from navfilter.filters.epoch.system import Room, System
from navfilter.filters.forms.base import Gaussian
from navfilter.filters.motion.step import compute_step
from navfilter.filters.native import Vector, routine
from navfilter.filters.records import UNDEFINED
from navfilter.filters.rows import copy_vector


@routine
def predict(system: System, state: Gaussian, dt: float, inputs: Vector, room: Room) -> int:
    """x <- f(x, dt, inputs) and P <- F P F' + Q. Returns the marks."""
    room.site.fault = 0
    compute_step(system.dynamics, room.site, state.x, dt, inputs, room.step)
    if room.site.fault:
        return UNDEFINED
    copy_vector(room.step.ahead, state.x, state.n)
    return system.form.propagate(state, room.step, room.form)
