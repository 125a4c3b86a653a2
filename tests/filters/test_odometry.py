"""Odometry and the compass, against exact arcs and simulated drives."""

import numpy as np
import pytest

from benchmarks import odometry as real
from navfilter import Epochs, FilterError, Track, replay
from navfilter.filters import frames
from navfilter.filters.analysis.system import System
from navfilter.filters.motion import reckoning
from tests.filters.support import FORMS, ROOM, close, ranges_to

NOISE = {
    "type": "odometry",
    "q_distance": 1e-4,
    "q_turn": 0.05,
    "q_slip": 0.01,
    "q_bias": 1e-6,
    "q_scale": 1e-6,
}
ROBOT = {**ROOM, "dynamics": NOISE}
NORTHWARD = {"t": 0, "state": [0, 0, 0, 0, 0, 1, 0, 0], "covariance": [1e-4] * 8}


def drive(seed=0, seconds=60, heading=200.0, fine=0.05):
    """Times, positions, headings, and the distance and turn so far, on a fine grid."""
    t = np.arange(0, seconds, fine)
    speed, rate = 1 + 0.5 * np.sin(0.4 * t + seed), 15 + 20 * np.sin(0.7 * t)
    run, turned = np.cumsum(speed) * fine, np.cumsum(rate) * fine
    angle = np.radians(heading + turned - rate * fine / 2)
    positions = [13, 12] + np.cumsum(
        np.column_stack([np.sin(angle), np.cos(angle)]) * speed[:, None], axis=0
    ) * fine
    return t, positions, (heading + turned) % 360, run, turned


def log(seed=0, every=4, rates=False, **options):
    """Odometry with a biased gyro, and single ranges at other times."""
    t, positions, headings, run, turned = drive(seed, **options)
    rng, ranges, epochs = np.random.default_rng(seed), ranges_to(ROOM, positions, seed), []
    for k, time in enumerate(t.tolist()):
        epochs.append({"t": time})
        if k and k % every == 0:
            dt, (d, a) = t[k] - t[k - every], (each[k] - each[k - every] for each in (run, turned))
            d, a = (
                1.02 * d + rng.normal() * (1e-4 * d) ** 0.5,
                a + 0.3 * dt + rng.normal() * (0.05 * dt) ** 0.5,
            )
            epochs[-1]["odometry"] = (
                {"speed": d / dt, "turn_rate": a / dt} if rates else {"distance": d, "turn": a}
            )
        if k % 5 == 1:
            epochs[-1]["ranges"] = {"ABCD"[k // 5 % 4]: ranges[k, k // 5 % 4]}
    return epochs, positions, headings


def judged(out, positions, rows=slice(100, None)):
    """The RMS error, and the squared Mahalanobis distances."""
    error = (out.state[:, :2] - positions)[rows]
    distances = np.einsum("ki,kij,kj->k", error, np.linalg.inv(out.covariance[rows, :2, :2]), error)
    return np.sqrt((error**2).sum(axis=1).mean()), distances


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("reading", [{"distance": np.pi, "turn": 18}, {"speed": np.pi, "turn_rate": 18}])
def test_it_follows_an_arc_exactly_whatever_comes_between(form, reading):
    epochs = [
        {"t": k + part, **more}
        for k in range(5)
        for part, more in ((0.3, {}), (1, {}), (1, {"odometry": reading}))
    ]
    out = replay({"dynamics": NOISE, "initial": NORTHWARD, "filter": form}, epochs)
    close(out.state[-1, :6], [10, 10, np.pi, 0, 1, 0], 2e-5)
    close(out.state[-1, :2], [10, 10], 1e-9)
    assert out.navigation["heading"][-1] == pytest.approx(90, abs=0.01)
    assert out.sigma[-1, :2].max() < 0.5


@pytest.mark.parametrize("frame", ["local", "ecef", "geodetic"])
def test_the_jacobian_is_the_derivative_of_a_step_with_a_reading(frame):
    track = Track(
        {"dynamics": {**NOISE, "axes": 3}, "frame": frame} | ({"origin": [47, 16]} if "g" in frame else {})
    )
    epochs = Epochs.from_dicts(track.model, [{"t": 0, "odometry": {"distance": 2, "turn": 9}}])
    row = {"MOVED": 2, "RATE": 3, "COASTED": 0.2, "PACE": 1, "TURNED": 9, "SWEPT": 25}
    epochs.inputs[0, 4:] = 0
    epochs.inputs[0, [getattr(reckoning, name) for name in row]] = list(row.values())
    system = System(epochs, track._plan.first_origin)
    x = np.array([4.2e6 * (frame == "ecef"), 1.2e3, 4.6e6 * (frame == "ecef"), 1, 2, 3, 0.6, 0.7, 2, 0.1])
    ahead = [system.step(0, 0.5, x + sign * 1e-3 * d).ahead.copy() for d in np.eye(10) for sign in (1, -1)]
    close(system.step(0, 0.5, x).F, (np.array(ahead[::2]) - ahead[1::2]).T / 2e-3, 1e-4)


@pytest.mark.parametrize(("seed", "every", "rates"), [(0, 4, False), (1, 1, True), (2, 20, False)])
def test_it_finds_its_heading_and_is_honest(seed, every, rates):
    epochs, positions, headings = log(seed, every, rates, heading=130.0 * seed)
    filtered, smoothed = (replay(ROBOT, epochs, smooth=each) for each in (False, True))
    (error, distances), (smoothed_error, smoothed_distances) = (
        judged(filtered, positions),
        judged(smoothed, positions),
    )
    alone = replay({**ROOM, "dynamics": {"type": "constant_velocity", "q": 0.1}}, [
        {"t": epoch["t"], "ranges": epoch.get("ranges")} for epoch in epochs
    ])  # fmt: skip
    assert smoothed_error < error < 0.6 * judged(alone, positions)[0]
    assert min((distances < 5.991).mean(), (smoothed_distances < 5.991).mean()) > 0.85
    east, north, bias, _ = filtered.state[-every, 4:]
    assert abs((np.degrees(np.arctan2(east, north)) - headings[-every] + 180) % 360 - 180) < 4
    assert np.hypot(east, north) == pytest.approx(1 / 1.02, abs=0.02)
    assert abs(bias + 0.3) < 3 * filtered.sigma[-1, 6]


@pytest.mark.parametrize("rates", [False, True])
@pytest.mark.parametrize("silent", [("odometry",), ("odometry", "ranges")])
def test_odometry_that_stops_widens_the_covariance(rates, silent):
    epochs, positions, _ = log(3, rates=rates)
    for epoch, key in ((epoch, key) for epoch in epochs[500:700] for key in silent):
        epoch.pop(key, None)
    out = replay(ROBOT, epochs)
    vouched = np.flatnonzero(np.isin(out.status, ["tracking", "coasting"]))
    assert out.sigma[699, 0] > (1.5 if len(silent) == 1 else 100) * out.sigma[499, 0]
    assert judged(out, positions, vouched[100:])[1].max() < 25
    assert judged(out, positions, slice(900, None))[0] < 0.12


def test_it_needs_no_noise_values():
    epochs, positions, _ = log(4)
    model = {"beacons": ROOM["beacons"]}
    for out in (replay(model, epochs), Track({**model, "dynamics": {"type": "odometry"}}).run(epochs)):
        error, distances = judged(out, positions, slice(300, None))
        assert error < 0.15
        assert (distances < 5.991).mean() > 0.8


def test_it_recovers_bit_for_bit_with_late_epochs_and_a_lag():
    epochs, model = log(5, seconds=8)[0], {**ROBOT, "late": 1, "lag": 3, "compare": ["srif"]}
    epochs[80], epochs[83] = epochs[83], epochs[80]
    track, expected = Track(model), Track(model).run(epochs).to_dicts()
    for epoch, estimate in zip(epochs, expected, strict=True):
        track = Track.restore(model, track.snapshot())
        assert track.step(epoch) == estimate
    assert expected[-1]["state"] == replay(model, epochs).state[-1].tolist()


@pytest.mark.parametrize("frame", ["local", "geodetic"])
def test_one_fix_and_a_compass_are_enough_to_reckon_from(frame):
    epochs, positions, headings = log(6, seconds=20)
    epochs = [{"t": epoch["t"], "odometry": epoch.get("odometry")} for epoch in epochs]
    for k in range(4, len(epochs), 4):
        epochs[k]["heading"] = headings[k]
    epochs[0]["position"] = [47, 16] if frame == "geodetic" else [0, 0]
    model = {
        "dynamics": NOISE,
        "frame": frame,
        "sensors": {"position": {"sigma": 0.01}, "heading": {"sigma": 2}},
    }
    out = replay(model, epochs)
    error, distances = judged(out, positions - positions[0], slice(10, None))
    assert error < 0.25
    assert distances.max() < 9
    if frame == "geodetic":
        place = frames.to_map(frames.map_origin(47, 16), out.navigation["lat"][-1], out.navigation["lon"][-1])
        close(place, out.state[-1, :2], 1e-6)


def test_a_compass_reads_the_course_or_a_state_of_its_name():
    block = {"sensors": {"heading": {"sigma": 1e-3}}}
    moving = {
        "dynamics": {"type": "constant_velocity"},
        "initial": {"state": [0, 0, 0, 5], "covariance": [1] * 4},
    }
    assert Track(moving | block).step(t=0, heading=359)["navigation"]["heading"] == pytest.approx(
        359, abs=1e-3
    )
    own = {"dynamics": {"type": "linear", "F": [[1]], "Q": [0], "names": ["heading"]}}
    own["initial"] = {"state": [2], "covariance": [9]}
    assert Track(own | block).step(t=0, heading=359)["state"] == [pytest.approx(-1, abs=1e-3)]
    with pytest.raises(FilterError, match="a compass needs odometry"):
        Track({"dynamics": {"type": "constant", "axes": 2}} | block).step(t=0, heading=3)


@pytest.mark.parametrize(
    ("name", "filtered", "smoothed"), [("plaza1", 0.31, 0.22), ("labyrinth", 0.085, 0.07), ("berlin", 12, 10)]
)
def test_real_tracks_with_no_noise_values(data, name, filtered, smoothed):
    model, table, truth = real.load(data, name)
    out = replay(model, table)
    for each, limit in ((out, filtered), (replay(out.fitted, table, smooth=True), smoothed)):
        error, coverage = real.judged(each, truth)
        assert error < limit
        assert coverage >= 0.9
