"""A simulated flight. It is made from the equations of motion, and not from the filter's error model."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from navfilter.filters import frames
from navfilter.filters.gravimetry import earth
from navfilter.filters.gravimetry.earth import MGAL, SPIN, turn
from navfilter.filters.gravimetry.flight import Flight, Instrument
from navfilter.filters.matrices import Array

DURATION, STEP, EVERY = 2400.0, 0.5, 10  # seconds flown; the simulation's step; steps to a row
SPEED, START = 100.0, (51.0, -116.0, 5500.0)
TURNS = ((700.0, 90.0), (1600.0, -90.0))  # when each begins, and by how many degrees
TURN_TIME = 90.0


def simulate(
    seed: int = 0, instrument: Instrument | Mapping[str, Any] | None = None, *, straight: bool = False
) -> tuple[Flight, Array]:
    """A simulated flight of 240 km with two turns, or none, and its true disturbance (N, 3) in mGal.

    The seed draws the buried masses that make the field, and the errors of the `instrument`.
    """
    errors, rng = Instrument.parse(instrument), np.random.default_rng(seed)
    t = np.arange(0.0, DURATION + STEP, STEP)
    position, attitude = _route(t, () if straight else TURNS)
    points, level, spun = earth.geocentric(position), earth.level(position), earth.spun(t)
    inertial = spun @ level.mT
    orientation = inertial @ earth.body(attitude)
    disturbance = turn(level, _field(rng, points))

    # Newton's law, in the inertial frame: acceleration = specific force + gravitation.
    centripetal = turn(spun, np.cross(SPIN, np.cross(SPIN, points)))
    gravitation = turn(inertial, earth.normal_gravity(position) + disturbance * MGAL) + centripetal
    force = turn(orientation.mT, CubicSpline(t, turn(spun, points))(t, 2) - gravitation)
    force = force * (1 + 1e-6 * rng.normal(0, errors.accelerometer_scale, 3))
    force += MGAL * rng.normal(0, errors.accelerometer_bias, 3)
    acceleration = turn(level, CubicSpline(t, points)(t, 2)) + MGAL * rng.normal(
        0, errors.noise, points.shape
    )

    misaligned = inertial[0] @ rng.normal(0, np.radians([errors.tilt, errors.tilt, errors.heading]) / 3600)
    rate, sensed = _strapdown(rng, errors, orientation, Rotation.from_rotvec(misaligned).as_matrix())
    angles = Rotation.from_matrix(earth.NED @ inertial.mT @ sensed).as_euler("xyz", degrees=True)
    columns = (t, position, acceleration, force, angles, rate)
    return Flight(*(column[::EVERY] for column in columns)), disturbance[::EVERY]


def _route(t: Array, turns: tuple[tuple[float, float], ...]) -> tuple[Array, Array]:
    """Positions and attitudes. Each turn is banked, and begins and ends smoothly."""
    heading = np.full(len(t), 45.0)
    for begins, angle in turns:
        done = np.clip((t - begins) / TURN_TIME, 0, 1)
        heading += angle * (done - np.sin(2 * np.pi * done) / (2 * np.pi))
    course = np.radians(heading)
    roll = np.degrees(np.arctan(SPEED * np.gradient(course, t) / 9.8))
    steps = SPEED * np.column_stack([np.sin(course), np.cos(course)])
    lat, lon = frames.from_map(
        frames.map_origin(*START[:2]), cumulative_trapezoid(steps, t, axis=0, initial=0)
    )
    return np.column_stack([lat, lon, 0 * t + START[2]]), np.column_stack([roll, 0 * t + 2, heading])


def _field(rng: np.random.Generator, points: Array, count: int = 40) -> Array:
    """The attraction in mGal, in ECEF, of point masses buried 15 to 40 km deep about the track."""
    around = frames.to_geodetic(rng.choice(points, count) + rng.normal(0, 25e3, (count, 3)))
    around[:, 2] = -rng.uniform(15e3, 40e3, count)
    strengths = rng.normal(0, 25, count) * around[:, 2] ** 2  # 25 mGal on the ground above each
    toward = earth.geocentric(around) - points[:, None]
    return np.asarray(np.einsum("kmi,km->ki", toward, strengths / np.linalg.norm(toward, axis=2) ** 3))


def _strapdown(
    rng: np.random.Generator, errors: Instrument, orientation: Array, misaligned: Array
) -> tuple[Array, Array]:
    """The rates that imperfect gyros read, and the orientation that is integrated from them."""
    turned = Rotation.from_matrix(orientation[:-1].mT @ orientation[1:]).as_rotvec(degrees=True)
    turned = turned * (1 + 1e-6 * rng.normal(0, errors.gyro_scale, 3))
    turned += rng.normal(0, errors.gyro_bias / 3600, 3) * STEP
    turned += rng.normal(0, errors.gyro_walk * (STEP / 3600) ** 0.5, turned.shape)
    increments = Rotation.from_rotvec(turned, degrees=True).as_matrix()
    sensed = itertools.accumulate(increments, np.matmul, initial=misaligned @ orientation[0])
    padded = np.vstack([turned[0], turned, turned[-1]])
    return (padded[1:] + padded[:-1]) / (2 * STEP), np.array(list(sensed))
