"""Figures that the other tests only pass through, each against its own definition."""

import numpy as np
import pytest
import scipy.stats

from navfilter import Track, replay
from navfilter.filters.epoch.outliers import chi_square_tail
from tests.filters.support import (
    ROOM,
    as_epochs,
    close,
    constant_velocity,
    random_linear,
    ranges_to,
    textbook,
    walk,
)


def test_a_nonlinear_smoother_is_linearised_where_the_filter_was():
    """The extended smoother of the textbooks, with numerical Jacobians at the filtered states."""

    def f(x):
        turn = np.exp(-1j * np.radians(x[4]))
        p, v = complex(*x[:2]), complex(*x[2:4])
        p, v = p + v * (turn - 1) / (-1j * np.radians(x[4])), v * turn
        return np.array([p.real, p.imag, v.real, v.imag, x[4]])

    model = {
        "dynamics": {"type": "coordinated_turn", "q": 0.01, "q_turn": 4.0},
        "sensors": {"position": {"sigma": 0.5}},
        "initial": {"state": [0, 0, 5, 0, 20], "covariance": [1, 1, 1, 1, 100]},
    }
    rng, x, epochs, Q = np.random.default_rng(0), np.array([0, 0, 5, 0, 30.0]), [], np.zeros((5, 5))
    for t in range(10):
        epochs.append({"t": t, "position": x[:2] + 0.5 * rng.normal(size=2)})
        x = f(x)
    Q[:4, :4], Q[4, 4] = constant_velocity(1, 0.01, 2)[1], 4.0
    filtered, out = replay(model, epochs), replay(model, epochs, smooth=True)
    smoothed, covariance = filtered.state[-1], filtered.covariance[-1]
    for k in range(8, -1, -1):
        x, P = filtered.state[k], filtered.covariance[k]
        F = np.column_stack([(f(x + d) - f(x - d)) / 2e-4 for d in 1e-4 * np.eye(5)])
        C = P @ F.T @ np.linalg.inv(F @ P @ F.T + Q)
        smoothed, covariance = x + C @ (smoothed - f(x)), P + C @ (covariance - F @ P @ F.T - Q) @ C.T
        close(out.state[k], smoothed, 1e-7)
        close(out.covariance[k], covariance, 1e-7)


def test_epochs_before_the_first_fix_are_predicted_back_from_it():
    t, positions = walk(12, dt=0.5)
    epochs = [{"t": -3.0}, *as_epochs(ROOM, t, ranges_to(ROOM, positions, seed=0))]
    out, (F, Q) = replay(ROOM, epochs, smooth=True), constant_velocity(3.0, 0.05, 2)
    back = np.linalg.inv(F)
    close(out.state[0], back @ out.state[1])
    close(out.covariance[0], back @ (out.covariance[1] + Q) @ back.T)


def test_the_log_likelihood_is_the_normal_density_of_the_innovations():
    model, epochs = random_linear(3, count=12)
    expected = [
        scipy.stats.multivariate_normal(cov=each["S"]).logpdf(each["v"]) if "S" in each else 0.0
        for each in textbook(model, epochs)
    ]
    close(replay(model, epochs).log_likelihood, expected)
    close(Track({**model, "lag": 3}).run(epochs).lagged.log_likelihood[3:], expected[:-3])


@pytest.mark.parametrize("dof", [1, 2, 3, 4, 7, 20, 63])
def test_the_chi_square_tail(dof):
    for chance in (0.5, 1e-3, 1e-9):
        assert chi_square_tail(scipy.stats.chi2.isf(chance, dof), dof) == pytest.approx(chance, rel=1e-9)


@pytest.mark.parametrize(
    ("policy", "verdict"), [("flag", "suspect"), ("huber", "downweighted"), ("reject", "rejected")]
)
def test_a_sources_tally_is_that_of_its_observations(policy, verdict):
    model, (t, positions) = {**ROOM, "outliers": {"policy": policy}}, walk(30)
    ranges = ranges_to(model, positions, seed=1)
    ranges[[12, 21], 1] += 2.0
    out = replay(model, as_epochs(model, t, ranges))
    own = [each for item in out.to_dicts() for each in item["observations"] if each["id"] == "range:B"]
    tally, statuses = out.summary["sources"]["range:B"], [each["status"] for each in own]
    assert statuses[12] == statuses[21] == verdict
    for status in ("used", "suspect", "downweighted", "rejected", "skipped"):
        assert tally[status] == statuses.count(status)
    residuals = np.array([each["residual"] for each in own if each["status"] not in ("rejected", "skipped")])
    close([tally["bias"], tally["rms"]], [residuals.mean(), np.sqrt(np.mean(residuals**2))])


def test_speed_counts_the_climb():
    model = {
        "dynamics": {"type": "constant_velocity", "axes": 3, "q": 1},
        "initial": {"state": [0, 0, 0, 3, 4, 12], "covariance": [1] * 6},
    }
    assert Track(model).step(t=0)["navigation"]["speed"] == pytest.approx(13)


def test_a_late_epoch_follows_those_of_its_own_time():
    """The order shows in its innovation: the mean of 0 and 2 is 1."""
    model = {"dynamics": {"type": "constant", "q": 0}, "sensors": {"position": {"sigma": 1}}, "late": 5}
    track = Track({**model, "initial": {"state": [0], "covariance": [1]}})
    track.run([{"t": 1, "position": [2]}, {"t": 2, "position": [9]}])
    assert track.step(t=1, position=[3])["observations"][0]["innovation"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("true", "read", "innovation"), [(1, 359, -2), (359, 1, 2), (181, 179, -2), (270, 271, 1)]
)
def test_a_bearings_innovation_is_the_shorter_way_round(true, read, innovation):
    model = {
        "dynamics": {"type": "constant", "axes": 2},
        "beacons": {"A": [100 * np.sin(np.radians(true)), 100 * np.cos(np.radians(true))]},
        "sensors": {"bearing": {"sigma": 2.0}},
        "initial": {"state": [0, 0], "covariance": [1, 1]},
        "iterations": 1,
    }
    estimate = Track(model).step(t=0, bearings={"A": read})
    assert estimate["observations"][0]["innovation"] == pytest.approx(innovation)
