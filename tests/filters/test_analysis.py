"""Exact checks of the analysis, its schedules and its refusals."""

import numpy as np
import pytest
from pyproj import Geod, Transformer

from navfilter import FilterError, Model, analyze, replay

BEACONS = {"A": [0, 0], "B": [20, 0], "C": [20, 10], "D": [0, 10]}
MODEL = {
    "dynamics": {"type": "constant_velocity", "axes": 2, "q": 0.1},
    "beacons": BEACONS,
    "sensors": {"range": {"sigma": 0.1}, "position": {"sigma": 0.5}},
    "initial": {"t": 0, "state": [2, 3, 1, 0], "covariance": [0.1, 0.1, 0.1, 0.1]},
}
STARTING = {**MODEL, "initial": None}
WALK = {"every": 0.5, "observe": {"ranges": True}, "path": [[2, 3], [12, 3], [12, 8]], "speed": 1}
OFFSET = {"sensors": {"range": {"sigma": 0.2, "offset": {"sigma": 0.1, "per_beacon": True, "tau": 9}}}}


def variances(covariance):
    return np.diagonal(covariance, axis1=1, axis2=2)


def assert_honest(result, first=0, tolerance=1e-7):
    scale = np.sqrt(variances(result["computed"])[:, None] * variances(result["computed"])[..., None])
    assert np.abs((result["actual"] - result["computed"]) / scale)[first:].max() < tolerance


@pytest.mark.parametrize("form", ["ud", "friedland"])
@pytest.mark.parametrize("extra", [{}, OFFSET, {"iterations": 20}])
def test_a_right_model_has_the_covariance_that_it_computes(form, extra):
    assert_honest(analyze({**MODEL, **extra, "filter": form}, WALK), tolerance=1e-5)


def test_a_right_turn_model_has_the_covariance_that_it_computes():
    dynamics = {"type": "coordinated_turn", "q": 0.1, "q_turn": 20}
    initial = {"state": [2, 3, 1, 0, 5], "covariance": [0.1] * 5}
    assert_honest(analyze({**MODEL, "dynamics": dynamics, "initial": initial}, WALK))


def test_the_computed_covariance_is_that_of_a_replay():
    epochs = [
        {"t": t, "ranges": {name: float(np.hypot(e - 2 - t, n - 3)) for name, (e, n) in BEACONS.items()}}
        for t in range(9)
    ]
    result = analyze(MODEL, epochs)
    assert result["computed"] == pytest.approx(replay(MODEL, epochs).covariance, rel=1e-9)
    assert np.abs(result["bias"]).max() < 1e-12


def test_a_mean_of_readings_has_the_textbook_errors():
    model = {"dynamics": {"type": "constant"}, "sensors": {"distance": {"sigma": 2}}}
    truth = {"sensors": {"distance": {"sigma": 3, "offset": {"sigma": 0.5}}}}
    result = analyze(model, {"every": 1, "duration": 9, "observe": {"distance": True}}, truth)
    count = np.arange(1, 11)[:, None]
    assert variances(result["computed"]) == pytest.approx(4 / count)
    assert result["budget"].keys() == {"noise:distance", "state:distance.offset"}
    assert result["budget"]["noise:distance"] == pytest.approx(9 / count)
    assert result["budget"]["state:distance.offset"] == pytest.approx(0.25)
    assert result["sensitivity"]["state:distance.offset"] == pytest.approx(1)
    assert result["summary"]["last"]["total"] == pytest.approx((0.9 + 0.25) ** 0.5)
    assert result["summary"]["worst"]["t"] == 0
    assert "optimistic" in result["warnings"][0]


def test_the_budget_adds_up_to_the_actual_variances():
    result = analyze(MODEL, WALK, OFFSET, beacon_sigma=0.05)
    assert sum(result["budget"].values()) == pytest.approx(variances(result["actual"]))
    assert {"initial", "process", "noise:range:A", "state:range.offset.B", "beacon:C"} < set(result["budget"])


def test_a_beacons_sensitivity_is_the_effect_of_moving_it():
    model, schedule = {**MODEL, "height": 1, "beacons": {k: [*p, 4] for k, p in BEACONS.items()}}, WALK
    result = analyze(model, {**schedule, "duration": 9}, beacon_sigma={"B": 0.1})
    for letter, at in {"e": [20.0001, 0, 4], "n": [20, 1e-4, 4], "u": [20, 0, 4.0001]}.items():
        moved = analyze(model, {**schedule, "duration": 9}, {"beacons": {**model["beacons"], "B": at}})
        assert result["sensitivity"][f"beacon:B:{letter}"] == pytest.approx(moved["bias"] / 1e-4, abs=1e-3)


def test_a_vast_prior_does_not_swamp_the_rest():
    initial = {"state": [0, 0], "covariance": [1e10, 1e10]}
    model = {"dynamics": {"type": "constant_velocity", "axes": 1}, "initial": initial}
    result = analyze(model, {"every": 1, "duration": 4, "observe": {"position": {"sigma": 1e-4}}})
    assert variances(result["actual"])[-1] == pytest.approx([6e-9, 1e-9], rel=1e-6)


def test_each_steps_own_matrices_and_inputs_are_used():
    dynamics = {"type": "linear", "F": [[1, 1], [0, 1]], "Q": [0, 0.1], "B": [[0], [1]], "axes": 1}
    model = {"dynamics": dynamics, "initial": {"t": 0, "state": [0, 1], "covariance": [1, 1]}}
    implicit = {"H": [[1, 0]], "B": [[1, -2]], "R": [1, 2]}
    epochs = [{"t": 1, "u": [2], "linear": implicit}, {"t": 2, "F": [[1, 3], [0, 1]], "Q": [1, 1]}]
    result = analyze(model, epochs)
    assert_honest(result)
    assert result["path"].ravel() == pytest.approx([1, 10])


@pytest.mark.parametrize("initial", [True, False])
def test_pseudoranges_with_their_clock(initial):
    place = np.array([6378137.0, 0, 0])
    sky = [[1, 0, 0], [0.5, 0.8, 0], [0.5, -0.4, 0.7], [0.4, -0.5, -0.7], [0.7, 0.3, -0.6]]
    model = {
        "frame": "ecef",
        "dynamics": {"type": "constant", "q": 0.1},
        "sensors": {"pseudorange": {"sigma": 3}},
        "initial": {"state": place, "covariance": [100] * 3} if initial else None,
    }
    observe = {"pseudoranges": {f"G{i}": {"at": place + 2e7 * np.array(to)} for i, to in enumerate(sky)}}
    result = analyze(model, {"every": 1, "duration": 20, "observe": observe, "path": [place]})
    assert_honest(result, first=1, tolerance=1e-3)
    assert "clock" in result["budget"]


@pytest.mark.parametrize("frame", ["geodetic", "EPSG:32633"])
@pytest.mark.parametrize("observe", [{"ranges": True}, {"position": True}])
def test_the_earths_frames_give_the_errors_of_the_plane(frame, observe):
    def placed(point):
        lon, lat, _ = Geod(ellps="WGS84").fwd(17.5, 60, np.degrees(np.arctan2(*point)), np.hypot(*point))
        return (
            [lat, lon] if frame == "geodetic" else list(Transformer.from_crs(4326, frame).transform(lat, lon))
        )

    beacons = BEACONS if "ranges" in observe else {}
    local = {**STARTING, "beacons": beacons, "start": {"speed": 2}}
    model = {**local, "frame": frame, "beacons": {name: placed(point) for name, point in beacons.items()}}
    schedule = {**WALK, "observe": observe, "speed": None, "times": [0, 10, 15]}
    flat = analyze(local, schedule, beacon_sigma=0.1)
    result = analyze(model, {**schedule, "path": [placed(point) for point in WALK["path"]]}, beacon_sigma=0.1)
    for key in ("computed", "actual", "bias"):
        assert result["summary"]["overall"][key] == pytest.approx(flat["summary"]["overall"][key], rel=2e-3)
    assert result["path"][-1] == pytest.approx(placed([12, 8]), abs=1e-6)
    assert_honest(
        analyze(model, {**schedule, "path": [placed([2, 3])], "times": None, "duration": 30}), 50, 1e-5
    )


def test_ways_to_write_a_schedule_agree():
    rounds = [{"ranges": ["A", "B"]}, {"ranges": {"C": True, "D": {"sigma": 0.3}}, "position": True}, {}]
    compact = analyze(MODEL, {"every": 0.1, "duration": 0.7, "observe": rounds})
    recorded = [
        {"ranges": {"A": 7.0, "B": 1.0, "C": None}},
        {**rounds[1], "position": [5, 5]},
        {"ranges": False},
    ]
    listed = analyze(Model.parse(MODEL), [{"t": 0.1 * k, **recorded[k % 3]} for k in range(8)][::-1])
    assert len(compact["t"]) == 8
    assert compact["actual"] == pytest.approx(listed["actual"])


def test_a_path_is_travelled_at_its_speed_and_then_stood_on():
    result = analyze(MODEL, {**WALK, "every": 4, "duration": 20})
    assert result["path"].tolist() == [[2, 3], [6, 3], [10, 3], [12, 5], [12, 8], [12, 8]]


def test_a_path_may_pass_through_a_beacon():
    assert_honest(
        analyze(STARTING, {**WALK, "path": [[5, 5], [0, 0], [5, 1]], "speed": None, "times": [0, 9, 20]}),
        30,
        1e-3,
    )


def test_a_whole_true_model_inherits_nothing():
    result = analyze({**MODEL, **OFFSET}, WALK, Model.parse(MODEL))
    assert not any(name.startswith("state:") for name in result["budget"])


def test_a_mirror_solution_under_a_ceiling_is_warned_of():
    beacons = {name: [*point, 4] for name, point in BEACONS.items()}
    model = {"dynamics": {"type": "constant"}, "beacons": beacons, "sensors": MODEL["sensors"]}
    schedule = {"every": 1, "duration": 5, "observe": {"ranges": True}, "path": [[5, 5, 1]]}
    assert "mirror" in analyze(model, schedule)["warnings"][0]
    assert not analyze({**model, "start": {"side": "below"}}, schedule)["warnings"]


@pytest.mark.parametrize(
    ("change", "code", "path"),
    [
        ({"model": {}}, "bad_model", "model.dynamics"),
        ({"schedule": []}, "bad_schedule", "schedule.epochs"),
        ({"schedule": {**WALK, "sped": 1}}, "unknown_key", "schedule.sped"),
        ({"schedule": {**WALK, "speed": None}}, "bad_schedule", "schedule.path"),
        ({"schedule": {**WALK, "path": [[1, 2, 3], [4, 5, 6]]}}, "bad_shape", "schedule.path"),
        ({"schedule": {**WALK, "start": -1}}, "out_of_order", "schedule"),
        ({"schedule": {**WALK, "every": 1e-9}}, "too_large", None),
        ({"schedule": {**WALK, "every": 2e-4}, "beacon_sigma": 1, "truth": OFFSET}, "too_large", None),
        ({"schedule": [{"t": 1}, {"t": 2, "ranges": ["Z"]}]}, "unknown_beacon", "schedule.epochs.1.ranges.Z"),
        ({"schedule": [{"t": 1, "bearings": True}]}, "missing_sigma", "schedule.epochs.0.bearings.A"),
        ({"model": STARTING, "schedule": [{"t": 1, "ranges": True}]}, "bad_schedule", "schedule.path"),
        ({"model": STARTING, "schedule": {**WALK, "observe": {"ranges": ["A"]}}}, "unobservable", "schedule"),
        ({"truth": {"dynamics": {"q": -1}}}, "bad_model", "truth.dynamics.q"),
        ({"truth": {"frame": "geodetic"}}, "bad_model", "truth.frame"),
        ({"truth": 3}, "bad_model", "truth"),
        ({"beacon_sigma": {"Z": 1}}, "unknown_beacon", "beacon_sigma.Z"),
        ({"beacon_sigma": -1}, "bad_value", "beacon_sigma"),
        ({"noise_factors": {"ranges": 2}}, "unknown_key", "noise_factors.ranges"),
    ],
)
def test_bad_input_is_refused_by_name(change, code, path):
    with pytest.raises(FilterError) as caught:
        analyze(**{"model": MODEL, "schedule": WALK, **change})
    assert (caught.value.code, caught.value.path) == (code, path)
