"""Errors that last, and noise that is learned, against simulations whose truth is known."""

import json

import numpy as np
import pytest

from navfilter import Epochs, FilterError, Model, Track, replay, tune

SQUARE = {"beacons": {"A": [0, 0], "B": [30, 0], "C": [30, 20], "D": [0, 20], "E": [15, -3]}}
DT = 0.2


def path(count, rng, q=0.05):
    """White acceleration of density q, with a weak pull towards the middle."""
    x, v, points = np.array([12.0, 9.0]), np.zeros(2), []
    for kick in rng.normal(size=(count, 2)) * np.sqrt(q * DT):
        change = kick - DT * (0.1 * v + 0.02 * (x - [15, 10]))
        x, v = x + DT * (v + change / 2), v + change
        points.append(x)
    return np.array(points)


def markov(shape, tau, rng):
    u, kept = rng.normal(size=shape), np.exp(-DT / tau)
    for k in range(1, len(u)):
        u[k] = kept * u[k - 1] + np.sqrt(1 - kept**2) * u[k]
    return u


def simulated(count, error, seed=0, model=SQUARE):
    """Epochs whose ranges have the error `error(ranges, rng)`, and the true positions."""
    rng = np.random.default_rng(seed)
    truth = path(count, rng)
    ranges = np.linalg.norm(truth[:, None] - np.array(list(model["beacons"].values())), axis=2)
    return Epochs.from_arrays(model, np.arange(count) * DT, ranges=ranges + error(ranges, rng)), truth


def white(sigma):
    return lambda ranges, rng: sigma * rng.normal(size=ranges.shape)


def lasting(ranges, rng):
    return 0.3 * markov(ranges.shape, 4, rng) + 0.1 * rng.normal(size=ranges.shape)


def reflected(ranges, rng):
    return 0.5 * np.exp(markov(ranges.shape, 6, rng)) + 0.1 * rng.normal(size=ranges.shape)


def honesty(out, truth, first=20):
    """The coverage of the 95% ellipse, and the ratio of error to sigma."""
    errors = (out.state[:, :2] - truth)[first:]
    squares = (errors * np.linalg.solve(out.covariance[first:, :2, :2], errors[..., None])[..., 0]).sum(
        axis=1
    )
    return (squares < 5.991).mean(), np.sqrt(np.median(squares) / 1.386)


@pytest.mark.parametrize("sigma", [0.003, 0.1, 2.0])
def test_white_noise_is_found_at_its_true_size_and_nothing_else_is(sigma):
    epochs, truth = simulated(1200, white(sigma))
    out = replay(SQUARE, epochs)
    assert out.fitted["sensors"] == {"range": {"sigma": pytest.approx(sigma, rel=0.05)}}
    assert out.fitted["dynamics"]["q"] == pytest.approx(0.05, rel=0.4 if sigma < 1 else 1)
    assert "auto" not in json.dumps(out.fitted)
    assert np.array_equal(replay(out.fitted, epochs).state, out.state)
    for run in (out, Track(SQUARE).run(epochs)):
        coverage, ratio = honesty(run, truth)
        assert coverage > 0.9
        assert 0.7 < ratio < 1.2


@pytest.mark.parametrize(
    ("error", "key", "true"),
    [(lasting, "lasting", {"sigma": 0.3, "tau": 4}), (reflected, "excess", {"median": 0.5, "tau": 6})],
)
def test_an_error_that_lasts_is_found_with_its_form(error, key, true):
    epochs, truth = simulated(1500, error)
    out = replay(SQUARE, epochs)
    found = out.fitted["sensors"]["range"][key]
    assert {name: found[name] for name in true} == pytest.approx(true, rel=0.5)
    for run in (out, replay(SQUARE, epochs, smooth=True), Track(SQUARE).run(epochs)):
        coverage, ratio = honesty(run, truth)
        assert coverage > 0.9
        assert ratio > 0.5


@pytest.mark.parametrize(("key", "scale", "offset"), [("scale", 0.03, 0), ("offset", 0, 0.6)])
def test_a_calibration_error_is_estimated_where_geometry_shows_it(key, scale, offset):
    epochs, truth = simulated(600, lambda ranges, rng: scale * ranges + offset + white(0.1)(ranges, rng))
    out = replay(SQUARE, epochs)
    assert out.states[4:] == (f"range.{key}",)
    assert out.state[-1, 4] == pytest.approx(scale + offset, rel=0.05)
    assert honesty(Track(SQUARE).run(epochs), truth, 100)[0] > 0.9


def stated(**block):
    dynamics = {"type": "constant_velocity", "q": 0.05}
    return {**SQUARE, "dynamics": dynamics, "sensors": {"range": {"sigma": 0.1, **block}}, "iterations": 1}


@pytest.mark.parametrize("form", ["ud", "joseph", "srif"])
def test_a_lasting_error_is_a_gauss_markov_offset_of_each_beacon_that_is_not_shown(form):
    epochs, _ = simulated(60, lasting)
    same = {"filter": form, "initial": {"state": [12, 9, 0, 0], "covariance": [1] * 4}}
    pooled = stated(lasting={"sigma": 0.3, "tau": 4}) | same
    named = stated(offset={"sigma": 0.3, "tau": 4, "per_beacon": True}) | same
    for smooth in (False, True):
        one, other = (replay(model, epochs, smooth=smooth) for model in (pooled, named))
        assert one.states == ("e", "n", "ve", "vn")
        assert one.state == pytest.approx(other.state[:, :4], abs=1e-8)
        assert one.covariance == pytest.approx(other.covariance[:, :4, :4], abs=1e-9)


def test_hidden_errors_add_the_covariance_that_constant_errors_cause():
    """The filter is linear in small errors, so its response to each constant gives their covariance."""
    start = {"initial": {"state": [12, 9, 0, 0], "covariance": [1] * 4}}
    plain, size = stated() | start, 1e-3

    def run(model, constants):
        return replay(model, simulated(40, lambda ranges, _: np.zeros_like(ranges) + constants)[0])

    base, widened = run(plain, 0), run(stated(hidden={"sigma": size}) | start, 0)
    responses = [run(plain, size * each).state[-1] - base.state[-1] for each in (*np.eye(5), np.ones(5))]
    expected = sum(np.outer(each, each) for each in responses)
    assert widened.state == pytest.approx(base.state, abs=1e-9)
    assert (widened.covariance - base.covariance)[-1, :2, :2] == pytest.approx(expected[:2, :2], abs=1e-8)


def test_a_site_with_hundreds_of_beacons_needs_states_only_for_those_in_earshot():
    rng, count = np.random.default_rng(1), 1500
    places = np.array([[8.0 * (i // 2), 12.0 * (i % 2)] for i in range(300)])
    model = {"beacons": {f"B{i}": place for i, place in enumerate(places.tolist())}}
    t = np.arange(count) * DT
    truth = np.column_stack([10 + 1.5 * t, 6 + 3 * np.sin(t / 5)])
    ranges = np.linalg.norm(truth[:, None] - places, axis=2)
    epochs = Epochs.from_arrays(model, t, ranges=np.where(ranges < 15, ranges + lasting(ranges, rng), np.nan))
    out = replay(model, epochs, smooth=True)
    assert out.fitted["sensors"]["range"]["sources"] < 20
    for run in (out, Track(model).run(epochs)):
        assert honesty(run, truth)[0] > 0.9
        assert np.abs(run.state[20:, :2] - truth[20:]).mean() < 0.25


def test_a_live_track_learns_the_same_bits_through_snapshots_and_any_batches():
    epochs, _ = simulated(400, reflected)
    model = {**SQUARE, "lag": 3}
    whole, track, parts = Track(model).run(epochs), Track(model), []
    for first, stop in zip((0, 1, 2, 9, 130), (1, 2, 9, 130, 400), strict=True):
        parts.append(track.run(epochs[first:stop]))
        track = Track.restore(model, track.snapshot())
    for name in ("state", "covariance"):
        assert np.array_equal(np.concatenate([getattr(part, name) for part in parts]), getattr(whole, name))
    assert np.array_equal(parts[-1].lagged.state, whole.lagged.state[130:])


def test_a_live_track_keeps_what_it_learned_when_a_beacon_is_added():
    epochs, _ = simulated(400, white(0.01))
    track = Track(SQUARE)
    before = track.run(epochs[:399])
    changed = track.with_model({"beacons": {**SQUARE["beacons"], "F": [5, 25]}})
    ranges = dict(zip(SQUARE["beacons"], epochs[399:].value.tolist(), strict=True))
    after = changed.step(t=399 * DT, ranges=ranges)
    assert after["covariance"][0][0] == pytest.approx(before.covariance[-1, 0, 0], rel=0.3)


def test_a_tag_that_rested_for_long_is_followed_when_it_moves():
    rng, t = np.random.default_rng(2), np.arange(2000) * DT
    moving = np.maximum(t - 300, 0)
    truth = np.column_stack([15 + 6 * np.cos(moving / 4), 10 + 6 * np.sin(moving / 4)])
    ranges = np.linalg.norm(truth[:, None] - np.array(list(SQUARE["beacons"].values())), axis=2)
    out = Track(SQUARE).run(Epochs.from_arrays(SQUARE, t, ranges=ranges + white(0.1)(ranges, rng)))
    errors = np.linalg.norm(out.state[:, :2] - truth, axis=1)
    assert errors[1500:].max() < 1.5  # it lags until q has risen
    assert errors[1650:].max() < 0.25
    assert honesty(out, truth, 1650)[0] > 0.9


def test_anchors_nearly_in_one_plane_give_an_honest_height():
    rng = np.random.default_rng(3)
    places = np.array([[0, 0, 3], [30, 0, 3.1], [30, 20, 2.9], [0, 20, 3], [15, 10, 3.2], [15, -3, 3]])
    model = {"beacons": dict(zip("ABCDEF", places.tolist(), strict=True)), "start": {"side": "below"}}
    truth = np.column_stack([path(1000, rng), 1 + 0.3 * np.sin(np.arange(1000) / 50)])
    ranges = np.linalg.norm(truth[:, None] - places, axis=2)
    out = replay(
        model, Epochs.from_arrays(model, np.arange(1000) * DT, ranges=ranges + lasting(ranges, rng) / 3)
    )
    assert honesty(out, truth[:, :2])[0] > 0.9
    assert (np.abs(out.state[20:, 2] - truth[20:, 2]) < 3 * out.sigma[20:, 2]).mean() > 0.95


def test_own_sigmas_are_relative_weights_where_the_sigma_is_auto():
    rng = np.random.default_rng(4)
    truth, sigmas = path(800, rng), rng.choice([0.1, 1.0], 800)
    fixes = truth + 4 * sigmas[:, None] * rng.normal(size=truth.shape)
    epochs = [
        {"t": k * DT, "position": {"value": z, "sigma": s}}
        for k, (z, s) in enumerate(zip(fixes.tolist(), sigmas.tolist(), strict=True))
    ]
    out = replay({}, epochs)
    assert out.fitted["sensors"]["position"]["factor"] == pytest.approx(4, rel=0.08)
    assert 0.8 < honesty(out, truth)[1] < 1.2


def test_fixes_that_a_receiver_has_smoothed_keep_a_receivers_accuracy():
    rng = np.random.default_rng(5)
    fixes = [47, 8] + (path(600, rng) + 2 * markov((600, 2), 100, rng)) / 111_000
    model = {"frame": "geodetic"}
    assert replay(model, Epochs.from_arrays(model, np.arange(600) * DT, position=fixes)).sigma[-1, 0] > 2


@pytest.mark.parametrize("count", [0, 1, 5])
def test_a_run_too_short_to_fit_keeps_cautious_values(count):
    shares, (epochs, _) = [], simulated(5, white(0.01))
    out = replay(SQUARE, epochs[:count], progress=shares.append)
    assert (len(out), shares[-1], Model.parse(out.fitted).learns) == (count, 1.0, False)
    assert (out.sigma[:, 0] > 0.02).all()


@pytest.mark.parametrize(
    "document",
    [
        {},
        {"frame": "ecef"},
        {"sensors": {"distance": {}}},
        {
            "dynamics": {"type": "coordinated_turn", "q": "auto", "q_turn": "auto"},
            "sensors": {"range": {"sigma": 1.0}},
        },
    ],
)
def test_a_model_is_written_as_it_was_given(document):
    model = Model.parse(document)
    assert (model.to_dict(), model.learns) == (document, True)
    assert model != Model.parse(model.model_dump(mode="json", exclude_unset=True))


@pytest.mark.parametrize(
    ("sensors", "path"),
    [
        ({"range": {"lasting": {"sigma": 1, "tau": 1}, "excess": {"median": 1, "tau": 1}}}, "sensors.range"),
        ({"bearing": {"excess": {"median": 1, "tau": 1}}}, "sensors.bearing.excess"),
        ({"range": {"offset": {"sigma": "auto"}}}, "sensors.range.offset.sigma"),
    ],
)
def test_an_error_model_that_makes_no_sense_is_refused_by_name(sensors, path):
    with pytest.raises(FilterError) as caught:
        Model.parse({**SQUARE, "sensors": sensors})
    assert caught.value.path == path


def test_the_summary_tells_correlated_innovations_from_independent_ones():
    cautious = stated(sigma=0.6)
    correlated = replay(cautious, simulated(500, lasting)[0])
    assert correlated.summary["variance_factor"] < 0.5
    assert not correlated.summary["correlation_test"]["passed"]
    assert "correlated" in correlated.warnings[0]
    assert not any("pessimistic" in message for message in correlated.warnings)
    tests = [
        replay(stated(), simulated(200, white(0.1), seed)[0]).summary["correlation_test"]
        for seed in range(20)
    ]
    assert all(test["passed"] for test in tests)


def test_tune_fits_a_factor_on_each_row_of_r():
    rng = np.random.default_rng(6)
    z = np.cumsum(rng.normal(size=400))[:, None] + [0.5, 4] * rng.normal(size=(400, 2))
    model = {
        "dynamics": {"type": "linear", "F": [[1]], "Q": [30]},
        "initial": {"state": [0], "covariance": [100]},
    }
    epochs = Epochs.from_arrays(model, range(400), linear={"z": z, "H": [[1], [1]], "R": [1, 1]})
    tuned = tune(model, epochs)["model"]
    assert tuned["sensors"]["linear"]["factor"] == pytest.approx([0.5, 4], rel=0.25)
    assert tuned["dynamics"]["Q"] == pytest.approx([1], rel=0.3)
    assert replay(tuned, epochs).summary["variance_test"]["passed"]


def test_fixes_stay_honest_when_their_own_sigma_changes():
    """An RTK receiver falls back to single fixes for a while."""
    t, rng = np.arange(120), np.random.default_rng(1)
    truth, sigmas = np.column_stack([t, 0 * t]), np.where((t >= 40) & (t < 80), 7.5, 0.014)
    fixes = truth + np.where(sigmas > 1, 3, 0.014)[:, None] * rng.normal(size=(120, 2))
    epochs = [{"t": k, "position": {"value": fixes[k], "sigma": sigmas[k]}} for k in t.tolist()]
    lasting = {"sigma": 0.001, "tau": 3000}
    position = {"sigma": 0.0003, "sources": 2, "factor": 0.02, "lasting": lasting, "hidden": {"sigma": 0.014}}
    model = {
        "dynamics": {"type": "constant_velocity", "axes": 2, "q": 0.003},
        "sensors": {"position": position},
    }
    out = replay(model, epochs)
    assert (np.abs(out.state[85:, :2] - truth[85:]) < 5 * out.sigma[85:, :2]).all()
