"""The rotating ellipsoid (WGS 84), and the frames that a flight is described in."""

from __future__ import annotations

import numpy as np
from scipy.spatial.transform import Rotation

from navfilter.filters import frames
from navfilter.filters.frames import ECCENTRICITY2, RADIUS
from navfilter.filters.matrices import Array

RATE = 7.292115e-5  # rad/s
SPIN = np.array([0.0, 0.0, RATE])
MGAL = 1e-5
NED = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]])  # between north, east, down and east, north, up


def turn(matrices: Array, vectors: Array) -> Array:
    """Each matrix (N, 3, 3) times its vector (N, 3)."""
    return (matrices @ vectors[..., None])[..., 0]


def geocentric(position: Array) -> Array:
    """ECEF from latitude, longitude and height (N, 3)."""
    return frames.Frame("geodetic", 3, None).place(position)


def level(position: Array) -> Array:
    """Rotations (N, 3, 3) from ECEF to east, north and up."""
    return frames.level_axes(position[:, 0], position[:, 1])


def spun(t: Array) -> Array:
    """Rotations (N, 3, 3) from ECEF to the inertial frame, which is ECEF at the first time."""
    return np.asarray(Rotation.from_rotvec(np.outer(t - t[0], SPIN)).as_matrix())


def body(attitude: Array) -> Array:
    """Rotations (N, 3, 3) from the body to east, north and up, for roll, pitch and heading."""
    return np.asarray(NED @ Rotation.from_euler("xyz", attitude, degrees=True).as_matrix())


def normal_gravity(position: Array) -> Array:
    """Somigliana's formula, carried to a height by its second-order series, as a vector (N, 3) in m/s2."""
    lat, height = np.radians(position[:, 0]), position[:, 2]
    sin2, flattening, m = np.sin(lat) ** 2, 1 - (1 - ECCENTRICITY2) ** 0.5, 0.00344978650684
    surface = 9.7803253359 * (1 + 0.00193185265241 * sin2) / np.sqrt(1 - ECCENTRICITY2 * sin2)
    rise = height / RADIUS
    down = surface * (1 - 2 * (1 + flattening + m - 2 * flattening * sin2) * rise + 3 * rise**2)
    return np.column_stack([0 * lat, -8.14e-9 * height * np.sin(2 * lat), -down])  # the plumb line curves
