"""Finding the first fix, and finding the track again."""

import numpy as np
import pytest

from navfilter import Epochs, Track, replay
from tests.filters.support import FORMS, ROOM, SHIP, SHIP_EPOCHS, as_epochs, close, events, ranges_to, walk

CEILING = {
    "dynamics": {"type": "constant_velocity", "axes": 3, "q": 0.1},
    "beacons": {"A": [0, 0, 4], "B": [4.5, 0, 4], "C": [4.5, 9.6, 4], "D": [0, 9.6, 4]},
    "sensors": {"range": {"sigma": 0.05}},
}


@pytest.mark.parametrize("form", FORMS)
def test_the_fix_avoids_the_false_minimum_near_the_centroid(form):
    model = {**ROOM, "filter": form, "beacons": {"A": [0, 0], "B": [10, 0], "C": [-7, -4.2]}}
    estimate = replay(model, as_epochs(model, [0], ranges_to(model, [[5, 5]])))[0]
    assert estimate["status"] == "tracking"
    close(estimate["state"], [5, 5, 0, 0])


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_exact_ranges_in_random_layouts_give_the_true_position(axes):
    rng = np.random.default_rng(axes)
    for _ in range(25):
        size = 10 ** rng.uniform(0, 4)
        beacons = {f"b{i}": size * rng.normal(size=axes) for i in range(axes + 2)}
        model = {
            "dynamics": {"type": "constant"},
            "beacons": beacons,
            "sensors": {"range": {"sigma": 1e-5 * size}},
        }
        truth = size * rng.normal(size=(1, axes)) * rng.choice([0.3, 5])
        close(replay(model, as_epochs(model, [0], ranges_to(model, truth))).state, truth, 1e-6)


@pytest.mark.parametrize(
    ("start", "height"),
    [({}, 1.002), ({"side": "above"}, 6.998), ({"side": "below"}, 1.002), ({"near": [0, 0, 9]}, 6.998)],
)
def test_both_mirror_images_are_reported_unless_the_model_chooses(start, height):
    estimate = Track({**CEILING, "start": start}).step(t=0, ranges=dict.fromkeys("ABCD", 6.09))
    assert estimate["state"][:3] == pytest.approx([2.25, 4.8, height], abs=1e-3)
    reported = [
        sorted(point[2] for point in event["candidates"]) for _, event in events([estimate], "ambiguous")
    ]
    assert reported == ([] if start else [pytest.approx([1.002, 6.998], abs=1e-3)])


def test_a_tag_in_the_plane_of_its_beacons_still_starts():
    out = replay(CEILING, as_epochs(CEILING, range(5), ranges_to(CEILING, [[1, 2, 4]] * 5)))
    assert (out.status == "tracking").all()
    assert np.abs(out.state[:, :3] - [1, 2, 4]).max() < 0.3


@pytest.mark.parametrize("start", [{}, {"side": "below"}])
def test_a_guess_between_mirror_images_is_a_warning(start):
    out = replay(
        {**CEILING, "start": start}, as_epochs(CEILING, range(3), ranges_to(CEILING, [[1, 2, 1]] * 3))
    )
    assert any("mirror" in warning for warning in out.warnings) == (not start)


@pytest.mark.parametrize("form", FORMS)
def test_ranges_one_at_a_time_start_once_they_fix_and_smoothing_fills_in(form):
    model, (t, positions) = {**ROOM, "filter": form}, walk(40)
    epochs = as_epochs(model, t, ranges_to(model, positions, seed=0), singly=True)
    filtered, smoothed = replay(model, epochs), replay(model, epochs, smooth=True)
    assert list(filtered.status[:4]) == ["starting", "starting", "tracking", "tracking"]
    assert [item["state"] for item in filtered.to_dicts()[:2]] == [None, None]
    assert (smoothed.status == "tracking").all()
    assert (np.abs(smoothed.state[:, :2] - positions) < 4 * smoothed.sigma[:, :2]).all()
    assert smoothed.sigma[:, :2].max() < 0.2


def test_a_fast_ship_that_starts_itself_joins_the_published_track():
    out = replay({**SHIP, "initial": None, "outliers": {"policy": "reject"}}, SHIP_EPOCHS)
    assert (out.observations["status"] == "used").all()
    assert np.abs(out.state[:, :2] - replay(SHIP, SHIP_EPOCHS).state[:, :2]).max() < 0.5


def test_a_blunder_in_the_first_epoch_does_not_spoil_the_fix():
    model = {**ROOM, "beacons": {**ROOM["beacons"], "E": [15, -9]}}
    ranges = ranges_to(model, [[10, 10]]) + [0, 8, 0, 0, 0]
    estimate = replay(model, as_epochs(model, [0], ranges))[0]
    assert [each["status"] for each in estimate["observations"]] == [
        "used",
        "rejected",
        "used",
        "used",
        "used",
    ]
    close(estimate["state"], [10, 10, 0, 0])
    assert estimate["observations"][1]["innovation"] == pytest.approx(8)


def test_bearings_alone_give_a_fix():
    model = {**ROOM, "sensors": {"bearing": {"sigma": 0.5}}}
    offsets = np.array(list(ROOM["beacons"].values())) - [40, -15]
    epochs = Epochs.from_arrays(model, [0], bearings=np.degrees(np.arctan2(*offsets.T))[None] % 360)
    close(replay(model, epochs).state, [[40, -15, 0, 0]], 1e-6)


def test_one_moving_beacon_gives_a_fix():
    model = {"dynamics": {"type": "constant", "axes": 2}, "sensors": {"range": {"sigma": 0.01}}}
    places = [[0, 0], [10, 0], [10, 10], [0, 12]]
    epochs = [
        {"t": t, "ranges": {"boat": {"value": np.hypot(e - 3, n - 4), "at": [e, n]}}}
        for t, (e, n) in enumerate(places)
    ]
    close(replay(model, epochs).state[2:], [[3, 4]] * 2, 1e-6)


def test_a_filter_that_cannot_start_says_so():
    out = replay(ROOM, [{"t": t, "ranges": {"A": 5.0}} for t in range(700)])
    assert (out.status == "starting").all()
    assert "has not started" in out.warnings[0]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("singly", [False, True])
@pytest.mark.parametrize("dt", [0.1, 1.0])
def test_a_carried_tag_is_found_again_within_ten_rounds(form, singly, dt):
    model, (t, positions) = {**ROOM, "filter": form}, walk(160, dt / (4 if singly else 1))
    positions[80:] += [-12, 16]
    out = replay(model, as_epochs(model, t, ranges_to(model, positions, seed=3), singly))
    found = 80 + (40 if singly else 10)
    ((when, event),) = events(out.to_dicts(), "restarted")
    assert (80 < when < found, event["cause"]) == (True, "lock-out")
    assert (out.status[found:] == "tracking").mean() > 0.95
    assert np.abs(out.state[found:, :2] - positions[found:]).max() < 0.6


def test_a_jump_that_only_one_beacon_notices_is_found_too():
    model = {**ROOM, "beacons": {"A": [0, 0], "B": [30, 0], "C": [12, 25]}}
    positions = np.array([[10.0, 10]] * 30 + [[10, -10]] * 30)
    out = replay(model, as_epochs(model, np.arange(60) / 10, ranges_to(model, positions, seed=0)))
    assert np.abs(out.state[40:, :2] - [10, -10]).max() < 0.5


def test_a_restart_forgets_sensor_states_and_smoothing_does_not_cross_it():
    model, (t, positions) = (
        {**ROOM, "sensors": {"range": {"sigma": 0.1, "scale": {"sigma": 0.03}}}},
        walk(400),
    )
    positions[300:] -= [15, 6]
    epochs = as_epochs(model, t, ranges_to(model, positions, seed=4))
    out, smoothed = replay(model, epochs), replay(model, epochs, smooth=True)
    ((when, _),) = events(out.to_dicts(), "restarted")
    assert out.sigma[when, 4] > 5 * out.sigma[when - 1, 4]
    assert np.abs(smoothed.state[:, :2] - positions).max() < 0.3


@pytest.mark.parametrize("policy", ["flag", "reject"])
@pytest.mark.parametrize("singly", [False, True])
def test_an_outage_grows_the_covariance_and_the_error_stays_within_it(policy, singly):
    model, (t, positions) = {**ROOM, "outliers": {"policy": policy}}, walk(1000)
    epochs = as_epochs(model, t, ranges_to(model, positions, seed=5), singly)
    epochs[200:800] = [{"t": epoch["t"]} for epoch in epochs[200:800]]
    out, smoothed = replay(model, epochs), replay(model, epochs, smooth=True)
    assert (out.status[200:800] == "coasting").all()
    assert (np.diff(out.sigma[200:800, 0]) > 0).all()
    assert ("lost" in out.status) == singly
    assert [event["cause"] for _, event in events(out.to_dicts(), "restarted")] == ["gap"]
    for each in (out, smoothed):
        assert (np.abs(each.state[3:, :2] - positions[3:]) < 4 * each.sigma[3:, :2]).all()
    found = out[events(out.to_dicts(), "restarted")[0][0]]
    close(np.dot(found["gain"], [each["innovation"] for each in found["observations"]]), found["correction"])
    assert smoothed.sigma[790, 0] < 0.05 * out.sigma[790, 0]


@pytest.mark.parametrize(
    "model",
    [
        {"dynamics": {"type": "constant", "q": 1e-10}},
        {
            "dynamics": {"type": "linear", "F": [[1]], "Q": [1e-10]},
            "initial": {"state": [46.9], "covariance": [1]},
        },
    ],
)
def test_a_single_sensor_that_steps_is_followed(model):
    model = {**model, "sensors": {"distance": {"sigma": 0.001}}, "outliers": {"policy": "reject"}}
    readings = np.where(np.arange(60) < 30, 46.93, 46.98) + 0.001 * np.random.default_rng(0).normal(size=60)
    readings[10:13] += 1
    out = replay(model, Epochs.from_arrays(model, range(60), distance=readings))
    assert out.summary["restarts"] == 1
    assert "lost" in out.status[30:40]
    assert np.abs(out.state[5:30] - 46.93).max() < 0.002
    assert np.abs(out.state[40:] - 46.98).max() < 0.002


@pytest.mark.parametrize("heard", ["ABCD", "A"])
def test_after_a_shorter_gap_single_ranges_wait_for_the_other_beacons(heard):
    """The prediction is metres wide and the first range short, so the plain update would lock out."""
    before = as_epochs(ROOM, np.arange(40) / 10, ranges_to(ROOM, [[3, 3]] * 40, seed=0), singly=True)
    after = as_epochs(ROOM, 14 + np.arange(120) / 10, ranges_to(ROOM, [[1.5, -2]] * 120, seed=1), singly=True)
    out = replay(ROOM, before + [epoch for epoch in after if next(iter(epoch["ranges"])) in heard])
    assert (out.status[40], out.status[-1]) == ("lost", "tracking")
    assert [event["cause"] for _, event in events(out.to_dicts(), "restarted")] == ["gap"]
    if heard == "ABCD":
        assert np.abs(out.state[44:, :2] - [1.5, -2]).max() < 0.5
