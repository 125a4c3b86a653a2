"""From a batch's columns to one epoch's readings, and from a reading to its row of the Jacobian."""

from __future__ import annotations

import math
from typing import Annotated, Any

from navfilter.filters.limits import MAX_OBSERVATIONS
from navfilter.filters.native import (
    Indices,
    IntVar,
    Items,
    Matrix,
    Shape,
    Size,
    Struct,
    Vector,
    inline,
    kernel,
)
from navfilter.filters.records import DIFFERENCE, HUGE_SIGMA, SOURCE, Readings
from navfilter.filters.rows import clear, copy_vector
from navfilter.filters.sensors.base import Misfit
from navfilter.filters.site import Site

# A field with a row for each observation of one epoch.
BY_OBSERVATION = Shape(lambda _: (MAX_OBSERVATIONS,))
ObservationRows = Annotated[Matrix, Shape(lambda n: (MAX_OBSERVATIONS, n))]
ObservationSquare = Annotated[Matrix, Shape(lambda _: (MAX_OBSERVATIONS, MAX_OBSERVATIONS))]


class SensorCall(Struct):
    """One kind of sensor, as compiled code calls it."""

    misfit: Misfit
    parameters: Struct


class Observations(Struct):
    """The columns of a batch: see `tables/columns.py`. An optional one that is absent has length 0."""

    t: Vector
    seq: Indices
    bounds: Indices
    index: Indices
    value: Vector
    sigma: Vector
    at: Matrix
    design: Matrix
    band: Matrix
    inputs: Matrix
    no_inputs: Vector
    sources: Annotated[Any, Items(SOURCE, 1)]  # for each of its ids


class Epoch(Struct):
    """The observations of one time."""

    n: Size
    count: IntVar
    readings: Annotated[Readings, BY_OBSERVATION]
    designed: IntVar  # whether they bring their own rows of H
    design: ObservationRows
    width: IntVar  # of the band; 0 if their noises are independent
    band: ObservationSquare  # band[i, c] is the noise covariance of readings i and i - 1 - c


@inline
def inputs_of(batch: Observations, k: int) -> Vector:
    """The row of inputs of epoch k."""
    row: Vector = batch.inputs[k] if len(batch.inputs) > 0 else batch.no_inputs
    return row


@inline
def gather(batch: Observations, k: int, epoch: Epoch) -> None:
    """Fill `epoch` with epoch k. A reading that is to be ignored gets an infinite variance."""
    first = batch.bounds[k]
    epoch.count, epoch.designed = batch.bounds[k + 1] - first, len(batch.design) > 0
    epoch.width = len(batch.band[0]) if len(batch.band) > 0 else 0
    for i in range(epoch.count):
        j, reading = first + i, epoch.readings[i]
        source = batch.sources[batch.index[j]]
        sigma = batch.sigma[j] if len(batch.sigma) > 0 else math.nan
        if math.isnan(sigma):
            sigma = source.sigma + 1e-6 * source.ppm * abs(batch.value[j])
        reading.value, reading.variance = batch.value[j], sigma * sigma if sigma < HUGE_SIGMA else math.inf
        if len(batch.at) > 0 and not math.isnan(batch.at[j, 0]):
            reading.x, reading.y, reading.z = batch.at[j, 0], batch.at[j, 1], batch.at[j, 2]
        else:
            reading.x, reading.y, reading.z = source.x, source.y, source.z
        reading.kind, reading.geometry, reading.sighted = source.kind, source.geometry, source.sighted
        reading.axis, reading.offset, reading.scale, reading.slot = (
            source.axis,
            source.offset,
            source.scale,
            source.slot,
        )
        reading.group, reading.lasting, reading.constant = source.group, -1, 0.0
    if epoch.designed or len(batch.band) > 0:
        _gather_rows(batch, first, epoch)


@kernel
def _gather_rows(batch: Observations, first: int, epoch: Epoch) -> None:
    """The readings' own rows of H, and their covariances."""
    for i in range(epoch.count):
        j, reading = first + i, epoch.readings[i]
        if len(batch.design) > 0:  # its rows have no column for the states that are not shown
            clear(epoch.design[i], epoch.n)
            copy_vector(batch.design[j], epoch.design[i], len(batch.design[j]))
        if len(batch.band) > 0:
            copy_vector(batch.band[j], epoch.band[i], epoch.width)
            for c in range(min(epoch.width, i) if reading.geometry == DIFFERENCE else 0):
                epoch.band[i, c] *= math.sqrt(
                    min(reading.variance * epoch.readings[i - 1 - c].variance, 1e300)
                )


@inline
def observe(sensors: list[SensorCall], site: Site, epoch: Epoch, i: int, x: Vector, h: Vector) -> float:
    """Reading i less its prediction at x, where the site has been located, or NaN. Writes its row h of the Jacobian."""
    if epoch.designed:
        copy_vector(epoch.design[i], h, epoch.n)
    else:
        clear(h, epoch.n)
    reading = epoch.readings[i]
    sensor: SensorCall = sensors[reading.kind]
    misfit = sensor.misfit(sensor.parameters, site, reading, x, h) - reading.constant
    if reading.lasting >= 0:
        h[reading.lasting] = reading.slope
        misfit -= reading.slope * x[reading.lasting]
    return float(misfit)
