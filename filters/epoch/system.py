"""The structs of one epoch: the model that it is filtered by, what it finds, and the room that it works in."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Annotated, Any

from navfilter.filters.epoch.navigation import Navigate
from navfilter.filters.epoch.readings import BY_OBSERVATION, ObservationRows, ObservationSquare, SensorCall
from navfilter.filters.factors import Factors
from navfilter.filters.forms.base import Form, Gaussian, Scalar, Scratch
from navfilter.filters.motion.step import Dynamics, Step
from navfilter.filters.native import (
    Indices,
    Items,
    Matrix,
    Shape,
    Size,
    Square,
    Squares,
    StateRows,
    StateVector,
    Struct,
    Vector,
    kernel,
    record,
)
from navfilter.filters.records import OUTCOME, SKIPPED, Outcomes, Results
from navfilter.filters.rows import clear
from navfilter.filters.site import Site

# One usable observation during an update. `entry` is its place in the epoch, `pivot` its variance once the
# earlier ones' noise is taken out, `weighted` its part of S^-1 v, and `weight` its entry of diag(S^-1).
ROW = record("misfit variance pivot alpha weighted weight", "entry")


class Findings(Struct):
    """What an update says about its epoch, with a result and a column of the gain for each reading."""

    n: Size
    outcome: Annotated[Any, Items(OUTCOME, 0), Shape(lambda _: (1,))]
    correction: StateVector  # the gain times the innovations
    shift: StateVector  # whatever else has been added to the predicted state
    jump: StateVector  # the variance and the mean of a step in each state: see `tracking/jumps.py`
    jump_mean: StateVector
    results: Annotated[Results, BY_OBSERVATION]
    gains: ObservationRows


class Sweep(Struct):
    """The rows of one update."""

    rows: Annotated[Any, Items(ROW, 1), BY_OBSERVATION]
    H: ObservationRows
    M: ObservationSquare  # the sequential innovations are M times the innovations
    L: ObservationSquare  # L R L' = diag(pivot)
    scalar_gains: ObservationRows
    point: StateVector  # of the linearisation
    S: Square  # the prior, for an update that is made again
    s: StateVector


class Room(Struct):
    """The scratch of each algorithm that an epoch runs."""

    site: Site
    step: Step
    sweep: Sweep
    scalar: Scalar
    factors: Factors
    form: Scratch
    P: Square  # the whole covariance, for a model that does not show all its states
    hidden: Matrix  # what hidden errors add to the covariance that is shown; empty if the model has none


class Rules(Struct):
    """How observations are tested: the model's `outliers`."""

    policy: int
    reflections: float  # the w from which a range counts as reflected; infinite for never
    alpha: float
    critical: float  # of |w|
    detectable: float  # Baarda's sqrt(lambda_0)


class System(Struct):
    """A model, in one form. All threads share it."""

    n: Size
    shown: Size  # how many of the first states its estimates have
    order: int  # states for each axis; 0 if the dynamics are not kinematic
    nuisance: int  # the state that is new at every epoch, or 0 for none
    height: float
    dynamics: Dynamics
    sensors: list[SensorCall]  # by a reading's kind
    form: Form
    rules: Rules
    considered: Indices  # the consider states
    consider: Callable[[Indices, Form, Gaussian, int, Findings, Room], None]
    navigate: Navigate


class Outputs(Struct):
    """The columns of a batch's estimates: see `tables/results.py`. Only lagged ones need `t` and `seq`.

    The loop leaves out `corrections`, `results` and `gains` if they have no rows, and `navigation` if it has no width.
    """

    t: Vector
    seq: Indices
    outcomes: Outcomes
    states: StateRows
    covariances: Squares
    corrections: StateRows
    navigation: Matrix
    modes: Matrix
    results: Results
    gains: StateRows


@kernel
def skip(findings: Findings, i: int, reason: int) -> None:
    """Report reading i as not used, for this reason."""
    result = findings.results[i]
    result.status, result.reason = SKIPPED, reason
    result.innovation = result.sigma = result.residual = result.w = result.mdb = result.alpha = math.nan
    clear(findings.gains[i], findings.n)


@kernel
def no_estimate(n: int, k: int, out: Outputs) -> None:
    """Write NaN for the n states of estimate k, and for their covariance."""
    for i in range(n):
        out.states[k, i] = math.nan
        for j in range(n):
            out.covariances[k, i, j] = math.nan
