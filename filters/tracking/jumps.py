"""A step in a state, such as that of a clock or of a point that has slipped.

It is process noise of that one epoch, with a mean. The smoothers keep the step where it was.
"""

from __future__ import annotations

from navfilter.filters.epoch.system import Findings, Room, System
from navfilter.filters.factors import rank_one
from navfilter.filters.forms.base import Gaussian
from navfilter.filters.motion.step import stand_still
from navfilter.filters.native import kernel, local
from navfilter.filters.records import ROOTED
from navfilter.filters.rows import clear


@kernel
def widen_state(
    system: System, state: Gaussian, index: int, shift: float, variance: float, findings: Findings, room: Room
) -> bool:
    """x[index] += shift and P[index, index] += variance, between an epoch's prediction and its update.

    False, with nothing changed, in the one case that a form cannot carry: a step in a constant bias while
    Friedland's second stage is singular. While the state is undetermined, room.step is overwritten.
    """
    n, form, factors, step = state.n, system.form, room.factors, room.step
    if variance > 0.0 and state.standing.rank == n:
        unit = local()
        clear(unit, n)
        unit[index] = 1.0
        findings.outcome.marks |= form.factor(state, factors, room.form)
        rank_one(factors.U, factors.d, n, variance, unit)
        form.load(state, factors, room.form)
    elif variance > 0.0:
        if index >= state.constants and not form.trace(state, factors, room.form) & ROOTED:
            return False
        stand_still(step)
        if index < step.moving:
            clear(step.G[0], step.moving)
            step.noises, step.G[0, index] = 1, variance**0.5
        else:
            step.drive[index] = variance
        findings.outcome.marks |= form.propagate(state, step, room.form)
    state.x[index] += shift
    findings.jump[index] += variance
    findings.jump_mean[index] += shift
    return True
