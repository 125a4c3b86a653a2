"""Starting with no prior, and parameters that have none, against generalised least squares."""

import numpy as np
import pytest

from navfilter import Epochs, FilterError, Track, replay
from tests.filters.support import FORMS, batch, close, constant_velocity, linear_batch, random_linear

FREE = [{"name": "known", "sigma": 0.5}, *({"name": name, "sigma": None} for name in "abc")]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(3))
def test_with_no_initial_the_filter_is_least_squares_once_observable(form, seed):
    model, epochs = random_linear(seed, n=4, count=10)
    del model["initial"]
    out = replay({**model, "filter": form}, epochs)
    observed = np.cumsum([len(epoch["linear"]["z"]) if "linear" in epoch else 0 for epoch in epochs])
    assert ((out.status == "starting") == (observed < 4)).all()
    assert out[0]["state"] is None
    for k in np.flatnonzero(observed >= 4):
        states, covariances = linear_batch(model, epochs[: k + 1])
        close(out.state[k], states[-1], 1e-7)
        close(out.covariance[k], covariances[-1], 1e-7)
    assert out.dof.sum() == observed[-1] - 4
    smoothed, (states, covariances) = (
        replay({**model, "filter": form}, epochs, smooth=True),
        linear_batch(model, epochs),
    )
    close(smoothed.state, states, 1e-7)
    close(smoothed.covariance, covariances, 1e-7)
    assert "starting" not in smoothed.status


@pytest.mark.parametrize("form", ["srif", "bayes"])
def test_a_velocity_takes_two_positions(form):
    model = {
        "filter": form,
        "dynamics": {"type": "constant_velocity", "q": 0.3},
        "sensors": {"position": {"sigma": 2}},
    }
    epochs = [
        {"t": -1},
        {"t": 0, "position": 1.0},
        {"t": 0.5},
        {"t": 2, "position": 4.0},
        {"t": 3, "position": 7.0},
    ]
    out = replay(model, epochs)
    assert list(out.status) == ["starting"] * 3 + ["tracking"] * 2
    steps = [constant_velocity(dt, 0.3) for dt in (0, 1, 0.5, 1.5, 1)]
    seen = [(np.eye(1, 2), [e["position"]], [[4.0]]) if "position" in e else None for e in epochs]
    states, covariances = batch(*zip(*steps, strict=True), np.zeros(2), np.diag([np.inf] * 2), seen)
    close(out.state[-1], states[-1])
    close(replay(model, epochs, smooth=True).covariance, covariances)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(3))
def test_non_random_biases_give_least_squares_at_every_epoch(form, seed):
    model, epochs = random_linear(seed, count=10, biases=FREE)
    out = replay({**model, "filter": form}, epochs)
    assert np.isnan(out.state[0, 4:]).all()
    assert np.isfinite(out.state[:, :4]).all()
    assert np.isfinite(out.state[-1]).all()
    for k in range(len(epochs)):
        states, covariances = linear_batch(model, epochs[: k + 1])
        known = np.isfinite(out.state[k])
        close(out.state[k, known], states[-1, known], 1e-7)
        close(out.covariance[k][np.ix_(known, known)], covariances[-1][np.ix_(known, known)], 1e-7)
    smoothed = replay({**model, "filter": form}, epochs, smooth=True)
    close(smoothed.state, states, 1e-7)
    close(smoothed.covariance, covariances, 1e-7)


@pytest.mark.parametrize("form", ["friedland", "srif", "bayes", "ud"])
@pytest.mark.parametrize("smooth", [False, True])
def test_biases_that_the_data_never_separate_stay_null(form, smooth):
    model, epochs = random_linear(1, count=12, biases=FREE)
    for epoch in epochs:
        if "linear" in epoch:
            epoch["linear"]["X"][:, 3] = 2 * epoch["linear"]["X"][:, 2]
    out, (states, covariances) = (
        replay({**model, "filter": form}, epochs, smooth=smooth),
        linear_batch(model, epochs),
    )
    k = 0 if smooth else -1
    assert out[k]["state"][5:] == [None, None]
    close(out.state[k, :5], states[k, :5], 1e-7)
    close(out.covariance[k, :5, :5], covariances[k, :5, :5], 1e-7)


def test_friedland_loses_nothing_in_a_long_nearly_singular_start():
    """Over a short stretch, the terms of a Fourier series are dependent far beyond rounding."""
    t, rng = np.arange(1, 301.0), np.random.default_rng(0)
    X = np.column_stack([f(2 * np.pi * k * t / 300) for k in range(1, 9) for f in (np.cos, np.sin)])
    z = X @ rng.normal(size=16) + rng.normal(size=300)
    model = {
        "filter": "friedland",
        "dynamics": {"type": "constant"},
        "initial": {"state": [0], "covariance": [1]},
        "biases": [{"name": f"b{i}", "sigma": None} for i in range(16)],
    }
    epochs = Epochs.from_arrays(model, t, linear={"z": z, "H": [[1]], "R": [1], "X": X[:, None]})
    design = np.vstack([np.column_stack([np.ones(300), X]), np.eye(1, 17)])
    out, (solution, cost, _, _) = replay(model, epochs), np.linalg.lstsq(design, np.append(z, 0))
    close(out.state[-1], solution, 1e-6)
    assert (np.nansum(out.nis), out.dof.sum()) == (pytest.approx(cost[0], rel=1e-5), 300 - 16)


def test_a_start_with_no_prior_needs_an_invertible_transition():
    with pytest.raises(FilterError, match="invertible F"):
        Track({"dynamics": {"type": "linear", "F": [[0]], "Q": [[1]]}})
