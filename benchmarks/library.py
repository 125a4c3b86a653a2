"""The library beside FilterPy, statsmodels and simdkalman. Each time runs from arrays in to arrays out."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from functools import partial
from typing import get_args

import numpy as np

from benchmarks import ship
from benchmarks.linear import System, check_statsmodels
from benchmarks.measure import VERSUS, Array, check_equal, duration, race, scaled, table, versus
from navfilter import Epochs, Estimates, Model, Track, replay, replay_many
from navfilter.filters.model import FormName

TURNS = 25
PEERS_FIELDS = ("state", "covariance", "gain")  # all that FilterPy and simdkalman give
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


def _sail(model: Model, t: Array, ranges: Array, fields: Sequence[str] | None = None) -> Estimates:
    return replay(model, Epochs.from_arrays(model, t, ranges=ranges), fields=fields)


def _check_ship(ours: Estimates, theirs: ship.Results) -> None:
    ship.Results(ours.state, ours.covariance, _gains(ours)).check(theirs)


def _positions(z: Array) -> Epochs:
    return Epochs.from_arrays(PLANE_MODEL, np.arange(len(z)), position=z)


def beside_filterpy(count: int) -> Iterator[tuple[str, ...]]:
    for work, given, step, fields, target in (
        ("The ship, on arrays", ship.MODEL, ship.STEP, None, 100),
        ("The same, with three `fields`", ship.MODEL, ship.STEP, PEERS_FIELDS, 150),
        ("The default update, at an epoch a second", ship.EXAMPLE, 1.0, None, 0),
    ):
        t, ranges = ship.voyage(count, step)
        ours, part = partial(_sail, Model.parse(given), t, ranges, fields), ranges[: scaled(count, 0.1)]
        _check_ship(ours(), ship.filterpy_loop(ranges, step))
        a, b = race(ours, partial(ship.filterpy_loop, part, step), rounds=TURNS)
        yield versus(work, a / count, "FilterPy's EKF", b / len(part), target)


def step_by_step(count: int) -> Iterator[tuple[str, ...]]:
    """Each side takes an epoch in its own form, and reads the state."""
    t, ranges = ship.voyage(count)
    epochs = list(ship.epochs(t, ranges))

    def ours(model: Model) -> list[list[float]]:
        step = Track(model).step
        return [step(epoch)["state"] for epoch in epochs]

    def theirs() -> list[Array]:
        peer, states = ship.PeerFilter(), []
        for z in ranges:
            peer.step(z)
            states.append(peer.x)
        return states

    for work, more, target in (
        ("`Track.step`", {}, 5),
        ("The same with `late`", {"late": 5 * ship.STEP}, 2),
        ("The same with `lag: 5`", {"lag": 5}, 2),
        ("The same with `compare`", {"compare": ["kalman"]}, 2),
    ):
        stepped = partial(ours, Model.parse({**ship.MODEL, **more}))
        check_equal("state", stepped(), theirs())
        a, b = race(stepped, theirs, rounds=TURNS)
        yield versus(work, a / count, "FilterPy's EKF", b / count, target)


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

    def ours(fields: Sequence[str] | None) -> list[Estimates]:
        return replay_many(PLANE_MODEL, map(_positions, z), fields=fields)

    runs, peer = ours(PEERS_FIELDS), PLANE.simdkalman(z)
    check_equal("state", [run.state for run in runs], peer.states.mean)
    check_equal("covariance", [run.covariance for run in runs], peer.states.cov)
    check_equal("gain", _gains(runs[-1]), peer.gains[-1])
    del runs, peer
    times = race(
        partial(ours, None),
        partial(ours, PEERS_FIELDS),
        partial(PLANE.simdkalman, z),
        clock=time.perf_counter,
    )
    whole, trimmed, theirs = (each / tracks / count for each in times)
    yield versus(f"{tracks:,} tracks of {count:,} epochs", whole, "simdkalman", theirs, 6)
    yield versus("The same, with three `fields`", trimmed, "simdkalman", theirs)


def forms(count: int) -> Iterator[tuple[str, ...]]:
    t, ranges = ship.voyage(count)
    expected = ship.filterpy_loop(ranges)
    for form in get_args(FormName):
        work = partial(_sail, Model.parse({**ship.MODEL, "filter": form}), t, ranges)
        _check_ship(work(), expected)
        yield f"`{form}`", duration(race(work)[0] / count)


def comparisons(scale: float) -> Iterator[tuple[str, ...]]:
    yield from beside_filterpy(scaled(20_000, scale))
    yield from step_by_step(scaled(500, scale))
    yield from beside_statsmodels(scaled(20_000, scale))
    yield from beside_simdkalman(scaled(1000, scale**0.5), scaled(1000, scale**0.5))


def run(scale: float) -> None:
    table(VERSUS, comparisons(scale))
    table(("Form", "An epoch of the ship"), forms(scaled(20_000, scale)))
