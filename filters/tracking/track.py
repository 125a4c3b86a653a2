"""The structs of the loop: the routines that it runs, and the track that it runs them on."""

from __future__ import annotations

from collections.abc import Callable
from typing import Annotated, Any

from navfilter.filters.epoch.navigation import Odometer
from navfilter.filters.epoch.readings import Epoch, Observations
from navfilter.filters.epoch.system import Findings, Outputs, Room, System
from navfilter.filters.forms.base import Gaussian
from navfilter.filters.native import IntVar, Items, Matrix, Struct, Vector, record
from navfilter.filters.noise.structs import Noise, NoiseModel
from navfilter.filters.smoothing.trace import Smoother, Trace
from navfilter.filters.tracking.doubt import Doubt
from navfilter.filters.tracking.movement import Movement
from navfilter.filters.tracking.phases import Phase
from navfilter.filters.tracking.tallies import Tallies

# The time of the state, and sums over the run.
#   borrowed  1 while `srif` stands in for a form that cannot start without a prior
#   mapped    1 once the map has an origin
#   guesses   epochs that were ambiguous
#   tested    epochs that had a NIS, of which `high` had it above its median
HEAD = record(
    "t nis", "dof tested high borrowed mapped restarts guesses inaccurate starting tracking coasting lost"
)


class Program(Struct):
    """What the loop does for one model in one form. All threads share it."""

    system: System
    predict: Callable[[System, Gaussian, float, Vector, Room], int]
    update: Callable[[System, Gaussian, Epoch, int, Findings, Room], float]
    iterations: int  # 0 for as many as an update needs
    restart: int  # whether to watch for gaps and lock-outs
    max_step: float
    extent: float  # the radius of the listed beacons about their centre
    weather: int  # where it begins among an epoch's inputs, or -1
    watched: int  # whether to test for movement
    follows: int  # whether the state then moves too
    watch: Callable[[System, Gaussian, Epoch, float, int, int, Findings, Room, Movement], int]

    # Only a model with lasting errors, or that learns its noise, has this.
    modelled: int
    errors: NoiseModel

    # The checks for a model that observes beacons. Each routine is given this program and the track.
    checked: int  # whether updates are checked at all
    curving: int  # whether an observation's curvature goes into its variance
    refine: Callable[[Any, Any, Gaussian, Findings, int], None]
    contested: int  # whether the track may have a rival
    sided: int
    side: Vector  # east, north and up: the direction of `start.side`, or zero
    check_plane: Callable[[Any, Any, bool], None]
    update_rival: Callable[[Any, Any], None]
    compare: Callable[[Any, Any, bool], None]
    clock: int  # the index of a receiver's clock offset, or -1
    check_clock: Callable[[Any, Any], None]

    # Only a run that is traced needs these, and only one with a lag the smoother.
    traced: int
    record: Callable[[System, Gaussian, Findings, Matrix, Observations, int, Trace, Room], None]
    lag: int
    smoother: Smoother
    smooth: Callable[[System, Smoother, Trace, int, Outputs, Room], None]


class TrackState(Struct):
    """A track while the loop runs it. The first fields are views of its memory: see `runtime/memory.py`."""

    head: Annotated[Any, Items(HEAD, 0)]
    now: Phase
    odometer: Odometer
    state: Gaussian
    tallies: Tallies
    doubt: Doubt
    movement: Movement
    trace: Trace
    noise: Noise

    # The epoch in hand.
    k: IntVar
    moved: IntVar  # what the movement test said of it, or -1 before that
    epoch: Epoch
    findings: Findings
    room: Room

    marks: IntVar  # every one of the run so far
