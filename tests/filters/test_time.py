"""The order of epochs: late ones, clock jumps, predictions, and smoothing over uneven steps and a lag."""

import datetime as dt

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from navfilter import Epochs, FilterError, Track, replay
from navfilter.filters.state import history
from tests.filters.support import (
    FORMS,
    ROOM,
    SHIP,
    SHIP_EPOCHS,
    as_epochs,
    batch,
    close,
    constant_velocity,
    ranges_to,
    walk,
)

LINE = {"dynamics": {"type": "constant_velocity", "q": 0.2}, "sensors": {"position": {"sigma": 0.5}}}


def test_a_late_epoch_is_merged_or_refused():
    epochs = [{"t": t, "position": [t * t]} for t in (1, 3, 2)]
    revised = Track({**LINE, "late": 1}).run(epochs)[2]
    in_order = replay(LINE, epochs)[2]
    assert (revised["revised"], revised["t"], revised["seq"]) == (True, 3, 3)
    assert (revised["state"], revised["covariance"]) == (in_order["state"], in_order["covariance"])
    for late in (0, 0.9):
        track = Track({**LINE, "late": late})
        track.run(epochs[:2])
        with pytest.raises(FilterError, match="late") as refusal:
            track.step(epochs[2])
        assert (refusal.value.code, track.summary()["epochs"]) == ("out_of_order", 2)


@given(seed=st.integers(0, 1000), cuts=st.lists(st.integers(0, 150), max_size=4))
def test_any_arrival_order_within_late_ends_as_the_sorted_run(seed, cuts):
    model, rng = {**LINE, "late": 6, "compare": ["kalman"]}, np.random.default_rng(seed)
    t = np.sort(rng.integers(0, 200, 150) / 2)
    arrival = np.argsort(t + 6 * rng.random(150) * (rng.random(150) < 0.1))
    epochs = [{"t": t[k], "position": [np.sin(k)]} for k in arrival]
    track, answers = Track(model), []
    for part in np.split(np.arange(150), sorted(cuts)):
        answers += track.run([epochs[k] for k in part]).to_dicts()
        track = Track.restore(model, track.snapshot())
    assert answers == Track(model).run(epochs).to_dicts()
    assert answers[-1]["state"] == replay(model, epochs)[-1]["state"]


def test_a_rewind_and_its_memory_are_bounded(monkeypatch):
    monkeypatch.setattr(history, "MAX_REWIND", 100)
    track, sizes = Track({**LINE, "late": 1e6}), []
    for start in range(0, 1000, 20):
        track.run(Epochs.from_arrays(track.model, np.arange(start, start + 20), position=np.zeros(20)))
        sizes.append(len(track.snapshot()))
    assert max(sizes[25:]) < 1.05 * max(sizes[:25])
    with pytest.raises(FilterError, match="limit of a rewind"):
        track.step(t=898.5)
    assert track.step(t=899.5)["revised"]


def test_a_clock_jump_is_refused_and_the_next_epoch_accepted():
    track = Track(SHIP)
    with pytest.raises(FilterError, match="max_step"):
        track.step(t=1.7e9)
    assert track.step(SHIP_EPOCHS[0]) == Track(SHIP).step(SHIP_EPOCHS[0])


def test_times_may_be_iso_text_or_datetimes():
    spellings = [
        "2024-05-01T12:00:00Z",
        "2024-05-01 14:00:01+02:00",
        "2024-05-01T12:00:02.5",
        dt.datetime(2024, 5, 1, 12, 0, 3),
    ]
    assert list(replay(LINE, [{"t": t} for t in spellings]).t - 1714564800) == [0, 1, 2.5, 3]
    assert (
        Epochs.from_arrays(LINE, np.array(["2024-05-01T12:00:00.5"], "datetime64[ms]")).t[0] == 1714564800.5
    )


def test_epochs_without_seq_are_numbered_on():
    assert list(Track(LINE).run([{"t": 0}, {"t": 1, "seq": 7}, {"t": 2}]).seq) == [1, 7, 8]


def test_a_prediction_changes_nothing():
    track = Track(SHIP)
    track.run(SHIP_EPOCHS[:2])
    assert track.predict(500)[0]["state"] == track.copy().step(t=500)["state"]
    assert track.step(SHIP_EPOCHS[2]) == replay(SHIP, SHIP_EPOCHS)[2]


def test_a_fault_in_an_unsorted_replay_is_reported_at_its_place_in_the_input():
    with pytest.raises(FilterError) as refusal:
        replay(SHIP, [{"t": 5}, {"t": 2e9}, {"t": 1}])
    assert refusal.value.index == 1


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("q", [0.0, 0.2])
def test_the_smoother_equals_the_batch_solution_over_uneven_steps(form, q):
    steps, P0 = [0, 1, 0.1, 5, 0, 0.2, 3], np.diag([9.0, 4.0])
    t = np.cumsum(steps)
    z = 2 + 1.5 * t + np.random.default_rng(0).normal(size=7) / 2
    dynamics = {"type": "constant_velocity", "q": q}
    model = {**LINE, "filter": form, "dynamics": dynamics, "initial": {"state": [0, 0], "covariance": P0}}
    out = replay(model, Epochs.from_arrays(model, t, position=z), smooth=True)
    seen = [(np.eye(1, 2), [value], [[0.25]]) for value in z]
    states, covariances = batch(
        *zip(*(constant_velocity(dt, q) for dt in steps), strict=True), np.zeros(2), P0, seen
    )
    close(out.state, states)
    close(out.covariance, covariances)
    close(out.navigation["distance_run"][-1], np.abs(np.diff(states[:, 0])).sum())


def test_the_smoother_keeps_an_exactly_known_state_far_from_the_origin():
    dynamics = {"type": "constant_velocity", "axes": 2, "q": 0}
    model = {
        **LINE,
        "dynamics": dynamics,
        "initial": {"t": 0, "state": [1e7, 0, 0, 1], "covariance": [0, 0, 1, 0]},
    }
    t = np.arange(1, 30) * 0.37
    out = replay(
        model, Epochs.from_arrays(model, t, position=np.column_stack([1e7 + 2 * t, t + 0.3])), smooth=True
    )
    speed = 2 * (t @ t) / (t @ t + 0.25)
    assert np.abs(out.state - np.column_stack([1e7 + speed * t, t, speed + 0 * t, 1 + 0 * t])).max() < 1e-7


@pytest.mark.parametrize("form", ["ud", "srif"])
def test_a_fixed_lag_is_the_smoother_over_the_epochs_so_far(form):
    model, (t, positions) = {**ROOM, "filter": form, "lag": 4}, walk(12)
    epochs = as_epochs(model, t, ranges_to(model, positions, seed=0), singly=True)
    for k, estimate in enumerate(Track(model).run(epochs).to_dicts()):
        if k < 4:
            assert "lagged" not in estimate
        else:
            smoothed = replay(model, epochs[: k + 1], smooth=True)[k - 4]
            assert (estimate["lagged"]["seq"], estimate["lagged"]["t"]) == (k - 3, t[k - 4])
            close(estimate["lagged"]["state"], smoothed["state"])
            close(estimate["lagged"]["covariance"], smoothed["covariance"])
