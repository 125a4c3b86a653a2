"""FilterPy's extended and unscented filters on a scenario, set up as a careful user would.

They are given what navfilter is given. Since they cannot start themselves, they also get the true first position,
with an error and a sigma of a fiftieth of the first range. They gate at the same alpha if the model rejects outliers.
"""

from __future__ import annotations

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from scipy.linalg import block_diag

from benchmarks.measure import Array
from benchmarks.scenarios.score import Score, score
from benchmarks.scenarios.simulate import Scenario

CRITICAL = 3.29


class _Problem:
    def __init__(self, run: Scenario) -> None:
        self.model, self.axes = run.model, run.truth.shape[1]
        ((self.kind, sensor),) = run.model["sensors"].items()
        self.variance, self.offset = sensor["sigma"] ** 2, sensor.get("offset", {}).get("sigma", 0)
        self.order = 1 if run.model["dynamics"]["type"] == "constant" else 2
        if initial := run.model.get("initial"):
            self.x, self.P = np.array(initial["state"], float), np.diag(initial["covariance"]).astype(float)
            return
        sigma = np.linalg.norm(self.sight(self.readings(run.epochs[0])[0][1], run.truth[0])) / 50
        position = run.truth[0] + sigma * np.random.default_rng(0).normal(size=self.axes)
        sigmas = (
            [sigma] * self.axes + [2.0] * self.axes * (self.order - 1) + [self.offset] * bool(self.offset)
        )
        self.x, self.P = np.append(position, np.zeros(len(sigmas) - self.axes)), np.diag(sigmas) ** 2

    def readings(self, epoch: dict) -> list[tuple[float, list[float]]]:
        return [
            (z["value"], z["at"]) if isinstance(z, dict) else (z, self.model["beacons"][name])
            for name, z in epoch[f"{self.kind}s"].items()
        ]

    def sight(self, beacon: list[float], x: Array) -> Array:
        return np.array(beacon) - np.append(x[: self.axes], self.model.get("height", 0))[: len(beacon)]

    def predicted(self, x: Array, z: float, beacon: list[float]) -> Array:
        sight = self.sight(beacon, x)
        if self.kind == "bearing":
            return np.array([z + (np.degrees(np.arctan2(*sight)) - z + 180) % 360 - 180])
        return np.array([np.linalg.norm(sight) + (x[-1] if self.offset else 0)])

    def jacobian(self, x: Array, z: float, beacon: list[float]) -> Array:
        sight, H = self.sight(beacon, x), np.zeros((1, len(x)))
        H[0, -1] = bool(self.offset)
        if self.kind == "bearing":
            H[0, :2] = np.degrees([-sight[1], sight[0]]) / (sight @ sight)
        else:
            H[0, : self.axes] = -sight[: self.axes] / np.linalg.norm(sight)
        return H

    def step(self, dt: float) -> tuple[Array, Array]:
        order, unit, q = self.order, np.eye(self.axes), self.model["dynamics"].get("q", 0)
        F, Q = np.array([[1, dt], [0, 1]]), q * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
        more = np.eye(bool(self.offset) + 0)
        return block_diag(np.kron(F[:order, :order], unit), more), block_diag(
            np.kron(Q[:order, :order], unit), 0 * more
        )


def filterpy_score(run: Scenario, *, unscented: bool) -> Score | None:
    """None for a scenario that is not of ranges or bearings."""
    if not {"range", "bearing"} >= set(run.model["sensors"]):
        return None
    problem, gated = _Problem(run), run.model.get("outliers", {}).get("policy") == "reject"
    n, axes, last = len(problem.x), problem.axes, run.model.get("initial", {}).get("t", run.epochs[0]["t"])
    points = MerweScaledSigmaPoints(n, 1.0, 2.0, 0.0)
    peer = (
        UnscentedKalmanFilter(n, 1, 1.0, problem.predicted, None, points)
        if unscented
        else ExtendedKalmanFilter(n, 1)
    )
    peer.x, peer.P, peer.R = problem.x, problem.P, np.array([[problem.variance]])
    positions, covariances = (
        np.full((len(run.epochs), axes), 1e9),
        np.tile(np.eye(axes), (len(run.epochs), 1, 1)),
    )
    try:
        for k, epoch in enumerate(run.epochs):
            (F, Q), last = problem.step(epoch["t"] - last), epoch["t"]
            peer.x, peer.P = F @ peer.x, F @ peer.P @ F.T + Q
            for z, beacon in problem.readings(epoch):
                before = peer.x.copy(), peer.P.copy()
                if unscented:
                    peer.sigmas_f = points.sigma_points(peer.x, (peer.P + peer.P.T) / 2)
                    peer.update(np.array([z]), hx=lambda x, z=z, b=beacon: problem.predicted(x, z, b))
                else:
                    peer.update(
                        np.array([z]),
                        problem.jacobian,
                        problem.predicted,
                        args=(z, beacon),
                        hx_args=(z, beacon),
                    )
                if gated and peer.y[0] ** 2 > CRITICAL**2 * peer.S[0, 0]:
                    peer.x, peer.P = before
            positions[k], covariances[k] = peer.x[:axes], peer.P[:axes, :axes]
    except np.linalg.LinAlgError:  # its covariance is no longer positive, so the rest of the run is wrong
        pass
    return score(run, positions, covariances, np.ones(len(positions), bool))
