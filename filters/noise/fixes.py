"""The errors of the readings, as a fix must take them."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from navfilter.filters.matrices import Array
from navfilter.filters.noise import structs as s
from navfilter.filters.noise.errors import UNPOOLED
from navfilter.filters.records import DIFFERENCE, LENGTH
from navfilter.filters.tables.epochs import Epochs


def as_white(model: s.NoiseModel, noise: s.Noise, x: Array, epochs: Epochs, sources: Any) -> Epochs:
    """The same readings, with one sigma for all their errors and less the calibration errors in the state x.

    A fix has no states for lasting errors, and repeated readings do not average them away.
    """
    own = sources[epochs.index]
    rows = np.flatnonzero(own["group"] >= 0)
    if not len(rows):
        return epochs
    sigma = np.full(len(own), np.nan) if epochs.sigma is None else epochs.sigma.copy()
    value, own = epochs.value.copy(), own[rows]
    groups, usage, values = (
        model.groups[own["group"]],
        noise.usage[own["group"]],
        noise.values[1 + own["group"]].T,
    )
    given = np.where(
        np.isnan(sigma[rows]), own["sigma"] + 1e-6 * own["ppm"] * np.abs(value[rows]), sigma[rows]
    )
    relative = np.minimum(
        given / np.where(np.isnan(sigma[rows]), groups["nominal"], usage["reference"]), 1e100
    )
    weight, ranged = (
        np.where(groups["weighted"], relative, 1.0),
        (own["geometry"] == LENGTH) & (own["sighted"] > 0),
    )
    ratio = np.minimum(np.where(ranged, np.abs(value[rows]) / usage["reach"], weight), 1e20)
    excess = values[s.MEDIAN] * ratio ** np.log(values[s.GROWTH]) * np.exp(values[s.SPREAD] ** 2)  # its RMS
    white = relative * values[s.SIGMA]
    total = np.sqrt(white**2 + UNPOOLED * (weight * values[s.LASTING]) ** 2 + excess**2)
    sigma[rows] = np.where(given < 1e100, total, given)
    main = rows[ranged & (own["group"] + 1 == noise.contest.main)]
    if noise.progress.offset:
        value[main] -= x[model.calibration + s.OFFSET]
    if noise.progress.scale:
        value[main] /= 1 + x[model.calibration + s.SCALE]
    band = None if epochs.band is None else epochs.band.copy()
    if band is not None:
        factor = np.ones(len(value))
        # A difference's band holds correlations, which need no scaling.
        factor[rows] = np.where(own["geometry"] == DIFFERENCE, 1.0, white / given)
        band *= (
            factor[:, None]
            * factor[np.maximum(np.arange(len(value))[:, None] - 1 - np.arange(band.shape[1]), 0)]
        )
    return dataclasses.replace(epochs, value=value, sigma=sigma, band=band)
