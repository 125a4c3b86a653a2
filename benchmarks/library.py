"""The library beside FilterPy, statsmodels and simdkalman. Each time runs from arrays in to arrays out."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import get_args

import numpy as np

from benchmarks import ship
from benchmarks.linear import System, check_statsmodels
from benchmarks.measure import VERSUS, Array, check_equal, duration, race, scaled, table, versus
from navfilter import Epochs, Estimates, Model, Track, replay, replay_many
from navfilter.filters.model import FormName

Q = 0.01
PLANE = System(np.eye(4) + np.eye(4, k=2), Q * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2)), np.eye(2, 4))
PLANE_MODEL = Model.parse(
    {
        "dynamics": {"type": "constant_velocity", "axes": 2, "q": Q},
        "sensors": {"position": {"sigma": 1.0}},
        "initial": PLANE.initial,
    }
)


def _gains(estimates: Estimates) -> Array:
    return np.array([estimates.gain(k) for k in range(len(estimates))])


def _sail(model: Model, t: Array, ranges: Array) -> Estimates:
    return replay(model, Epochs.from_arrays(model, t, ranges=ranges))


def _check_ship(ours: Estimates, theirs: ship.Results) -> None:
    ship.Results(ours.state, ours.covariance, _gains(ours)).check(theirs)


def _positions(z: Array) -> Epochs:
    return Epochs.from_arrays(PLANE_MODEL, np.arange(len(z)), position=z)


def beside_filterpy(count: int) -> Iterator[tuple[str, ...]]:
    model, (t, ranges) = Model.parse(ship.MODEL), ship.voyage(count)
    _check_ship(_sail(model, t, ranges), ship.filterpy_loop(ranges))
    ours, theirs = race(partial(_sail, model, t, ranges), partial(ship.filterpy_loop, ranges), rounds=15)
    yield versus("Ship in U-D", ours / count, "FilterPy's EKF", theirs / count, 100)


def step_by_step(count: int) -> Iterator[tuple[str, ...]]:
    t, ranges = ship.voyage(count)
    epochs = list(ship.epochs(t, ranges))

    def ours() -> ship.Results:
        state, covariance, gain = np.empty((count, 4)), np.empty((count, 4, 4)), np.empty((count, 4, 3))
        for k, estimate in enumerate(map(Track(ship.MODEL).step, epochs)):
            state[k], covariance[k], gain[k] = estimate["state"], estimate["covariance"], estimate["gain"]
        return ship.Results(state, covariance, gain)

    ours().check(ship.filterpy_loop(ranges))
    a, b = race(ours, partial(ship.filterpy_loop, ranges), rounds=15)
    yield versus("The same, by `Track.step`", a / count, "FilterPy's EKF", b / count)


def beside_statsmodels(count: int) -> Iterator[tuple[str, ...]]:
    (z,) = PLANE.simulate(1, count)

    def ours(smooth: bool) -> Estimates:
        return replay(PLANE_MODEL, _positions(z), smooth=smooth)

    peer = PLANE.statsmodels(z).smooth()
    check_statsmodels(ours(False), peer.filtered_state, peer.filtered_state_cov)
    check_statsmodels(ours(True), peer.smoothed_state, peer.smoothed_state_cov)
    for work, smooth, theirs in (
        ("Linear four-state filter", False, lambda: PLANE.statsmodels(z).filter()),
        ("Linear four-state smoother", True, lambda: PLANE.statsmodels(z).smooth()),
    ):
        a, b = race(partial(ours, smooth), theirs, rounds=15)
        yield versus(work, a / count, "statsmodels", b / count, 3)


def beside_simdkalman(tracks: int, count: int) -> Iterator[tuple[str, ...]]:
    z = PLANE.simulate(tracks, count)

    def ours() -> list[Estimates]:
        return replay_many(PLANE_MODEL, map(_positions, z))

    runs, peer = ours(), PLANE.simdkalman(z)
    check_equal("state", [run.state for run in runs], peer.states.mean)
    check_equal("covariance", [run.covariance for run in runs], peer.states.cov)
    check_equal("gain", _gains(runs[-1]), peer.gains[-1])
    del runs, peer
    a, b = (each / tracks / count for each in race(ours, partial(PLANE.simdkalman, z)))
    yield versus(f"{tracks:,} tracks of {count:,} epochs", a, "simdkalman", b, 5)


def forms(count: int) -> Iterator[tuple[str, ...]]:
    t, ranges = ship.voyage(count)
    expected = ship.filterpy_loop(ranges)
    for form in get_args(FormName):
        work = partial(_sail, Model.parse({**ship.MODEL, "filter": form}), t, ranges)
        _check_ship(work(), expected)
        yield f"`{form}`", duration(race(work)[0] / count)


def comparisons(scale: float) -> Iterator[tuple[str, ...]]:
    yield from beside_filterpy(scaled(20_000, scale))
    yield from step_by_step(scaled(2000, scale))
    yield from beside_statsmodels(scaled(20_000, scale))
    yield from beside_simdkalman(scaled(1000, scale**0.5), scaled(1000, scale**0.5))


def run(scale: float) -> None:
    table(VERSUS, comparisons(scale))
    table(("Form", "An epoch of the ship"), forms(scaled(20_000, scale)))
