"""What compiled code holds for a model whose errors last, or whose noise is learned.

Every value that can be learned is in one matrix. Row 0 has the factors on the dynamics (see `Step.factors`). Row
1 + g has the values of group g: the readings that share one `sigma` in the model.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Annotated, Any

from navfilter.filters.epoch.readings import BY_OBSERVATION, Epoch, ObservationRows, Observations
from navfilter.filters.epoch.system import Findings, Room, System
from navfilter.filters.forms.base import Gaussian
from navfilter.filters.motion.step import Step
from navfilter.filters.native import FloatVar, Items, Matrix, Struct, Vector, record

# The columns of a group's values. GROWTH holds e to the power of the model's `growth`, so that all are positive.
SIGMA, LASTING, MEDIAN, SPREAD, GROWTH, TAU, HIDDEN, HIDDEN_SCALE = range(8)

# What a candidate takes the error of the main group to be. GIVEN is the error that the model states.
WHITE, SYMMETRIC, POSITIVE, GIVEN = range(4)

# The two calibration errors that are tested for, in the order of their states.
SCALE, OFFSET = range(2)
CALIBRATIONS = ("scale", "offset")

# What the track has when its epoch is weighed: no state, the last epoch's, or one that is already predicted.
NO_STATE, STATE, PREDICTED = range(3)

# A group, as the model states it.
#   nominal        the sigma that its readings come with, unless they bring their own
#   leaning        the log-likelihood, for each reading, that a symmetric error needs over a one-sided one
#   claimed        for a GNSS receiver's fixes, the accuracy to assume if they state none; otherwise 0
#   first, count   its part of the pool
#   weighted       whether a reading's own sigma also weights its lasting error
#   learned, open  whether its sigma is learned, and whether the form of its error is too
#   lengthens      whether its kind measures the path of a signal
GROUP = record("nominal jitter leaning claimed", "first count weighted learned open lengthens")

# A group, as its readings have shown it. An own sigma of `reference` has weight 1, and a length of `reach` has
# the median excess. Each is NaN until it is known. `ratio` is the mean of that of its readings.
USAGE = record("reference reach ratio", "heard enlisted")

# One state of the pool, with unit variance a priori. `owner` is 1 + the tally of its source, or 0 while it is
# free. It was last used at the time `t`, by reading number `heard`.
SLOT = record("t variance", "owner heard")

# One reading of the epoch in hand. `white` is the sigma of its white noise: `factor` times the given one.
#   ratio  the log of what its excess grows with      length  the distance to its beacon
#   state  its lasting error, or -1        misfit  at the point where the lanes are linearised
NOTE = record("weight white factor ratio length misfit", "state")

# The weight that lane 0 gave a reading with this d, and its derivative by d.
TRUST = record("d weight slope")

# `pace` is the usual time between two readings of a source, from `paces` of them. `filled` counts the pool's
# slots up to the last that has had an owner.
PROGRESS = record("pace", "readings paces filled scale offset")

# A learned value: its place, the limits of its logarithm, and the least information that a step assumes.
PARAMETER = record("lower upper ridge", "row column")

# One candidate.
#   lead                  its log-likelihood less the leader's       strays    the sum of the chances of an outlier
#   level, alarm, memory  see `scoring.py`                           primed    whether its lanes have started
#   count                 parameters in use                          tests     SCALE, OFFSET or -1
#   seen, stepped, woken  its readings in all, at its last step, and when it last woke
#   sleep                 the track's count of readings at which it wakes, or 0 while it is awake
STANDING = record(
    "lead level alarm strays memory",
    "form tests count seen stepped woken sleep naps primed leveled",
)

# `main` is the row of the group whose error has candidates, or 0 before any is heard. `scale` and `offset` say
# whether geometry separates that error from the position. `reach` is the sigma of the scale from one round.
CONTEST = record("reach", "leader main idle scale offset paced")


class Candidate(Struct):
    """One form of the error, with its own values. Lane 0 filters with them, and lane 1 + p with parameter p moved."""

    standing: Annotated[Any, Items(STANDING, 0)]
    parameters: Annotated[Any, Items(PARAMETER, 1)]
    values: Matrix
    score: Vector  # the derivatives of the log-likelihood by the parameters' logarithms
    information: Matrix
    x: Matrix  # by lane: the state less the guide's
    P: Matrix  # by lane: the lower triangle of the covariance, row after row


class Bench(Struct):
    """The lanes' scratch."""

    point: Vector  # where they are linearised
    base: ObservationRows  # the rows of H there
    H: ObservationRows
    y: Annotated[Vector, BY_OBSERVATION]
    r: Annotated[Vector, BY_OBSERVATION]
    trust: Annotated[Any, Items(TRUST, 1), BY_OBSERVATION]
    innovations: Matrix  # by lane and reading
    variances: Matrix
    A: Matrix
    B: Matrix
    C: Matrix


class Noise(Struct):
    """One track's errors. The first fields are views of its memory."""

    progress: Annotated[Any, Items(PROGRESS, 0)]
    values: Matrix
    usage: Annotated[Any, Items(USAGE, 1)]
    slots: Annotated[Any, Items(SLOT, 1)]
    sensitivity: Matrix  # of the state to each hidden error: those of the slots, then two for each group
    last: Vector  # the state at the last epoch
    contest: Annotated[Any, Items(CONTEST, 0)]
    candidates: list[Candidate]

    dt: FloatVar  # of the epoch in hand
    notes: Annotated[Any, Items(NOTE, 1), BY_OBSERVATION]
    step: Step  # over the shown states
    taken: Vector  # 1 for each slot that has just changed hands
    bench: Bench


class NoiseModel(Struct):
    """A model's errors. All threads share it."""

    groups: Annotated[Any, Items(GROUP, 1)]
    pool: int  # the index of its first state
    calibration: int  # that of the state for SCALE, or -1
    priors: Vector  # the variances of the states that are not shown
    damping: int  # the factor on the velocity's decay, if that is learned, or -1
    weigh: Callable[[Any, Noise, Observations, int, float, int, Gaussian, Epoch, Room], None]
    carry: Callable[[Any, Noise, System, Observations, int, Gaussian, Epoch, Findings, Room], None]
    learn: Callable[[Any, Noise, System, Observations, int, int, Gaussian, Epoch, Findings, Room], None]
    learns: int
    all_learned: int  # whether no noise is given, so that all may be scaled together
