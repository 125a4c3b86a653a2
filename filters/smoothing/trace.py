"""What the filter leaves behind for the smoother: a row for each epoch, in a ring.

To smooth a whole run the ring has a row for every epoch. For a fixed lag it has `lag` + 1, in the track's memory.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np

from navfilter.filters.epoch.navigation import ODOMETER
from navfilter.filters.epoch.readings import Observations, inputs_of
from navfilter.filters.epoch.system import Findings, Room, System
from navfilter.filters.factors import Factors
from navfilter.filters.forms.base import Gaussian
from navfilter.filters.motion.step import FACTORS, Step, append_noise
from navfilter.filters.native import (
    Cube,
    Items,
    Matrix,
    Shape,
    Square,
    Squares,
    StateRows,
    StateVector,
    Struct,
    Vector,
    inline,
    kernel,
    record,
    routine,
)
from navfilter.filters.rows import clear, copy_matrix, copy_vector

# `count` is that of the epoch's observations. `informed` says that the row has their equations.
ENTRY = record("t", "seq count status marks back informed")
WRITTEN = record("", "epochs")


def trace_fields(
    rows: int, n: int, inputs: int, shown: int = 0, informed: bool = False
) -> list[tuple[Any, ...]]:
    """The arrays of a `Trace` with so many rows, as the fields of a record.

    `shown` is for a model with errors, and `informed` for one that the two-filter smoother serves.
    """
    columns = {"x": (n,), "change": (n,), "variances": (n,), "S": (n, n), "s": (n,), "inputs": (inputs,)}
    columns |= {"jump": (n,), "jump_mean": (n,)}
    if shown:
        columns |= {"factors": (FACTORS + n,), "hidden": (shown, shown)}
    if informed:
        columns |= {"R": (n, n), "z": (n,)}
    arrays = [(name, np.float64, (rows, *shape)) for name, shape in columns.items()]
    return [("written", WRITTEN, (1,)), ("entries", ENTRY, (rows,)), *arrays]


class Smoothed(Struct):
    """The smoothed estimate that a backward pass carries from each epoch to the one before."""

    x: StateVector
    change: StateVector  # smoothed minus filtered
    factors: Factors
    root: Gaussian  # in place of the factors, over epochs that were filtered in information form
    P: Square  # the covariance of that root
    B: Square  # the backward filter of `two_filter.py`
    z: StateVector
    odometer: Annotated[Any, Items(ODOMETER, 0), Shape(lambda _: (1,))]


class Trace(Struct):
    written: Annotated[Any, Items(WRITTEN, 0)]
    entries: Annotated[Any, Items(ENTRY, 1)]
    x: StateRows  # the filtered state; NaN if there was none
    change: StateRows  # filtered minus predicted
    jump: StateRows  # as in the findings
    jump_mean: StateRows
    variances: StateRows
    S: Squares  # what the form's `trace` gave
    s: StateRows
    inputs: Matrix
    factors: Matrix  # those of the step to the epoch, and room.hidden; both empty if the model has none
    hidden: Cube
    R: Squares  # the epoch's observations as R dx = z; both empty unless the two-filter smoother serves
    z: StateRows
    smoothed: Smoothed


class Smoother(Struct):
    """`root_step` is compiled only for a trace that has a ROOTED row, and `two_filter` for informed ones."""

    constants: int  # the first of the trailing constant biases
    two_filter: Callable[[Trace, int, int, int, Room], None]
    root_step: Callable[[Trace, int, int, int, bool, Room], None]


@kernel
def has_jump(trace: Trace, row: int) -> bool:
    """Whether some state was widened at this epoch."""
    widened = False
    for i in range(len(trace.jump[row])):
        widened |= trace.jump[row, i] > 0.0
    return widened


@kernel
def noises_of(step: Step, jump: Vector, W: Matrix, count: int) -> int:
    """Append the noise vectors of a step, and of the jumps at its end, to `count` rows of W. Returns the new count."""
    count = append_noise(step, W, count)
    for i in range(step.n):
        if jump[i] > 0.0:
            clear(W[count], step.n)
            W[count, i] = math.sqrt(jump[i])
            count += 1
    return count


@inline
def write_row(
    system: System,
    state: Gaussian,
    findings: Findings,
    P: Matrix,
    batch: Observations,
    k: int,
    trace: Trace,
    room: Room,
) -> int:
    """What `record_epoch` does. Returns the row."""
    n, outcome, row = system.n, findings.outcome, trace.written.epochs
    if row >= len(trace.entries):
        row %= len(trace.entries)
    trace.written.epochs += 1
    entry, empty = trace.entries[row], math.isnan(P[0, 0])
    entry.t, entry.seq, entry.count = batch.t[k], batch.seq[k], batch.bounds[k + 1] - batch.bounds[k]
    entry.status, entry.marks, entry.back = outcome.status, outcome.marks, outcome.back
    for i in range(n):
        trace.x[row, i], trace.variances[row, i] = (
            math.nan if empty else state.x[i],
            P[i, i] if i < system.shown else 0.0,
        )
        trace.change[row, i] = findings.correction[i] + findings.shift[i]
        trace.jump[row, i], trace.jump_mean[row, i] = findings.jump[i], findings.jump_mean[i]
    if not empty:
        entry.marks |= system.form.trace(state, room.factors, room.form)
        copy_matrix(room.factors.U, trace.S[row], n)
        copy_vector(room.factors.d, trace.s[row], n)
    if len(trace.factors) > 0:
        copy_vector(room.step.factors, trace.factors[row], len(room.step.factors))
        copy_matrix(room.hidden, trace.hidden[row], len(room.hidden))
    inputs = inputs_of(batch, k)
    for i in range(len(trace.inputs[row])):
        trace.inputs[row, i] = inputs[i] if i < len(inputs) else math.nan
    return int(row)


@routine
def record_epoch(
    system: System,
    state: Gaussian,
    findings: Findings,
    P: Matrix,
    batch: Observations,
    k: int,
    trace: Trace,
    room: Room,
) -> None:
    """Add epoch k of the batch, which has just been reported with the covariance P, in place of the oldest row."""
    write_row(system, state, findings, P, batch, k, trace, room)
