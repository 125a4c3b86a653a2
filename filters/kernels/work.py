"""Everything that compiled code can see, as one block.

Throughout, a factor is stored with its columns as rows: `U[j]` is column j of U, and `G[c]` is noise
vector c. Inner loops then run along memory.
"""

from __future__ import annotations

import functools
import threading
from typing import Annotated, Any

import numpy as np

from navfilter.filters.inputs.epochs import Epochs
from navfilter.filters.inputs.layout import Layout
from navfilter.filters.kernels import records
from navfilter.filters.model import MAX_OBSERVATIONS
from navfilter.filters.native import ANY, Block, Build, Cube, Indices, Matrix, Vector
from navfilter.filters.outputs.estimates import Estimates


class Work(Block):
    # The model. Sizes: n states, of which `moving` follow F and the rest are biases.
    n: int
    motion: int  # the states of `dynamics`; the clock's two, if any, make up `moving`
    moving: int
    constants: int  # the first of the trailing constant biases
    axes: int
    order: int  # states for each axis; 0 if the dynamics are not kinematic
    frame: int
    height: float
    piecewise: int
    policy: int
    restart: int  # whether to watch for gaps and lock-outs
    iterations: int
    reflections: float  # the w from which a range counts as reflected; infinite for never
    alpha: float
    critical: float  # of |w|
    detectable: float  # Baarda's sqrt(lambda_0)
    max_step: float
    extent: float  # the radius of the listed beacons about their centre
    sources: Annotated[Any, records.SOURCE, 1]
    roots: Vector  # square roots of q for each axis, then of q_turn and of the clock's two densities
    pattern: Matrix  # the factor of one axis's process noise, for q = 1 and a step of 1
    model_F: Matrix  # or A
    model_G: Matrix
    model_B: Matrix
    tau: Vector  # (n,) for each bias: its time constant, and its stationary variance
    stationary: Vector
    considered: Indices

    # Addresses of routines: the dynamics, the form in use, and two that only some models need.
    transition: int
    propagate: int
    absorb: int
    covariance: int
    factor: int
    load: int
    trace: int
    root_step: int
    consider: int

    # The track. What S (n, n) and s (n,) hold is the form's business.
    head: Annotated[Any, records.HEAD, 0]
    x: Vector
    S: Matrix
    s: Vector
    origin: Matrix  # of the map: east, north and up in ECEF, then the two radii of curvature
    tally: Annotated[Any, records.TALLY, 1]
    samples: Matrix  # (ids, SAMPLES)

    # The epochs: see Epochs. `source` and `slot` map their ids to `sources` and to `tally`.
    t: Vector
    bounds: Indices
    source: Indices
    slot: Indices
    index: Indices
    value: Vector
    sigma: Vector
    at: Matrix
    design: Matrix
    band: Matrix
    u: Matrix
    step_F: Cube
    step_G: Cube

    # The estimates: see Estimates.
    outcomes: Annotated[Any, records.OUTCOME, 1]
    states: Matrix
    covariances: Cube
    corrections: Matrix
    navigation: Matrix
    results: Annotated[Any, records.RESULT, 1]
    gains: Matrix
    trace_S: Cube
    trace_s: Matrix
    smoothed_states: Matrix
    smoothed_covariances: Cube

    # For a fix: trial states and their costs, the prior as a normal matrix, and the observations at one trial.
    guesses: Matrix
    costs: Vector
    prior: Matrix
    prior_mean: Vector
    misfits: Vector
    variances: Vector
    jacobian: Matrix

    # Scratch for one time step.
    now: Annotated[Any, records.NOW, 0]
    F: Matrix
    G: Matrix
    decay: Vector  # of each bias, and the variance that drives it
    drive: Vector
    ahead: Vector  # the predicted state
    point: Vector  # the tracked point, in the coordinates of the beacons
    enu: Matrix  # east, north and up there
    J: Matrix  # metres east, north and up for a unit of each position state

    # Scratch for one epoch's observations.
    rows: Annotated[Any, records.ROW, 1]
    H: Matrix
    M: Matrix  # sequential innovations = M innovations
    L: Matrix  # L R L' = diag(pivot)
    scalar_gains: Matrix
    saved_S: Matrix
    saved_s: Vector

    # Scratch for the forms. A form is given h, and returns gain and step. U and d pass factors in and out.
    h: Vector
    gain: Vector
    step: Vector
    U: Matrix
    d: Vector
    W: Matrix
    T: Matrix
    A: Matrix
    weights: Vector
    a: Vector
    b: Vector
    scale: Vector
    pivots: Indices


def _scratch_shapes(n: int) -> dict[str, tuple[int, ...]]:
    m, wide = MAX_OBSERVATIONS + 1, 2 * n + 3
    return {
        **dict.fromkeys(("F", "G", "U", "A", "saved_S"), (n, n)),
        **dict.fromkeys(("decay", "drive", "ahead", "saved_s", "h", "gain", "step", "d", "scale"), (n,)),
        **dict.fromkeys(("enu", "J"), (3, 3)),
        **dict.fromkeys(("H", "scalar_gains"), (m, n)),
        **dict.fromkeys(("M", "L"), (m, m)),
        **dict.fromkeys(("W", "T"), (3 * n + 1, wide)),
        **dict.fromkeys(("weights", "a", "b"), (3 * n + m,)),
        "point": (3,),
    }


def _allocate(n: int) -> Work:
    return Work(
        now=np.zeros(1, records.NOW),
        rows=np.zeros(MAX_OBSERVATIONS + 1, records.ROW),
        pivots=np.zeros(n, np.int64),
        **{name: np.zeros(shape) for name, shape in _scratch_shapes(n).items()},
    )


def _fixed(n: int) -> Build:
    rows = {name: shape[1:] for name, shape in _scratch_shapes(n).items()}
    rows |= dict.fromkeys(
        ("S", "design", "states", "corrections", "gains", "trace_s", "smoothed_states"), (n,)
    )
    rows |= dict.fromkeys(("covariances", "trace_S", "smoothed_covariances"), (n, n))
    constants = dict.fromkeys(("n", "motion", "moving", "constants"), n)
    return Build(f"states{n}", constants=tuple(constants.items()), rows=tuple(rows.items()))


FOUR = _fixed(4)
LARGE = Build("large", vectors=True)


def build_for(n: int, motion: int) -> Build:
    """Four states, as for a velocity in the plane, is common enough to have its loops unrolled."""
    return FOUR if n == motion == 4 else LARGE if n >= 24 else ANY


class _Scratch(threading.local):
    def __init__(self) -> None:
        self.for_size = functools.lru_cache(maxsize=8)(_allocate)


_SCRATCH = _Scratch()
# `now` before a run. `cached` is the step for which F and G were last computed.
BLANK = np.array(
    [tuple(np.nan if name == "cached" else 0 for name in records.NOW.names or ())], records.NOW
).tobytes()


def with_scratch(block: Work, n: int) -> Work:
    """A block joined to this thread's scratch arrays for n states."""
    scratch = _SCRATCH.for_size(n)
    scratch.now.view(np.uint8).data[:] = BLANK
    return block.joined(scratch)


def bind_epochs(w: Work, epochs: Epochs, layout: Layout, slot: Indices | None = None) -> None:
    w.set(
        t=epochs.t,
        bounds=epochs.bounds,
        source=layout.rows_of(epochs.ids),
        slot=slot,
        index=epochs.index,
        value=epochs.value,
        sigma=epochs.sigma,
        at=epochs.at,
        design=epochs.design,
        band=epochs.band,
        u=epochs.u,
        step_F=epochs.step_F,
        step_G=epochs.step_G,
    )


def bind_estimates(w: Work, out: Estimates) -> None:
    w.set(
        outcomes=out._outcomes,
        states=out.state,
        covariances=out.covariance,
        corrections=out.correction,
        navigation=out._navigation,
        results=out._results,
        gains=out._gains,
    )
    if out._trace:
        w.set(trace_S=out._trace[0], trace_s=out._trace[1])
