"""Linear systems, and the peers that filter them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import simdkalman
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from benchmarks.measure import Array, check_equal
from navfilter import Estimates


class System(NamedTuple):
    """It starts at zero with unit covariance, at the first epoch. Observations have unit noise."""

    F: Array
    Q: Array
    H: Array

    @property
    def initial(self) -> dict[str, Array]:
        return {"state": np.zeros(len(self.F)), "covariance": np.ones(len(self.F))}

    def simulate(self, tracks: int, count: int) -> Array:
        """Observations (tracks, count, m)."""
        random, (m, n) = np.random.default_rng(1), self.H.shape
        x, z = random.normal(size=(tracks, n)), random.normal(size=(tracks, count, m))
        noise = random.multivariate_normal(np.zeros(n), self.Q, (count, tracks))
        for k in range(count):
            z[:, k] += x @ self.H.T
            x = x @ self.F.T + noise[k]
        return z

    def statsmodels(self, z: Array, **options: Any) -> KalmanSmoother:
        (m, n), F, Q = self.H.shape, self.F, self.Q
        peer = KalmanSmoother(
            m, n, design=self.H, obs_cov=np.eye(m), transition=F, selection=np.eye(n), state_cov=Q, **options
        )
        peer.bind(z)
        peer.initialize_known(np.zeros(n), np.eye(n))
        return peer

    def simdkalman(self, z: Array) -> Any:
        m, n = self.H.shape
        peer = simdkalman.KalmanFilter(self.F, self.Q, self.H, np.eye(m))
        wanted = {"filtered": True, "gains": True, "smoothed": False, "observations": False}
        return peer.compute(z, 0, np.zeros(n), np.eye(n), **wanted).filtered


def check_statsmodels(ours: Estimates, state: Array, covariance: Array) -> None:
    """statsmodels has time as the last axis."""
    check_equal("state", ours.state, state.T)
    check_equal("covariance", ours.covariance, covariance.T)
