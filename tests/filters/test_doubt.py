"""Weak geometry, bad starts and faulty sources: a quick sample of the scenarios, and each mechanism by itself."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from benchmarks.scenarios.score import score_estimates
from benchmarks.scenarios.simulate import SITUATIONS, scenario
from navfilter import Epochs, Track, replay
from tests.filters.support import ROOM, SHIP, SHIP_EPOCHS, as_epochs, close, events, ranges_to, walk


@pytest.mark.parametrize("situation", list(SITUATIONS))
def test_the_runs_of_each_situation_are_clean(situation):
    runs = [scenario(situation, seed) for seed in range(10)]
    outs = [replay(run.model, run.epochs) for run in runs]
    assert (
        sum(score_estimates(run, out).clean for run, out in zip(runs, outs, strict=True))
        >= 8 + (situation == "room") * 2
    )
    if runs[0].faulty and situation != "any layout and fault":
        assert [out.summary["suspects"] for out in outs[:3]] == [[run.faulty] for run in runs[:3]]


@pytest.mark.parametrize(
    "situation", ["two beacons left", "frozen beacon", "seabed transponder", "clock step", "sleeper"]
)
def test_steps_and_snapshots_change_no_decision(situation):
    model, epochs, *_ = scenario(situation, 1)
    track, answers = Track(model), []
    for k, epoch in enumerate(epochs):
        track = track if k % 7 else Track.restore(model, track.snapshot())
        answers.append(track.step(epoch))
    assert answers == Track(model).run(epochs).to_dicts()


def test_a_mild_case_is_the_textbook_filter():
    assert replay(SHIP, SHIP_EPOCHS).to_dicts() == replay({**SHIP, "iterations": 1}, SHIP_EPOCHS).to_dicts()


def test_a_sleeper_gets_least_squares_on_each_epoch_unless_one_iteration_is_asked_for():
    places = np.random.default_rng(0).uniform(2, 20, (12, 2))
    ranges, beacons = ranges_to(ROOM, places, seed=0), np.array(list(ROOM["beacons"].values()))
    epochs = as_epochs(ROOM, 60 * np.arange(12), ranges)
    best = [
        least_squares(lambda p, z=z: np.linalg.norm(p - beacons, axis=1) - z, x).x
        for z, x in zip(ranges, places, strict=True)
    ]
    assert np.abs(replay(ROOM, epochs).state[:, :2] - best).max() < 1e-3
    initial = {"state": [*places[0], 0, 0], "covariance": [1, 1, 1, 1]}
    textbook = replay({**ROOM, "iterations": 1, "initial": initial, "outliers": {}}, epochs)
    assert np.abs(textbook.state[:, :2] - best).max() > 1


def test_a_transponder_ends_at_the_batch_solution_and_is_not_vouched_for_on_the_straight():
    model, epochs, truth, *_ = scenario("seabed transponder", 0)
    readings = [epoch["ranges"]["ship"] for epoch in epochs]
    at, z = (np.array([each[key] for each in readings]) for key in ("at", "value"))
    fit, out = least_squares(lambda p: np.linalg.norm(p - at, axis=1) - z, truth[0]), replay(model, epochs)
    assert (out.status[:60] == "starting").all()
    sigma = np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac).diagonal())
    assert (np.abs(out.state[-1] - fit.x) < sigma).all()
    assert out.sigma[-1] == pytest.approx(sigma, rel=0.15)


@pytest.mark.parametrize("form", ["ud", "kalman", "srif"])
def test_a_mirror_image_is_carried_until_a_third_beacon_decides(form):
    model = {**ROOM, "filter": form, "beacons": {"A": [0, 0], "B": [20, 0], "C": [10, 15]}}
    t = np.arange(150) / 5
    for sign in (1, -1):  # A and B read the same for both
        truth = np.column_stack([10 + 0 * t, np.where(t < 12, 6 - t / 2, sign * (t / 2 - 6))])
        epochs = as_epochs(model, t, ranges_to(model, truth, seed=0))
        for epoch in epochs[10:130]:
            del epoch["ranges"]["C"]
        out = replay(model, epochs)
        doubted = dict(events(out.to_dicts(), "ambiguous"))
        assert set(range(100, 130)) <= set(doubted) <= set(range(40, 133))
        assert sorted(point[1] for point in doubted[125]["candidates"]) == pytest.approx([-6.5, 6.5], abs=0.5)
        assert doubted[125]["candidates"][0] == out.state[125, :2].tolist()
        assert np.abs(out.state[131:, :2] - truth[131:]).max() < 0.4
        assert out.summary["restarts"] == 0


def test_the_side_holds_for_the_whole_run():
    for seed in range(6):
        model, epochs, *_ = scenario("just under the ceiling", seed)
        top = max(point[2] for point in model["beacons"].values())
        assert np.nanmax(replay(model, epochs).state[:, 2]) < top + 0.1


@pytest.mark.parametrize("policy", ["flag", "reject"])
def test_a_stuck_beacon_is_rejected_until_it_changes_again(policy):
    model, (t, positions) = {**ROOM, "outliers": {"policy": policy}}, walk(200)
    ranges = ranges_to(model, positions, seed=0).round(3)
    ranges[100:150, 2] = ranges[99, 2]
    out = replay(model, as_epochs(model, t, ranges))
    statuses = out.observations["status"][2::4]
    assert (statuses[103:150] == "rejected").all()
    assert (statuses[150:] == "used").mean() > 0.95
    assert "stuck" in out[120]["observations"][2]["reason"]
    assert (out.summary["restarts"], out.summary["suspects"]) == (0, ["C"])


def test_a_still_tag_with_coarse_readings_is_not_stuck():
    for seed in range(5):
        rng = np.random.default_rng(seed)
        ranges = ranges_to(ROOM, [rng.uniform(5, 20, 2)] * 500) + 0.02 * rng.normal(size=(500, 4))
        out = replay(ROOM, Epochs.from_arrays(ROOM, np.arange(500) / 10, ranges=ranges.round(1)))
        assert (out.observations["status"] == "used").all()


def test_a_range_of_zero_is_no_reading():
    (epoch,) = as_epochs(ROOM, [0], ranges_to(ROOM, [[5, 5]]) * [1, 1, 0, 1])
    for estimate in replay(ROOM, [epoch, {**epoch, "t": 1}]).to_dicts():
        close(estimate["state"][:2], [5, 5])
        assert (
            estimate["observations"][2]["status"],
            "exactly 0" in estimate["observations"][2]["reason"],
        ) == ("skipped", True)


def test_a_clock_step_is_reported_once_with_its_size():
    for seed in range(6):
        run = scenario("clock step", seed)
        for smooth in (False, True):
            out = replay(run.model, run.epochs, smooth=smooth)
            ((_, event),) = events(out.to_dicts(), "clock_step")
            assert abs(event["size"]) == pytest.approx(299792.458, abs=20)
            assert score_estimates(run, out).clean


@pytest.mark.parametrize("policy", ["flag", "reject"])
@pytest.mark.parametrize("form", ["ud", "srif"])
@pytest.mark.parametrize("wild", [1, 20])
def test_a_wild_first_fix_does_not_fix_the_origin(policy, form, wild):
    model = {"frame": "geodetic", "dynamics": ROOM["dynamics"], "sensors": {"position": {"sigma": 5}}}
    epochs = [{"t": k, "position": [0, 0] if k < wild else [37.4 + 1e-4 * k, -122.1]} for k in range(60)]
    out = replay({**model, "filter": form, "outliers": {"policy": policy}}, epochs)
    assert out.summary["origin"] == pytest.approx([37.4, -122.1], abs=0.01)
    assert out.navigation["lat"][-1] == pytest.approx(37.4059, abs=1e-5)


def test_one_bearing_that_keeps_failing_leaves_the_track_lost_and_bounded():
    model = {
        **ROOM,
        "beacons": {"A": [0, 0]},
        "sensors": {"bearing": {"sigma": 0.1}},
        "initial": {"state": [100, 0, 0, 0], "covariance": [1, 1, 0.01, 0.01]},
    }
    bearings = np.random.default_rng(0).uniform(0, 360, (300, 1))
    out = replay(model, Epochs.from_arrays(model, np.arange(300) / 10, bearings=bearings))
    assert out.status[-1] == "lost"
    assert out.sigma.max() < 1e3


def test_the_distance_run_does_not_grow_at_rest_and_counts_a_slow_walk():
    model = {
        "dynamics": {"type": "constant_velocity", "axes": 2, "q": 0.5},
        "sensors": {"position": {"sigma": 3}},
    }
    t, noise = np.arange(1200), 3 * np.random.default_rng(0).normal(size=(1200, 2))
    parked, walking = (
        replay(model, Epochs.from_arrays(model, t, position=noise + speed * t[:, None] * [1, 0])).navigation[
            "distance_run"
        ][-1]
        for speed in (0, 1)
    )
    assert parked < 50
    assert walking == pytest.approx(1200, rel=0.08)


def test_the_summary_blames_the_noise_only_if_most_epochs_do_not_fit():
    model, (t, positions) = {**ROOM, "outliers": {}, "dynamics": {**ROOM["dynamics"], "q": 0.01}}, walk(400)
    sound = ranges_to(model, positions, seed=0)
    blunders, noisy = sound.copy(), 2 * sound - ranges_to(model, positions)
    blunders[50::100] += np.eye(4) * 4
    said = [" ".join(replay(model, as_epochs(model, t, ranges)).warnings) for ranges in (blunders, noisy)]
    assert ["noise settings" in text for text in said] == [False, True]
    assert "few large errors" in said[0]
