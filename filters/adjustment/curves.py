"""A polynomial, and a straight line with errors in both coordinates.

Both are solved about the middle of the data, so that grid coordinates and timestamps lose no digits.
"""

from __future__ import annotations

from math import comb

import numpy as np
from scipy import sparse

from navfilter.filters.adjustment import schema
from navfilter.filters.adjustment.arrays import Array, Matrix, check_cells, finite, invalid, vector
from navfilter.filters.adjustment.general import Unknowns, linear, precision, run
from navfilter.filters.adjustment.noise import Noise
from navfilter.filters.adjustment.results import Adjustment
from navfilter.filters.adjustment.solver import Equations


def _origin(x: Array, previous: schema.SavedSolution | None) -> float:
    if previous is None or previous.type not in ("line", "polynomial"):
        return float(x.mean())
    if previous.origin is None:
        raise invalid("the saved solution has lost its origin", "previous.origin")
    return previous.origin


def polynomial(problem: schema.PolynomialProblem) -> Adjustment:
    """y = c0 + c1 x + c2 x² + ..., with errors in y alone."""
    x = np.array(problem.x)
    y = vector(problem.y, len(x), "y")
    origin, powers = _origin(x, problem.previous), range(problem.degree + 1)
    check_cells(len(x), len(powers), "x")
    A = np.vander(x - origin, len(powers), increasing=True)
    basis = np.array([[comb(k, j) * np.float64(-origin) ** max(k - j, 0) for k in powers] for j in powers])
    finite(A, basis)
    if (
        problem.previous
        and problem.previous.type == problem.type
        and len(problem.previous.names) != len(powers)
    ):
        raise invalid(f"the saved polynomial is of degree {len(problem.previous.names) - 1}", "degree")
    unknowns = Unknowns([f"c{k}" for k in powers], basis=basis, origin=origin)
    labels = [f"y{i}" for i in range(len(x))]
    return run(problem.type, linear(A, y, precision(problem, len(x))), unknowns, problem, labels)


def line(problem: schema.LineProblem) -> Adjustment:
    """The observations are x0, y0, x1, y1, ..., and each point gives one equation (Deakin, Example 2)."""
    x, n = np.array(problem.x), len(problem.x)
    y = vector(problem.y, n, "y")
    sx = vector(1.0 if problem.sigma_x is None else problem.sigma_x, n, "sigma_x")
    sy = vector(1.0 if problem.sigma_y is None else problem.sigma_y, n, "sigma_y")
    sxy = vector(problem.covariance_xy, n, "covariance_xy")
    if (exact := np.flatnonzero((sx == 0) & (sy == 0))).size:
        raise invalid("a point needs a sigma above 0 in x or in y", f"sigma_y.{exact[0]}")
    if (wrong := np.flatnonzero((sxy != 0) & (np.abs(sxy) >= sx * sy))).size:
        raise invalid("must be smaller in size than sigma_x times sigma_y", f"covariance_xy.{wrong[0]}")
    shared = sxy / np.where(sx > 0, sx, 1)
    blocks = np.stack([sx, np.zeros(n), shared, np.sqrt(sy**2 - shared**2)], axis=1).reshape(n, 2, 2)
    root = sparse.bsr_array((blocks, np.arange(n), np.arange(n + 1))).tocsr()
    origin = _origin(x, problem.previous)

    def evaluate(p: Array, l: Array) -> tuple[Array, Matrix, Matrix]:
        along = l[::2] - origin
        A = np.column_stack([along if problem.linearize == "adjusted" else x - origin, np.ones(n)])
        B = sparse.csr_array((np.tile([p[0], -1.0], n), np.arange(2 * n), np.arange(0, 2 * n + 1, 2)))
        return p[0] * along + p[1] - l[1::2], A, B

    noise = Noise(root, assumed=problem.sigma_x is None or problem.sigma_y is None)
    equations = Equations(np.column_stack([x, y]).ravel(), noise, evaluate)
    start = _best_direction(x - origin, y, sx, sy, sxy)
    unknowns = Unknowns(["slope", "intercept"], start, np.array([[1, 0], [-origin, 1]]), origin)
    return run(problem.type, equations, unknowns, problem, [f"{c}{i}" for i in range(n) for c in "xy"])


def _best_direction(x: Array, y: Array, sx: Array, sy: Array, sxy: Array) -> Array:
    """Slope and intercept from a scan of directions, because v'Pv can have several minima."""

    def fit(slope: float) -> tuple[float, float, float]:
        weights = 1 / (sy**2 - 2 * slope * sxy + slope**2 * sx**2)
        intercept = float(weights @ (y - slope * x) / weights.sum())
        return float(weights @ (y - slope * x - intercept) ** 2), slope, intercept

    unit = (np.ptp(y) / np.ptp(x) if np.ptp(x) else 0.0) or 1.0
    return np.array(min(map(fit, unit * np.tan(np.radians(np.arange(-89.5, 90)))))[1:])
