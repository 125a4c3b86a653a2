"""The contract that every form keeps, against the textbook filter and batch least squares."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from navfilter import FilterError, Track, replay
from tests.filters.support import (
    FORMS,
    ROOM,
    SHIP,
    SHIP_EPOCHS,
    as_epochs,
    close,
    linear_batch,
    random_linear,
    ranges_to,
    textbook,
    walk,
)

every_form = pytest.mark.parametrize("form", FORMS)
BIASES = [
    {"name": "drift", "sigma": 0.7, "tau": 3.0},
    {"name": "a", "sigma": 2.0},
    {"name": "b", "sigma": 0.5},
]


@given(
    seed=st.integers(0, 10**6), n=st.integers(1, 6), biases=st.permutations(BIASES), count=st.integers(0, 3)
)
def test_all_forms_equal_the_textbook_filter(seed, n, biases, count):
    model, epochs = random_linear(seed, n, biases=biases[:count], rank=1 + seed % n)
    truth = list(textbook(model, epochs))
    for form in FORMS:
        for estimate, expected in zip(
            replay({**model, "filter": form}, epochs).to_dicts(), truth, strict=True
        ):
            close(estimate["state"], expected["x"], 1e-8)
            close(estimate["covariance"], expected["P"], 1e-8)
            if "K" in expected:
                close(estimate["gain"], expected["K"], 1e-8)


@every_form
def test_the_statistics_are_those_of_the_joint_innovation(form):
    model, epochs = random_linear(3, count=12, biases=BIASES)
    for estimate, truth in zip(
        replay({**model, "filter": form}, epochs).to_dicts(), textbook(model, epochs), strict=True
    ):
        if "K" not in truth:
            assert (estimate["status"], estimate["nis"], estimate["dof"]) == ("coasting", None, 0)
            continue
        inverse, v = np.linalg.inv(truth["S"]), truth["v"]
        column = {
            key: [each[key] for each in estimate["observations"]] for key in estimate["observations"][0]
        }
        close(column["innovation"], v)
        close(column["sigma"], np.sqrt(np.diag(truth["S"])))
        close(column["residual"], truth["residual"])
        close(column["w"], inverse @ v / np.sqrt(np.diag(inverse)))
        # Baarda's lambda_0 for 0.1% and 80%.
        close(column["mdb"], np.sqrt(17.074647 / np.diag(inverse)), 1e-7)
        close(estimate["correction"], truth["K"] @ v)
        assert (estimate["nis"], estimate["dof"]) == (pytest.approx(v @ inverse @ v), len(v))


@every_form
@pytest.mark.parametrize(("n", "rank"), [(3, 3), (4, 1), (11, 6), (26, 5)])
def test_the_smoother_equals_batch_least_squares(form, n, rank):
    if n > 20 and form != "ud":
        pytest.skip("one form is enough to cover the vectorised build")
    model, epochs = random_linear(n, n, count=10, biases=BIASES if n % 2 else (), rank=rank)
    out = replay({**model, "filter": form}, epochs, smooth=True)
    states, covariances = linear_batch(model, epochs)
    close(out.state, states, 1e-8)
    close(out.covariance, covariances, 1e-8)


@every_form
def test_a_restored_track_continues_bit_for_bit(form):
    """From every point of a run that starts itself, loses the track, and has late epochs and a lag."""
    model = {
        **ROOM,
        "filter": form,
        "late": 0.35,
        "lag": 3,
        "sensors": {"range": {"sigma": 0.1, "offset": {"sigma": 0.1}}},
    }
    t, positions = walk(50)
    positions[25:] -= [15, 6]
    epochs = as_epochs(model, t, ranges_to(model, positions, seed=1), singly=True)
    epochs[12], epochs[14], epochs[40], epochs[41] = epochs[14], epochs[12], epochs[41], epochs[40]
    whole = Track(model)
    unbroken, track = whole.run(epochs).to_dicts(), Track(model)
    for epoch, expected in zip(epochs, unbroken, strict=True):
        track = Track.restore(model, track.snapshot())
        assert track.step(epoch) == expected
    assert track.summary() == whole.summary() == pickle.loads(pickle.dumps(track)).summary()
    assert track.summary()["restarts"] == 1


@every_form
def test_a_refused_batch_changes_nothing(form):
    track = Track({**SHIP, "filter": form})
    track.run(SHIP_EPOCHS[:3])
    before = track.snapshot()
    with pytest.raises(FilterError) as refusal:
        track.run([SHIP_EPOCHS[3], SHIP_EPOCHS[1]])
    assert (refusal.value.code, refusal.value.index) == ("out_of_order", 1)
    assert track.snapshot() == before


@every_form
def test_consider_parameters_follow_schmidts_filter(form):
    biases = [{**BIASES[0], "consider": True}, BIASES[1], {**BIASES[2], "consider": True}]
    model, epochs = random_linear(5, count=12, biases=biases)
    out = replay({**model, "filter": form}, epochs)
    for k, truth in enumerate(textbook(model, epochs, considered=[3, 5])):
        close(out.state[k], truth["x"])
        close(out.covariance[k], truth["P"])
        if "K" in truth:
            close(out.gain(k), truth["K"])
    assert not out.state[:, [3, 5]].any()


def test_smoothing_leaves_consider_parameters_at_their_prior():
    model, epochs = random_linear(5, count=12, biases=[{**BIASES[1], "consider": True}])
    out, (states, covariances) = replay(model, epochs, smooth=True), linear_batch(model, epochs)
    close(out.state[:, :3], states[:, :3])
    close(out.covariance[:, :3], covariances[:, :3])
    assert not out.state[:, 3].any()
    assert (out.sigma[:, 3] == 2).all()


def test_compare_runs_further_forms_beside_the_first():
    first = Track({**SHIP, "compare": ["kalman", "srif"]}).step(SHIP_EPOCHS[0])
    for form in ("kalman", "srif"):
        alone = Track({**SHIP, "filter": form}).step(SHIP_EPOCHS[0])
        assert first["compare"][form] == {key: alone[key] for key in ("state", "covariance", "gain")}


@pytest.mark.parametrize("form", ["srif", "bayes"])
def test_information_forms_refuse_what_they_cannot_carry(form):
    linear = {"type": "linear", "F": [[1, 0], [0, 1]], "Q": [1, 1]}
    model = {"filter": form, "dynamics": linear, "initial": {"t": 0, "state": [0, 0], "covariance": [1, 1]}}
    with pytest.raises(FilterError, match="singular"):
        Track({**model, "dynamics": {**linear, "F": [[1, 1], [1, 1]]}})
    with pytest.raises(FilterError, match="perfect prior"):
        Track({**model, "initial": {"state": [0, 0], "covariance": [1, 0]}})
    with pytest.raises(FilterError, match="singular"):
        Track(model).step(t=1, F=[[1, 0], [0, 0]])


@pytest.mark.parametrize("form", [form for form in FORMS if form not in ("srif", "bayes")])
def test_covariance_forms_carry_a_perfect_prior_and_a_singular_transition(form):
    model, epochs = random_linear(2, rank=1)
    model["dynamics"]["F"][0] = 0
    model["initial"]["covariance"] = np.diag([1.0, 0.0, 0.0])
    out = replay({**model, "filter": form}, epochs)
    close(out.covariance, [each["P"] for each in textbook(model, epochs)])


@every_form
def test_a_coloured_bias_forgets_everything_over_a_long_step(form):
    model = {
        "filter": form,
        "dynamics": {"type": "constant", "q": 0.0},
        "sensors": {"distance": {"sigma": 0.1, "offset": {"sigma": 2.0, "tau": 1.0}}},
        "initial": {"state": [5.0], "covariance": [1.0]},
    }
    out = replay(model, [{"t": 0, "distance": 7.0}, {"t": 1e5}], smooth=True)
    close(out.covariance[1], np.diag([1 - 1 / 5.01, 4.0]))
    close(out.state, [[5 + 2 / 5.01, 8 / 5.01], [5 + 2 / 5.01, 0]])
