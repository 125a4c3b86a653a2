"""The movement test, on simulated prisms whose readings have a sigma of 1 mm."""

import numpy as np
import pytest

from navfilter import Epochs, FilterError, Track, replay, tune

SIGMA = 0.001


def model(q=0.0, **keys):
    return {
        "dynamics": {"type": "constant", "axes": 1, "q": q},
        "sensors": {"distance": {"sigma": SIGMA}},
    } | keys


def readings(seed, moved, noise=1.0):
    """`moved` is the displacement at each reading, in sigmas."""
    return 800 + SIGMA * (moved + noise * np.random.default_rng(seed).normal(size=len(moved)))


def run(values, smooth=False, **keys):
    described = model(**keys)
    return replay(
        described, Epochs.from_arrays(described, np.arange(len(values)), distance=values), smooth=smooth
    )


def movements(out):
    return [
        (k, event)
        for k, events in sorted(out._events.items())
        for event in events
        if event["type"] == "moved"
    ]


def step(size, at, count):
    return size * (np.arange(count) >= at)


@pytest.mark.parametrize("policy", ["flag", "reject", "huber"])
@pytest.mark.parametrize("at", [20, 300])
def test_a_slip_of_five_sigmas_is_found_within_five_readings(policy, at):
    found = [
        movements(run(readings(seed, step(-5, at, at + 5)), outliers={"policy": policy}))
        for seed in range(200)
    ]
    events = [each[0][1] for each in found if len(each) == 1 and each[0][0] >= at]
    assert len(events) >= 198
    assert np.mean([event["since"] == at for event in events]) > 0.9
    assert np.mean([event["size"][0] for event in events]) == pytest.approx(-5 * SIGMA, rel=0.03)


@pytest.mark.parametrize("kind", ["normal", "understated", "stray readings", "wandering"])
def test_a_still_prism_raises_under_one_alarm_in_ten_thousand_readings(kind):
    alarms = 0
    for seed in range(20):
        rng = np.random.default_rng(1000 + seed)
        moved = {
            "stray readings": (rng.random(5000) < 0.005) * rng.normal(0, 30, 5000),
            "wandering": np.cumsum(rng.normal(0, 0.3, 5000)),
        }.get(kind, np.zeros(5000))
        values = readings(seed, moved, 4 if kind == "understated" else 1)
        alarms += len(movements(run(values, q=(0.3 * SIGMA) ** 2 * (kind == "wandering"))))
    assert alarms < (20 if kind == "wandering" else 10)  # a wanderer does move, and now and then steadily


@pytest.mark.parametrize("strays", [[0], [1], [50], [50, 51]])
def test_one_or_two_stray_readings_are_no_movement(strays):
    assert not any(
        movements(run(readings(seed, 40.0 * np.isin(np.arange(100), strays)))) for seed in range(20)
    )


@pytest.mark.parametrize("wrong", [3, 4, 30])
def test_follow_comes_back_from_sightings_of_the_wrong_prism(wrong):
    out = run(readings(0, 2e6 * (step(1, 50, 120) - step(1, 50 + wrong, 120))), movement="follow")
    assert [event["size"][0] for _, event in movements(out)] == pytest.approx([2000, -2000], abs=3 * SIGMA)
    assert out.state[-1, 0] == pytest.approx(800, abs=SIGMA)


def test_a_creep_is_dated_and_sized():
    found = [movements(run(readings(seed, 0.02 * np.maximum(np.arange(700) - 200, 0)))) for seed in range(40)]
    assert np.median([each[0][0] for each in found]) < 280
    assert np.median([each[0][1]["since"] for each in found]) == pytest.approx(200, abs=25)
    assert np.mean([sum(event["size"][0] for _, event in each) for each in found]) == pytest.approx(
        10 * SIGMA, 0.15
    )


def test_a_creep_that_the_process_noise_could_explain_is_found_by_its_steadiness():
    moved = 0.03 * np.maximum(np.arange(480) - 150, 0)
    found = [movements(run(readings(seed, moved), q=(0.3 * SIGMA) ** 2))[0] for seed in range(20)]
    assert np.median([event["since"] for _, event in found]) == pytest.approx(150, abs=20)
    assert [event["size"][0] for _, event in found] == pytest.approx(
        [SIGMA * moved[k - 6] for k, _ in found], 0.15
    )


def test_report_changes_no_estimate_and_off_says_nothing():
    values = readings(0, step(8, 60, 100))
    reported, silent = run(values), run(values, movement="off")
    assert np.array_equal(reported.state, silent.state)
    assert (len(movements(reported)), movements(silent)) == (1, [])
    assert "has moved by e +0.00" in reported.summary["messages"][0]
    assert not any("moved" in message for message in silent.summary["messages"])


def test_a_slip_along_the_line_of_sight_is_found_among_far_coarser_angles():
    described = {
        "dynamics": {"type": "constant"},
        "beacons": {"S": [0, 0, 0]},
        "sensors": {"polar": {"sigma": SIGMA, "sigma_angle": 0.002}},
    }
    rng = np.random.default_rng(0)
    sighting = {
        "bearing": rng.normal(45, 0.002, 105),
        "zenith": rng.normal(90, 0.002, 105),
        "distance": readings(1, step(6, 100, 105)),
    }
    [(_, event)] = movements(
        replay(described, Epochs.from_arrays(described, np.arange(105), polar={"S": sighting}))
    )
    assert event["since"] == 100
    assert np.dot(event["size"], [0.5**0.5, 0.5**0.5, 0]) == pytest.approx(6 * SIGMA, abs=2 * SIGMA)


@pytest.mark.parametrize(
    "keys", [{}, {"filter": "srif"}, {"filter": "kalman"}, {"outliers": {"policy": "reject"}}]
)
def test_follow_keeps_the_step_and_smoothing_gives_the_mean_of_each_side(keys):
    values = readings(0, step(20, 60, 100))
    followed, smoothed = (run(values, smooth, movement="follow", **keys) for smooth in (False, True))
    assert followed.state[62:, 0] == pytest.approx(np.cumsum(values[62:]) / np.arange(1, 39), abs=1e-6)
    assert smoothed.state[:, 0] == pytest.approx(
        np.repeat([values[:60].mean(), values[60:].mean()], [60, 40]), abs=1e-7
    )
    assert smoothed.covariance[[0, -1], 0, 0] == pytest.approx(SIGMA**2 / np.array([60, 40]), 1e-4)
    assert [(k, event["since"]) for k, event in movements(smoothed)] == [(62, 60)]


@pytest.mark.parametrize("smooth", [False, True])
def test_follow_stays_with_a_creep(smooth):
    moved = 0.03 * np.maximum(np.arange(600) - 200, 0)
    errors = [
        run(readings(seed, moved), smooth, movement="follow").state[20:, 0] - 800 - SIGMA * moved[20:]
        for seed in range(10)
    ]
    assert np.sqrt(np.mean(np.square(errors))) < 0.6 * SIGMA


@pytest.mark.parametrize("size", [0, 6, 20])
def test_tune_keeps_a_slip(size):
    values, start = (
        readings(0, step(size, 288, 480)),
        model(1e-7) | {"sensors": {"distance": {"sigma": SIGMA / 4}}},
    )
    epochs = [{"t": t, "distance": value} for t, value in enumerate(values.tolist())]
    tuned = tune(start, epochs)["model"]
    assert tuned.get("movement") == ("follow" if size else None)
    assert replay(tuned, epochs, smooth=True).state[:, 0] == pytest.approx(
        800 + SIGMA * step(size, 288, 480), abs=0.4 * SIGMA
    )


@pytest.mark.parametrize("slipped", [True, False])
def test_a_model_with_no_noise_values_follows_where_it_must(slipped):
    values = readings(0, step(20 * slipped, 288, 480))
    epochs = [{"t": 1800 * k, "distance": value} for k, value in enumerate(values.tolist())]
    bare = {"sensors": {"distance": {}}}
    smoothed, live = replay(bare, epochs, smooth=True), Track(bare).run(epochs)
    assert smoothed.fitted.get("movement") == ("follow" if slipped else None)
    assert smoothed.state[[287, 288], 0] == pytest.approx([800, 800 + 20 * slipped * SIGMA], abs=0.4 * SIGMA)
    assert [event["since"] for _, event in movements(live)] == [1800 * 288] * slipped
    assert live.state[300, 0] == pytest.approx(800 + 20 * slipped * SIGMA, abs=SIGMA)


def test_a_fit_corrects_each_reading_by_its_own_weather():
    warmth = 8 * np.sin(np.arange(240) * np.pi / 12)  # 0.94 ppm for each degree: a daily swing of 6 sigmas
    values = readings(0, step(16, 144, 240)) - 800 * 0.94e-6 * warmth
    epochs = [
        {"t": 3600 * k, "distance": value, "weather": {"temperature": 15 + warmth[k].item()}}
        for k, value in enumerate(values.tolist())
    ]
    air = {"wavelength": 658, "reference_index": 1.000286338}
    fitted = replay({"sensors": {"distance": {"atmosphere": air}}}, epochs, smooth=True).fitted
    assert fitted["sensors"]["distance"]["sigma"] == pytest.approx(SIGMA, rel=0.15)
    assert fitted["movement"] == "follow"


@pytest.mark.parametrize("keys", [{}, {"filter": "srif"}, {"lag": 3}, {"late": 5}])
def test_steps_and_snapshots_give_the_same_bits(keys):
    keys = keys | {"movement": "follow"}
    values = readings(3, step(8, 60, 220) + 0.1 * np.maximum(np.arange(220) - 120, 0))
    whole, track, stepped = run(values, **keys), Track(model(**keys)), []
    for t, value in enumerate(values.tolist()):
        track = Track.restore(track.model, track.snapshot()) if t % 7 == 0 else track
        stepped.append(track.step(t=t, distance=value))
    assert stepped == whole.to_dicts()
    assert len(movements(whole)) > 2


def test_moving_the_station_in_the_model_is_no_movement_of_the_prism():
    described = {
        "dynamics": {"type": "constant"},
        "beacons": {"S": [0]},
        "sensors": {"range": {"sigma": SIGMA}},
    }
    track = Track(described | {"initial": {"state": [800], "covariance": [1]}})
    epochs = [{"t": t, "ranges": {"S": value}} for t, value in enumerate(readings(0, np.zeros(60)))]
    track.run(epochs[:30])
    track = track.with_model(track.model.to_dict() | {"beacons": {"S": [0.05]}})
    assert not movements(track.run(epochs[30:]))


def test_movement_is_for_constant_dynamics():
    with pytest.raises(FilterError, match="for constant dynamics"):
        Track(model(movement="follow") | {"dynamics": {"type": "constant_velocity"}})


def test_the_real_log_keeps_its_drift_through_tune_and_the_smoother(data):
    rows = [
        line.split()
        for line in (data / "logs" / "edm-monitoring.txt").read_text().splitlines()
        if line.strip()
    ]
    epochs = [{"t": f"{row[0]}T{row[1]}", "distance": float(row[4])} for row in rows]
    tuned = tune(model(1e-11), epochs)["model"]
    smoothed, read = replay(tuned, epochs, smooth=True).state[:, 0], np.array([e["distance"] for e in epochs])
    assert np.ptp(smoothed) > 0.002
    assert np.std(smoothed - read) < 5e-5
