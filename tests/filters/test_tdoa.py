"""TDOA, as arrivals and as differences, against the textbook filter and least squares."""

import itertools

import numpy as np
import pytest
from scipy.optimize import least_squares

from navfilter import Epochs, FilterError, Track, replay
from tests.filters.support import FORMS, close, constant_velocity, ranges_to, walk

BEACONS = {"A": [0, 0], "B": [30, 2], "C": [27, 25], "D": [-3, 21], "E": [14, -6], "F": [12, 30]}
POINTS, SIGMA = np.array(list(BEACONS.values()), float), 0.1
SITE = {
    "dynamics": {"type": "constant_velocity", "q": 0.05},
    "beacons": BEACONS,
    "sensors": {"arrival": {"sigma": SIGMA}, "difference": {"sigma": SIGMA * 2**0.5}},
}
INITIAL = {"t": -0.1, "state": [21.1, 11.9, 0, 1], "covariance": [0.1, 0.1, 1, 1]}
STAR, CHAIN = [(i, 0) for i in range(1, 6)], [(i, i + 1) for i in range(5)]


def blinks(count, seed=0):
    t, positions = walk(count)
    rng = np.random.default_rng(seed)
    noise = SIGMA * rng.normal(size=(count, 6)) + rng.uniform(-1e6, 1e6, size=(count, 1))
    return t, positions, ranges_to(SITE, positions) + noise


def sent(t, arrivals, pairs=None):
    names, epochs = list(BEACONS), []
    for time, row in zip(t.tolist(), arrivals.tolist(), strict=True):
        differences = {}
        for a, b in pairs or ():
            differences.setdefault(names[a], {})[names[b]] = row[a] - row[b]
        own = {"differences": differences} if pairs else {"arrivals": dict(zip(names, row, strict=True))}
        epochs.append({"t": time, **own})
    return epochs


def rms(states, positions):
    return np.sqrt(((states[:, :2] - positions) ** 2).sum(axis=1).mean())


@pytest.mark.parametrize(
    ("form", "pairs"), [*itertools.product(FORMS, [None]), ("ud", STAR), ("srif", CHAIN)]
)
def test_it_equals_the_textbook_filter_on_correlated_differences(form, pairs):
    t, _, arrivals = blinks(30)
    out = replay({**SITE, "initial": INITIAL, "filter": form, "iterations": 1}, sent(t, arrivals, pairs))
    (F, Q), D = constant_velocity(0.1, 0.05, 2), np.eye(6)[1:] - np.eye(6)[0]
    x, P = np.array(INITIAL["state"]), np.diag(INITIAL["covariance"])
    for k, row in enumerate(arrivals):
        x, P = F @ x, F @ P @ F.T + Q
        lengths = np.linalg.norm(x[:2] - POINTS, axis=1)
        H, v = D @ np.hstack([(x[:2] - POINTS) / lengths[:, None], np.zeros((6, 2))]), D @ (row - lengths)
        S = H @ P @ H.T + SIGMA**2 * D @ D.T
        K = P @ H.T @ np.linalg.inv(S)
        x, P = x + K @ v, P - K @ H @ P
        close(out.state[k, :4], x, 1e-7)
        close(out.covariance[k, :4, :4], P, 1e-5)
        assert (out.nis[k], out.dof[k]) == (pytest.approx(v @ np.linalg.solve(S, v), abs=1e-3), 5)


@pytest.mark.parametrize(
    "pairs", [None, [pair[::-1] for pair in STAR], list(itertools.combinations(range(6), 2))]
)
def test_it_starts_itself_smooths_and_beats_least_squares(pairs):
    t, positions, arrivals = blinks(300)

    def misfits(p, row):
        left = row - row[0] - np.linalg.norm(p - POINTS, axis=1)
        return left - left.mean()

    alone = np.array([least_squares(misfits, [13, 12], args=(row,)).x for row in arrivals[::3]])
    filtered, smoothed = (replay(SITE, sent(t, arrivals, pairs), smooth=each) for each in (False, True))
    assert set(filtered.status[2:]) == {"tracking"}
    filtered, smoothed, positions, alone = filtered[3:], smoothed[3:], positions[3:], alone[1:]
    assert (
        2 * rms(smoothed.state, positions) < 1.5 * rms(filtered.state, positions) < rms(alone, positions[::3])
    )
    assert 0.5 < (((filtered.state[:, :2] - positions) / filtered.sigma[:, :2]) ** 2).mean() < 1.3


@pytest.mark.parametrize(("pairs", "beacon"), [(None, 0), (None, 3), (STAR, 3), (STAR, 0)])
def test_a_blunder_is_rejected(pairs, beacon):
    t, positions, arrivals = blinks(200, 1)
    arrivals[10::20, beacon] += 4
    out = replay({**SITE, "outliers": {"policy": "reject", "alpha": 1e-5}}, sent(t, arrivals, pairs))
    rejected = out.observations["status"] == "rejected"
    assert set(out.observations["epoch"][rejected]) == set(range(10, 200, 20))
    assert all("ABCDEF"[beacon] in id for id in out.observations["id"][rejected])
    assert rms(out.state, positions) < 0.06


@pytest.mark.parametrize(("pairs", "name", "sigma"), [(None, "arrival", SIGMA), (STAR, "difference", 0.1414)])
def test_the_noise_is_learned_in_seconds(pairs, name, sigma):
    t, positions, arrivals = blinks(500, 2)
    model = {"beacons": BEACONS, "sensors": {name: {"speed": 1500}}}
    out = replay(model, epochs := sent(t, arrivals / 1500, pairs))
    assert 1500 * out.fitted["sensors"][name]["sigma"] == pytest.approx(sigma, rel=0.08)
    assert rms(out.state, positions) < 0.06
    assert rms(Track(model).run(epochs).state[50:], positions[50:]) < 0.08


@pytest.mark.parametrize("pairs", [None, CHAIN])
def test_arrays_steps_and_snapshots_agree_bit_for_bit(pairs):
    t, _, arrivals = blinks(20)
    t[8] = t[7]  # two blinks with one time stamp have two offsets
    epochs, columns = sent(t, arrivals, pairs), {"arrivals": arrivals}
    arrivals[5, 2] = np.nan
    if pairs:
        columns = {
            "differences": {"ABCDEF"[a]: {"ABCDEF"[b]: arrivals[:, a] - arrivals[:, b]} for a, b in pairs}
        }
        epochs[5]["differences"].update(B={"C": None}, C=None)
    else:
        epochs[5]["arrivals"]["C"] = None
    expected, track = replay(SITE, Epochs.from_arrays(SITE, t, **columns)), Track(SITE)
    assert expected.nis[8] < 25
    for epoch, estimate in zip(epochs, expected.to_dicts(), strict=True):
        track = Track.restore(SITE, track.snapshot())
        assert track.step(epoch) == estimate


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"A": 1.2}, "an object of objects"),
        ({"A": {"Z": 1}}, "unknown beacon 'Z'"),
        ({"A": {"A": 0}}, "two beacons"),
    ],
)
def test_a_wrong_difference_is_refused(given, words):
    with pytest.raises(FilterError, match=words):
        Track(SITE).step(t=0, differences=given)
