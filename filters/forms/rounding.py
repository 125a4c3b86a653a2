"""Telling when a form that subtracts has lost its digits: `kalman`, `joseph` and `potter`.

Each operation rounds a state's entries in proportion to the sigma that it started from, and the error then moves
as an error of the state would: by F in a step, and by I - K h in an update. One sample e of it is carried in
state.s, without the factor of the machine's precision. So a loss is seen also when it comes in several parts, or
through another state, and it is forgotten when the filter forgets it.
"""

from __future__ import annotations

import math

from navfilter.filters.forms.base import Gaussian, Scalar
from navfilter.filters.motion.step import Step, advance
from navfilter.filters.native import Vector, kernel, local
from navfilter.filters.records import INACCURATE
from navfilter.filters.rows import copy_vector, dot

FOUR_DIGITS = 1e-12  # a result this small beside its operands has about four digits


@kernel
def add_rounding(state: Gaussian, variances: Vector) -> None:
    """Add the error of an operation on entries with these variances.

    Its signs and sizes follow from the last digits of the variances, so that it lies along no particular direction.
    """
    e = state.s
    for i in range(state.n):
        sigma = math.sqrt(abs(variances[i]))
        digits = math.log(sigma + 1e-300) * 1e6 + 0.618 * i
        draw = 2.0 * (digits - math.floor(digits)) - 1.0 if sigma < math.inf else 1.0
        error = sigma * (draw + math.copysign(0.5, draw))
        e[i] = math.copysign(math.sqrt(e[i] * e[i] + error * error), e[i] + error)


@kernel
def after_step(state: Gaussian, step: Step, variances: Vector) -> None:
    """e <- F e, and the step's own rounding of these new variances."""
    before = local()
    copy_vector(state.s, before, state.n)
    advance(step, before, state.s)
    add_rounding(state, variances)


@kernel
def after_update(state: Gaussian, scalar: Scalar, operands: Vector, variances: Vector, limit: float) -> int:
    """e <- (I - K h) e, and the update's own rounding. Returns the marks.

    A new variance, or that of the innovation, has lost its digits if it is under `limit` times its error's square.
    """
    e, seen = state.s, dot(scalar.h, state.s, state.n)
    lost = scalar.alpha < limit * seen * seen
    for i in range(state.n):
        e[i] -= scalar.gain[i] * seen
    add_rounding(state, operands)
    for i in range(state.n):
        lost |= variances[i] < limit * e[i] * e[i] and abs(e[i]) > 1e-130  # smaller ones have underflowed
    return INACCURATE if lost else 0
