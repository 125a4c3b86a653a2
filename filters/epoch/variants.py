"""What the unscented filter and the switching modes share. Only a model that has one of them compiles any of it.

Each wraps the plain `predict` and `update`. Its step cannot be worked out again from a state alone, so the trace keeps
it: F and G follow the epoch's inputs in its row, and the last process of the dynamics reads them back.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from navfilter.filters.epoch.readings import Epoch, ObservationRows
from navfilter.filters.epoch.system import Findings, Room, System
from navfilter.filters.factors import gram_schmidt
from navfilter.filters.forms.base import Gaussian
from navfilter.filters.motion.step import Step
from navfilter.filters.native import Cube, Matrix, Square, StateVector, Struct, Vector, kernel, local, routine
from navfilter.filters.site import Site

Predict = Callable[[System, Gaussian, float, Vector, Room], int]
Update = Callable[[System, Gaussian, Epoch, int, Findings, Room], float]


class Variant(System):
    """A system with the routines that it wraps."""

    # For the unscented filter: the plain routines; the system whose only sensor is linear; c; and beta - alpha^2.
    inner_predict: Predict
    inner_update: Update
    plain: System
    spread: float
    centre: float

    # For switching: the routines of one mode, plain or unscented; the system of the widest mode, and of each; the
    # same under the policy `flag`; and the mean time in a mode.
    mode_predict: Predict
    mode_update: Update
    widest: System
    modes: list[System]
    lenient: list[System]
    dwell: float


class VariantRoom(Room):
    """With the scratch of both. A model that does not switch counts as one mode."""

    L: Square
    d: StateVector
    along: ObservationRows
    bend: ObservationRows
    linear: Epoch

    findings: Findings
    gains: ObservationRows

    # Each mode's last step: its chance beforehand, F, G, and where it would take the combined state.
    chances: Vector
    F: Cube
    G: Cube
    ahead: Matrix


@kernel
def spread_into(W: Matrix, weights: Vector, count: int, n: int, G: Matrix) -> None:
    """Write n noise vectors with the covariance sum of weights[c] W[c]' W[c]. Destroys W."""
    d = local()
    gram_schmidt(W, weights, count, G, d, n)
    for c in range(n):
        for i in range(n):
            G[c, i] *= math.sqrt(d[c])


class Kept(Struct):
    first: int  # where F begins in a row of the trace


@routine
def read_back(kept: Kept, site: Site, x: Vector, inputs: Vector, step: Step) -> bool:
    """A transition that puts the step which the filter took, if the row has it, in place of the one worked out."""
    n = step.moving
    if len(inputs) > kept.first and not math.isnan(inputs[kept.first]) and step.dt > 0.0:
        step.noises = n
        for i in range(n * n):
            step.F[i // n, i % n], step.G[i // n, i % n] = (
                inputs[kept.first + i],
                inputs[kept.first + n * n + i],
            )
    return False
