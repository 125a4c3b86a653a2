"""The INS error model, the trigonometric field, and the filter that separates them.

In east, north, up, with C the attitude, f the specific force and psi the orientation error,

    y = acceleration + 2 W x v - C f - normal gravity = -C b_a - C diag(f) k_a - (C f) x psi + dg + noise,
    d psi / dt = -C (b_g + diag(rate) k_g + noise), in the inertial frame.

These are Schaffrin and Kwon's equations 3.8 and 3.11. Each component of dg is a trigonometric series in time
(3.13). The states are in mGal, degrees an hour, ppm, ppm and arcseconds.
"""

from __future__ import annotations

import dataclasses
import numbers
from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import block_diag
from scipy.special import chdtri

from navfilter.filters.errors import FilterError, quote
from navfilter.filters.gravimetry import earth
from navfilter.filters.gravimetry.earth import MGAL, turn
from navfilter.filters.gravimetry.flight import Flight, Instrument
from navfilter.filters.limits import MAX_STATES
from navfilter.filters.matrices import Array, number
from navfilter.filters.tables.epochs import Epochs
from navfilter.filters.tables.estimates import Estimates
from navfilter.filters.track import Track

GROUPS = ("accelerometer_bias", "gyro_bias", "accelerometer_scale", "gyro_scale", "orientation")
STATES = 3 * len(GROUPS)
MAX_ORDER = ((MAX_STATES - STATES) // 3 - 1) // 2
ARCSECOND, PPM = np.radians(1 / 3600), 1e-6
CHUNK = 64  # rows filtered at a time; only the last covariance is kept


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Disturbance:
    """Gravity minus normal gravity at each row of a flight, east, north and up, in mGal."""

    value: Array  # (N, 3)
    sigma: Array
    shape_sigma: Array  # of the profile once its mean and its trend in time are taken out
    variance_factor: float
    warnings: list[str]


class Design(NamedTuple):
    """The observations y = A x + dg + noise of each row, and how the INS states x change between rows."""

    y: Array  # (N, 3)
    noise: float
    A: Array  # (N, 3, 15)
    drift: Array  # (N, 3, 15): what the step into each row adds to the orientation error
    walk: Array  # (N,): the sigma of its noise
    prior: Array  # (15, 15)


def estimate(
    flight: Flight,
    instrument: Instrument | Mapping[str, Any] | None = None,
    *,
    order: int = 12,
    period: float | None = None,
    prior: float | None = None,
) -> Disturbance:
    """The gravity disturbance along a flight, from all of its rows.

    The series has `order` harmonics of `period` seconds, by default 1.25 times the flight's length. Its
    amplitudes are non-random, and the `friedland` form estimates them. Given a `prior`, their sigma in mGal,
    they are random states of a conventional filter instead.
    """
    if prior is not None and not 1e-6 <= number(prior, "prior") <= 1e9:
        raise FilterError("bad_value", f"expected a sigma from 1e-6 to 1e9 mGal, got {prior:g}", "prior")
    rows = design(flight, Instrument.parse(instrument))
    observed = ~np.isnan(rows.y[:, 0])
    basis, sizes = _basis(flight.t, observed, order, period)
    _check_misfit(rows.y[observed])
    terms, sigmas = len(sizes), [prior and prior * size for size in sizes.tolist()] * 3
    ins = {
        "filter": "friedland" if prior is None else "ud",
        "dynamics": {"type": "linear", "F": np.eye(STATES), "Q": np.zeros(STATES)},
        "initial": {"state": np.zeros(STATES), "covariance": rows.prior},
        "max_step": 1e13,
    }
    biases = [{"name": f"amplitude{i}", "sigma": sigma} for i, sigma in enumerate(sigmas)]
    (last,) = deque(_filter({**ins, "biases": biases}, flight.t, rows, basis), maxlen=1)
    amplitudes = last.state[-1, STATES:]
    if np.isnan(amplitudes).any():
        raise FilterError(
            "unobservable", "the flight does not determine the series; lower its order", "order"
        )
    value = basis @ amplitudes.reshape(3, terms).T
    P = np.einsum("aiaj->aij", last.covariance[-1, STATES:, STATES:].reshape(3, terms, 3, terms))

    # The least-squares cost is that of the first stage alone, once the field is taken out.
    rest = _filter(ins, flight.t, rows._replace(y=rows.y - value), basis[:, :0])
    cost, dof = sum(float(np.nansum(out.nis)) for out in rest), 3 * (int(observed.sum()) - terms)
    if prior is not None:
        cost, dof = cost + float(((amplitudes / np.array(sigmas)) ** 2).sum()), dof + 3 * terms

    line = np.linalg.qr(np.vander(flight.t - flight.t.mean(), 2))[0]
    sigma, shape_sigma = (
        np.sqrt(np.abs(((B @ P) * B).sum(axis=2))).T for B in (basis, basis - line @ (line.T @ basis))
    )
    return Disturbance(value, sigma, shape_sigma, cost / dof, _warnings(flight, cost, dof))


def design(flight: Flight, instrument: Instrument) -> Design:
    """The equations of this module's docstring, evaluated at each row of the flight."""
    t, level, C = flight.t - flight.t[0], earth.level(flight.position), earth.body(flight.attitude)
    inertial = earth.spun(t) @ level.mT  # from east, north, up
    velocity = flight.velocity
    if velocity is None:
        velocity = turn(level, CubicSpline(t, earth.geocentric(flight.position))(t, 1))
    coriolis, force = 2 * np.cross(level @ earth.SPIN, velocity), turn(C, flight.force)
    y = (flight.acceleration + coriolis - force - earth.normal_gravity(flight.position)) / MGAL
    y[np.isnan(y).any(axis=1)] = np.nan

    zero, tilting = np.zeros_like(C), np.cross(force[:, None], inertial).mT
    A = -np.dstack([C, zero, C * flight.force[:, None] * PPM / MGAL, zero, tilting * ARCSECOND / MGAL])
    gyros = inertial @ C  # a degree an hour is an arcsecond a second
    rates = -np.dstack([zero, gyros, zero, gyros * flight.rate[:, None] * 3600 * PPM, zero])
    dt = np.diff(t, prepend=0.0)
    drift = (rates + np.roll(rates, 1, axis=0)) / 2 * dt[:, None, None]

    aligned = inertial[0] * [instrument.tilt, instrument.tilt, instrument.heading]
    constants = np.repeat([getattr(instrument, name) for name in GROUPS[:-1]], 3)
    prior = block_diag(np.diag(constants**2), aligned @ aligned.T)
    return Design(
        y, instrument.noise, np.nan_to_num(A), drift, instrument.gyro_walk * 60 * np.sqrt(dt), prior
    )


def _basis(t: Array, observed: Array, order: int, period: float | None) -> tuple[Array, Array]:
    """The series, recombined to be orthonormal over the observed rows, and each new term's size in the old.

    Over less than a period the harmonics are nearly dependent. This spans the same fields without that, and
    amplitudes with one prior sigma stay independent.
    """
    if isinstance(order, bool) or not isinstance(order, numbers.Integral) or not 0 <= order <= MAX_ORDER:
        raise FilterError("bad_value", f"expected 0 to {MAX_ORDER} harmonics, got {quote(order)}", "order")
    length = t[-1] - t[0]
    period = 1.25 * length if period is None else number(period, "period")
    if period < length:
        message = f"the field would repeat: the period must be at least the flight's length, {length:g} s"
        raise FilterError("bad_value", message, "period")
    if observed.sum() <= 2 * order + 1:
        message = (
            f"order {order} needs more than {2 * order + 1} observed rows, and there are {observed.sum()}"
        )
        raise FilterError("unobservable", message, "order")
    angles = 2 * np.pi * np.outer((t - t[0]) / period, np.arange(order + 1))
    series = np.hstack([np.cos(angles), np.sin(angles[:, 1:])])
    _, sizes, directions = np.linalg.svd(series[observed], full_matrices=False)
    kept = sizes > 1e-10 * sizes[0]
    return series @ directions[kept].T / sizes[kept], sizes[kept]


def _check_misfit(y: Array) -> None:
    typical = np.median(np.abs(y), axis=0)
    if typical.max() > 5000:
        message = (
            f"the GNSS and INS accelerations differ by {typical.max() * MGAL:.3g} m/s2 "
            f"{('east', 'north', 'up')[int(typical.argmax())]}, far more than gravity can explain; check the "
            "units, and that the body's axes are forward, right, down (at rest the third force is -9.8)"
        )
        raise FilterError("bad_value", message)


def _filter(model: Mapping[str, Any], t: Array, rows: Design, basis: Array) -> Iterator[Estimates]:
    track = Track(model)
    for first in range(0, len(t), CHUNK):
        these, count = slice(first, first + CHUNK), min(CHUNK, len(t) - first)
        X = np.einsum("ab,ki->kabi", np.eye(3), basis[these]).reshape(count, 3, -1)
        linear = {"z": rows.y[these], "H": np.dstack([rows.A[these], X]), "R": [rows.noise**2] * 3}
        F, G = np.tile(np.eye(STATES), (count, 1, 1)), np.zeros((count, STATES, STATES))
        F[:, -3:] += rows.drift[these]
        G[:, :3, -3:] = rows.walk[these, None, None] * np.eye(3)
        epochs = Epochs.from_arrays(track.model, t[these], linear=linear)
        own = np.hstack([F.reshape(len(F), -1), G.reshape(len(G), -1)])  # the inputs of linear dynamics
        yield track.run(dataclasses.replace(epochs, inputs=own))


def _warnings(flight: Flight, cost: float, dof: int) -> list[str]:
    warnings = []
    if np.ptp(np.unwrap(flight.attitude[:, 2], period=360)) < 20:
        warnings.append(
            "the flight is a straight line, on which gravity's mean and trend cannot be told from the errors "
            "of the INS; only the profile's shape is measured"
        )
    if cost > chdtri(dof, 0.001):
        warnings.append(
            f"the variance factor is {cost / dof:.3g}, so the sigmas are too small; raise the order or the "
            "instrument's noise, or look for bad rows"
        )
    return warnings
