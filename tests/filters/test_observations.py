import json

import numpy as np
import pytest
import scipy.optimize

from navfilter import Epochs, Track, replay
from tests.filters.support import (
    FORMS,
    ROOM,
    SHIP,
    SHIP_EPOCHS,
    SHIP_RANGES,
    as_epochs,
    close,
    ranges_to,
    walk,
)


def one_update(model, x, P, epoch):
    return Track({**model, "initial": {"state": x, "covariance": P}}).step({"t": 0, **epoch})


def extended_update(predict, x, P, z, R):
    """The extended Kalman update, with a numerical Jacobian."""
    H = np.column_stack([(predict(x + 1e-5 * e) - predict(x - 1e-5 * e)) / 2e-5 for e in np.eye(len(x))])
    K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
    return x + K @ (z - predict(x)), P - K @ H @ P, K


def test_mixed_observations_are_one_extended_update_in_the_order_sent():
    model = {
        "dynamics": {"type": "constant_velocity", "axes": 2},
        "beacons": {"A": [0, 0, 3], "B": [20, 5]},
        "height": 1.0,
        "sensors": {
            "range": {
                "sigma": 0.1,
                "ppm": 5000,
                "scale": {"sigma": 0.02},
                "offset": {"sigma": 0.3, "per_beacon": True},
            },
            "bearing": {"sigma": 2.0},
        },
    }
    epoch = {
        "velocity": {"value": [1.2, None], "sigma": 0.5},
        "ranges": {"B": 15.5, "A": {"value": 9.0, "sigma": 0.2, "at": [1, 1, 4]}},
        "position": {"value": [5.3, 7.6], "covariance": [[1, 0.6], [0.6, 2]]},
        "bearings": {"B": 101.0},
    }

    def predict(x):
        ranges = (1 + x[6]) * np.array(
            [np.hypot(x[0] - 20, x[1] - 5), np.linalg.norm([x[0] - 1, x[1] - 1, 3])]
        )
        return np.array(
            [x[2], *(ranges + x[[5, 4]]), x[0], x[1], np.degrees(np.arctan2(20 - x[0], 5 - x[1]))]
        )

    R = np.diag([0.25, (0.1 + 0.005 * 15.5) ** 2, 0.04, 1, 2, 4])
    R[3, 4] = R[4, 3] = 0.6
    z, P = np.array([1.2, 15.5, 9, 5.3, 7.6, 101]), np.diag([1, 1, 1, 1, 0.09, 0.09, 0.0004])
    x, P, K = extended_update(predict, np.array([5, 8, 1, 0, 0, 0, 0.0]), P, z, R)
    estimate = one_update(model, [5, 8, 1, 0], [1, 1, 1, 1], epoch)
    ids = [observation["id"] for observation in estimate["observations"]]
    assert ids == ["velocity:e", "range:B", "range:A", "position:e", "position:n", "bearing:B"]
    close(estimate["state"], x)
    close(estimate["covariance"], P, 1e-8)
    close(estimate["gain"], K, 1e-8)
    close([observation["residual"] for observation in estimate["observations"]], z - predict(x), 1e-7)


def test_a_missing_range_is_as_if_it_had_not_been_sent():
    track = Track({**SHIP, "beacons": {**SHIP["beacons"], "D": [0, 0]}})
    assert track.step(t=60, ranges={"D": None, **SHIP_EPOCHS[0]["ranges"]}) == Track(SHIP).step(
        SHIP_EPOCHS[0]
    )
    empty = track.step(t=120, ranges={"A": None})
    assert (empty["status"], empty["observations"], empty["gain"]) == ("coasting", [], [[]] * 4)


def test_missing_values_in_arrays_keep_the_right_correlations():
    model = {
        "dynamics": {"type": "constant", "axes": 3, "q": 1},
        "initial": {"state": [0, 0, 0], "covariance": [1, 2, 3]},
    }
    R, z = [[2, 1, 0.5], [1, 2, 0.2], [0.5, 0.2, 2]], np.array([[1, np.nan, 2], [np.nan, 1, 3], [1, 2, 3]])
    dicts = [
        {"t": t, "linear": {"z": [None if v != v else v for v in row], "H": np.eye(3), "R": R}}
        for t, row in enumerate(z)
    ]
    arrays = Epochs.from_arrays(model, range(3), linear={"z": z, "H": np.eye(3), "R": R})
    out = replay(model, arrays)
    assert out.to_dicts() == replay(model, dicts).to_dicts()
    close(out.state[0, [0, 2]], np.diag([1, 3]) @ np.linalg.solve([[3, 0.5], [0.5, 5]], [1, 2]))


def test_an_equal_time_adds_observations_without_a_prediction():
    model = {
        "dynamics": {"type": "linear", "F": [[2]], "Q": [1]},
        "initial": {"state": [0], "covariance": [1]},
    }
    out = replay(model, [{"t": 3, "distance": {"value": value, "sigma": 1}} for value in (1, 2)])
    close(out.state[:, 0], [1 / 2, 1])
    close(out.covariance[:, 0, 0], [1 / 2, 1 / 3])


@pytest.mark.parametrize("form", FORMS)
def test_a_huge_sigma_is_skipped_by_name(form):
    first, track = SHIP_EPOCHS[0], Track({**SHIP, "filter": form})
    estimate = track.step({**first, "ranges": {**first["ranges"], "B": {"value": 1.0, "sigma": 1e308}}})
    without = Track({**SHIP, "filter": form}).step({**first, "ranges": {**first["ranges"], "B": None}})
    assert estimate["state"] == without["state"]
    assert estimate["observations"][1]["status"] == "skipped"
    assert "sigma" in estimate["observations"][1]["reason"]
    assert [row[1] for row in estimate["gain"]] == [0] * 4
    assert json.dumps([estimate, track.step(SHIP_EPOCHS[1])], allow_nan=False)


def test_a_range_from_on_top_of_its_beacon_is_skipped():
    estimate = one_update(
        ROOM,
        [0, 0, 0, 0],
        [1] * 4,
        {"ranges": {"A": 0.1, "B": 30.0}, "bearings": {"A": {"value": 5, "sigma": 1}}},
    )
    assert [each["status"] for each in estimate["observations"]] == ["skipped", "used", "skipped"]
    assert "on the beacon" in estimate["observations"][0]["reason"]
    assert np.isfinite(estimate["covariance"]).all()


@pytest.mark.parametrize("started", [True, False])
def test_shifted_coordinates_give_the_same_track_to_a_micrometre(started):
    shift = np.array([-4.6e6, 1.6e7, 0, 0])
    moved = {**SHIP, "beacons": {name: point + shift[:2] for name, point in SHIP["beacons"].items()}}
    moved["initial"] = {**SHIP["initial"], "state": SHIP["initial"]["state"] + shift}
    near, far = (
        replay(model if started else {**model, "initial": None}, SHIP_EPOCHS) for model in (SHIP, moved)
    )
    assert np.abs(far.state - shift - near.state).max() < 1e-6


def test_a_bearing_wraps_round_north_before_it_is_tested():
    beacon = [100 * np.sin(np.radians(359)), 100 * np.cos(np.radians(359))]
    model = {**ROOM, "beacons": {"N": beacon}, "sensors": {"bearing": {"sigma": 1.0}}}
    (observation,) = one_update(model, [0, 0, 0, 0], [1] * 4, {"bearings": {"N": 1.0}})["observations"]
    assert (observation["innovation"], observation["status"]) == (pytest.approx(2), "used")


def test_an_iterated_update_reaches_the_most_probable_state():
    model = {**ROOM, "beacons": {"A": [0, 0], "B": [2, 0], "C": [0, 2]}, "outliers": {}}
    z, prior = ranges_to(model, [[0.4, 0.3]])[0], np.array([1.2, 1.4])

    def misfits(p):
        return np.append((z - ranges_to(model, [p])[0]) / 0.1, p - prior)

    best = scipy.optimize.least_squares(misfits, prior, xtol=1e-14, ftol=1e-14).x
    epoch = {"ranges": dict(zip("ABC", z, strict=True))}
    plain, iterated = (
        one_update({**model, "iterations": i}, [*prior, 0, 0], [1] * 4, epoch) for i in (1, 20)
    )
    close(iterated["state"][:2], best, 1e-5)
    assert np.abs(plain["state"][:2] - best).max() > 0.05
    close(
        np.dot(iterated["gain"], [each["innovation"] for each in iterated["observations"]]),
        iterated["correction"],
    )


def test_an_implicit_observation_equals_the_combined_adjustment():
    """Krakiwsky 3: minimise the weighted squares of dx and v, subject to H x + B (z + v) + w = 0."""
    rng = np.random.default_rng(0)
    H, B, z, w, R, x = (
        rng.normal(size=(2, 3)),
        rng.normal(size=(2, 4)),
        rng.normal(size=4),
        rng.normal(size=2),
        [1, 2, 3, 4],
        np.ones(3),
    )
    A, weight = np.hstack([H, B]), np.diag(1 / np.array([2, 2, 2, *R]))
    system = np.block([[weight, A.T], [A, np.zeros((2, 2))]])
    solution = np.linalg.solve(system, np.append(np.zeros(7), -(H @ x + B @ z + w)))
    epoch = {"linear": {"z": z, "H": H, "R": R, "B": B, "w": w}}
    estimate = one_update({"dynamics": {"type": "constant", "axes": 3}}, x, [2, 2, 2], epoch)
    close(estimate["state"], x + solution[:3])
    close(estimate["covariance"], np.linalg.inv(system)[:3, :3])


@pytest.mark.parametrize("form", FORMS)
def test_a_common_scale_and_each_beacons_offset_are_learned(form):
    blocks = {"sigma": 0.05, "scale": {"sigma": 0.05}, "offset": {"sigma": 0.5, "per_beacon": True}}
    model = {**ROOM, "filter": form, "sensors": {"range": blocks}}
    (t, positions), offsets = walk(1500), [0.4, -0.3, 0.0, 0.2]
    out = replay(model, as_epochs(model, t, 1.03 * ranges_to(model, positions, seed=2) + offsets))
    assert out.states[4:] == (
        "range.offset.A",
        "range.offset.B",
        "range.offset.C",
        "range.offset.D",
        "range.scale",
    )
    assert (np.abs(out.state[-1, 4:] - [*offsets, 0.03]) < 4 * out.sigma[-1, 4:]).all()
    assert (out.sigma[-1, 4:] < [0.05] * 4 + [0.002]).all()


def test_the_edm_index_error_is_found_against_a_known_length():
    sensors = {"distance": {"sigma": 0.002, "offset": {"sigma": 0.1}}}
    model = {
        "dynamics": {"type": "constant"},
        "sensors": sensors,
        "initial": {"state": [51.158], "covariance": [0]},
    }
    out = replay(model, Epochs.from_arrays(model, range(4), distance=[51.203, 51.201, 51.202, 51.202]))
    assert out.states == ("e", "distance.offset")
    close(out.state[-1], [51.158, 0.044 * 1e6 / (1e6 + 100)])


def test_the_error_ellipse_of_deakins_position_fix():
    """His Example 4 gives 1.399 by 0.561 m at a bearing of 144.006, scaled by a variance factor of 0.812589."""
    fix = Track({**SHIP, "initial": None}).step(t=0, ranges=dict(zip("ABC", SHIP_RANGES[0], strict=True)))
    ellipse = fix["navigation"]["ellipse"]
    assert fix["state"][:2] == pytest.approx([7875.006, 6320.284], abs=1e-3)
    assert (fix["nis"], fix["dof"]) == (pytest.approx(0.8126, abs=1e-3), 1)
    assert np.array([ellipse["a"], ellipse["b"]]) * 0.812589**0.5 == pytest.approx([1.399, 0.561], abs=1e-3)
    assert ellipse["bearing"] == pytest.approx(144.006, abs=0.01)


def test_the_heading_is_exact_all_the_way_round():
    angles = np.append(np.random.default_rng(0).uniform(0, 360, 500), [0, 45, 90, 180, 270])
    velocities = np.column_stack([np.sin(np.radians(angles)), np.cos(np.radians(angles))])
    model = {
        **ROOM,
        "initial": {"state": [0] * 4, "covariance": [1] * 4},
        "outliers": {},
        "sensors": {"velocity": {"sigma": 0.01}},
    }
    out = replay(model, Epochs.from_arrays(model, np.arange(505), velocity=velocities))
    close(out.navigation["heading"], np.degrees(np.arctan2(*out.state[:, 2:].T)) % 360, 1e-15)
