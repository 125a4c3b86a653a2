"""Whether a run of a scenario is clean."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from benchmarks.measure import Array
from benchmarks.scenarios.simulate import Scenario
from navfilter import Estimates


class Score(NamedTuple):
    wrong: float  # the share of the epochs that are vouched for with the truth more than 5 sigma away
    vouched: float
    error: float  # at the end
    nees: float  # of the position, for each axis, over the epochs that are vouched for
    clean: bool


def score(run: Scenario, positions: Array, covariances: Array, vouches: NDArray[np.bool_]) -> Score:
    """The score of any filter's positions (N, axes), their covariances, and where it vouches for them."""
    errors = positions - run.truth
    weighted = np.linalg.pinv(covariances[vouches], hermitian=True) @ errors[vouches, :, None]
    squares = (weighted[..., 0] * errors[vouches]).sum(axis=1)
    wrong, error = (~(squares <= 25)).sum() / len(errors), float(np.linalg.norm(errors[-1]))
    clean = wrong <= 0.01 and vouches.mean() >= run.vouched and error <= run.near
    nees = squares.mean() / errors.shape[1] if len(squares) else np.nan
    return Score(float(wrong), float(vouches.mean()), error, float(nees), bool(clean))


def score_estimates(run: Scenario, out: Estimates) -> Score:
    """navfilter vouches for an estimate that is tracking or coasting, and has no `ambiguous` event."""
    axes, dicts = run.truth.shape[1], out.to_dicts(["events"])
    doubted = np.array(
        [any(event["type"] == "ambiguous" for event in each.get("events", ())) for each in dicts]
    )
    vouches = np.isin(out.status, ["tracking", "coasting"]) & ~doubted
    return score(run, out.state[:, :axes], out.covariance[:, :axes, :axes], vouches)
