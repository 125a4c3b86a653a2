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
from navfilter.filters.tracking.movement import Movement
from navfilter.filters.tracking.phases import Phase
from navfilter.filters.tracking.tallies import Tallies

# The time of the state, and sums over the run.
#   borrowed  1 while `srif` stands in for a form that cannot start without a prior
#   mapped    1 once the map has an origin
#   guesses   fixes that had to guess between mirror images
HEAD = record("t nis", "dof borrowed mapped restarts guesses inaccurate starting tracking coasting lost")


class Program(Struct):
    """What the loop does for one model in one form. All threads share it."""

    system: System
    predict: Callable[[System, Gaussian, float, Vector, Room], int]
    update: Callable[[System, Gaussian, Epoch, int, Findings, Room], float]
    iterations: int
    restart: int  # whether to watch for gaps and lock-outs
    max_step: float
    extent: float  # the radius of the listed beacons about their centre
    weather: int  # where it begins among an epoch's inputs, or -1
    watched: int  # whether to test for movement
    watch: Callable[[System, Vector, Epoch, float, Room, Movement], int]

    # Only a model with lasting errors, or that learns its noise, has this.
    modelled: int
    errors: NoiseModel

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
    movement: Movement
    trace: Trace
    noise: Noise

    # The epoch in hand.
    k: IntVar
    epoch: Epoch
    findings: Findings
    room: Room

    # For Python, when the loop returns: every mark of the run so far, and `now.window`.
    marks: IntVar
    window: IntVar
