"""The unscented filter, switching modes and constraints, against FilterPy and exact solutions."""

import json

import numpy as np
import pytest
from filterpy.kalman import IMMEstimator, KalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from scipy.linalg import block_diag, expm

from navfilter import Epochs, FilterError, Model, Track, replay
from navfilter.filters.tables.text import as_texts
from tests.filters.support import (
    FORMS,
    ROOM,
    as_epochs,
    close,
    constant_velocity,
    random_linear,
    ranges_to,
    walk,
)

SWING = {
    "dynamics": {
        "type": "custom",
        "states": ["a", "w", "k"],
        "next": ["a + w*dt", "w - k*sin(a)*dt", "k"],
        "Q": [1e-4, 1e-2, 1e-4],
    },
    "sensors": {"custom": {"x": {"value": "sin(a)", "sigma": 0.1}, "y": {"value": "k*cos(a)", "sigma": 0.3}}},
    "initial": {"t": 0, "state": [1, 0, 4], "covariance": [[0.3, 0.1, 0], [0.1, 0.5, 0.1], [0, 0.1, 1]]},
    "update": "unscented",
}


def swing(x, dt):
    return np.array([x[0] + x[1] * dt, x[1] - x[2] * np.sin(x[0]) * dt, x[2]])


def seen(x):
    return np.array([np.sin(x[0]), x[2] * np.cos(x[0])])


@pytest.mark.parametrize(
    ("form", "points"),
    [*((form, {}) for form in FORMS), ("ud", {"alpha": 0.1}), ("ud", {"beta": 0, "kappa": 1})],
)
def test_the_unscented_filter_and_its_smoother_equal_filterpys(form, points):
    rng, x, z = np.random.default_rng(0), np.array([1.3, 0.2, 5]), []
    for _ in range(30):
        z.append(seen(x := swing(x, 0.1)) + rng.normal(size=2) * [0.1, 0.3])
    model = {**SWING, "filter": form, "sigma_points": points}
    epochs = Epochs.from_arrays(model, np.arange(1, 31) / 10, custom=z)
    out, smoothed = replay(model, epochs), replay(model, epochs, smooth=True)
    merwe = MerweScaledSigmaPoints(3, **{"alpha": 1, "beta": 2, "kappa": 0} | points)
    ukf = UnscentedKalmanFilter(3, 2, 0.1, seen, swing, merwe)
    ukf.x, ukf.P = np.array([1.0, 0, 4]), np.array(SWING["initial"]["covariance"])
    ukf.Q, ukf.R = np.diag(SWING["dynamics"]["Q"]), np.diag([0.01, 0.09])
    for k in range(30):
        ukf.predict()
        ukf.update(z[k])
        close(out.state[k], ukf.x)
        close(out.covariance[k], ukf.P)
        close(out.gain(k), ukf.K)
        close(out.log_likelihood[k], ukf.log_likelihood, 1e-8)
    states, covariances, _ = ukf.rts_smoother(out.state, out.covariance)
    close(smoothed.state, states, 1e-8)
    close(smoothed.covariance, covariances, 1e-8)


def test_on_a_linear_model_the_unscented_filter_is_the_kalman_filter():
    model, epochs = random_linear(3, biases=[{"name": "b", "sigma": 1, "tau": 3}])
    for smooth in (False, True):
        plain, unscented = (
            replay({**model, "update": each}, epochs, smooth=smooth) for each in ("extended", "unscented")
        )
        close(unscented.state, plain.state)
        close(unscented.covariance, plain.covariance)


def test_a_sigma_point_outside_the_domain_gives_an_extended_step():
    model = {**SWING, "sensors": {"custom": {"x": {"value": "sqrt(a - 0.5)", "sigma": 1}}}, "iterations": 1}
    one, other = (
        Track({**model, "update": each}).step(t=0, custom={"x": 1}) for each in ("extended", "unscented")
    )
    assert one == other


def switching(*modes, **keys):
    return {"dynamics": {"type": "switching", "modes": list(modes), "dwell": 15}, **keys}


CRUISE, TURN = {"type": "constant_velocity", "q": 0.01}, {"type": "coordinated_turn", "q": 0.01, "q_turn": 1}


def manoeuvres(seed, count=150):
    """10 m/s, straight and turning at 12 degrees a second by turns, and fixes with a sigma of 2 m."""
    rate = np.where(np.arange(count) // 15 % 3 == 2, 12.0, 0.0)
    angle = np.radians(np.cumsum(rate) - rate / 2)
    truth = 10 * np.cumsum(np.column_stack([np.sin(angle), np.cos(angle)]), axis=0)
    return truth, truth + 2 * np.random.default_rng(seed).normal(size=truth.shape), rate


def fixed(model, fixes, **options):
    model = {**model, "sensors": {"position": {"sigma": 2}}}
    return replay(model, Epochs.from_arrays(model, 1.0 + np.arange(len(fixes)), position=fixes), **options)


def rms(out, truth):
    return np.sqrt(((out.state[:, :2] - truth) ** 2).sum(axis=1).mean())


@pytest.mark.parametrize(
    ("form", "update"), [("ud", "extended"), ("kalman", "extended"), ("ud", "unscented")]
)
def test_switching_equals_filterpys_imm(form, update):
    _, fixes, _ = manoeuvres(0, 60)
    accelerating = {"type": "constant_acceleration", "q": 0.5, "noise": "piecewise"}
    initial = {"t": 0, "state": [0, 0, 0, 10, 0, 0], "covariance": [4, 4, 1, 1, 1, 1]}
    model = switching(CRUISE, {**CRUISE, "q": 3}, accelerating, initial=initial, filter=form, update=update)
    model["dynamics"]["axes"] = 2
    out, filters, g = fixed(model, fixes), [KalmanFilter(6, 2) for _ in range(3)], np.array([1 / 6, 1 / 2, 1])
    steps = [[block_diag(each, np.zeros((2, 2))) for each in constant_velocity(1, q, 2)] for q in (0.01, 3)]
    steps.append(
        [np.kron(each, np.eye(2)) for each in ([[1, 1, 0.5], [0, 1, 1], [0, 0, 1]], 0.5 * np.outer(g, g))]
    )
    for each, (F, Q) in zip(filters, steps, strict=True):
        each.x, each.P = np.array(initial["state"], float), np.diag(np.array(initial["covariance"], float))
        each.F, each.Q, each.H, each.R = F, Q, np.eye(2, 6), 4 * np.eye(2)
    imm = IMMEstimator(filters, np.full(3, 1 / 3), expm((0.5 - 1.5 * np.eye(3)) / 15))
    for k, z in enumerate(fixes):
        imm.predict()
        chances = imm.cbar
        imm.update(z)
        close(out.state[k], imm.x)
        close(out.covariance[k], imm.P)
        close(out.modes[k], imm.mu)
        close(out.gain(k), sum(mu * each.K for mu, each in zip(imm.mu, filters, strict=True)))
        close(out.log_likelihood[k], np.log(chances @ imm.likelihood))


def test_switching_starts_itself_and_beats_every_single_mode_on_a_manoeuvring_target():
    truth, fixes, rate = manoeuvres(1, 600)
    filtered, smoothed = (fixed(switching(CRUISE, TURN), fixes, smooth=each) for each in (False, True))
    singles = [fixed({"dynamics": {**CRUISE, "axes": 2, "q": q}}, fixes) for q in (0.3, 1, 3, 10)]
    assert rms(filtered, truth) < 0.9 * min(rms(each, truth) for each in singles)
    assert rms(smoothed, truth) < 0.75 * rms(filtered, truth)
    assert ((filtered.modes[:, 1] > 0.5) == (rate > 0)).mean() > 0.8
    for out in (filtered, smoothed):
        assert 0.5 < (((out.state[:, :2] - truth) / out.sigma[:, :2]) ** 2).mean() < 1.4
    assert [json.loads(text) for text in as_texts(filtered, None)] == filtered.to_dicts()


def test_a_manoeuvre_is_no_outlier_but_a_blunder_is():
    truth, fixes, _ = manoeuvres(2)
    fixes[[20, 40, 100], 0] += 60
    out = fixed(switching(CRUISE, TURN, outliers={"policy": "reject", "alpha": 1e-4}), fixes)
    assert np.flatnonzero(out.observations["status"] == "rejected").tolist() == [40, 80, 200]
    assert rms(out, truth) < 3


@pytest.mark.parametrize(
    "keys",
    [
        {"update": "unscented", "dynamics": TURN},
        switching(CRUISE, TURN),
        switching(CRUISE, TURN, update="unscented"),
    ],
)
def test_they_track_ranges_and_recover_bit_for_bit(keys):
    t, positions = walk(80)
    model = {**ROOM, **keys, "lag": 3, "late": 1, "start": {"turn_rate": 10}}
    epochs = as_epochs(ROOM, t, ranges_to(ROOM, positions, 1), singly=True)
    epochs[50], epochs[52] = epochs[52], epochs[50]
    track = Track(model)
    for epoch, estimate in zip(epochs, Track(model).run(epochs).to_dicts(), strict=True):
        track = Track.restore(model, track.snapshot())
        assert track.step(epoch) == estimate
    assert rms(replay(model, epochs, smooth=True), positions) < 0.12


@pytest.mark.parametrize(
    ("model", "path"),
    [
        (switching(CRUISE, {"type": "linear", "F": [[1]], "Q": [1]}), "dynamics.modes.1"),
        (switching({**CRUISE, "axes": 3}, TURN), "dynamics.modes.1.axes"),
        (switching(TURN, {**CRUISE, "q": [1]}), "dynamics.modes.1.q"),
        (switching(TURN), "dynamics.modes"),
        ({"dynamics": CRUISE, "sigma_points": {"alpha": 1}}, "sigma_points"),
    ],
)
def test_parts_that_do_not_fit_are_refused(model, path):
    with pytest.raises(FilterError) as refusal:
        Model.parse(model)
    assert refusal.value.path == path


@pytest.mark.parametrize("form", [form for form in FORMS if form != "bayes"])
def test_an_observation_with_no_noise_is_a_constraint(form):
    model = {"dynamics": {"type": "constant", "axes": 2}, "initial": {"state": [1, 2], "covariance": [1, 4]}}
    linear = {"z": [10, 3], "H": [[1, 1], [1, 0]], "R": [0, 1]}
    out = replay({**model, "filter": form}, [{"t": t, "linear": linear} for t in range(3)])
    # On the line x + y = 10, x is 1 with weight 1, 8 with weight 1/4, and 3 with weight 1 in each epoch.
    close(out.state[-1], [12 / 4.25, 10 - 12 / 4.25], 1e-8)
    close(out.covariance[-1], np.array([[1, -1], [-1, 1]]) / 4.25, 1e-7)
