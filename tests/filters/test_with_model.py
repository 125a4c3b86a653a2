"""A running track that is given other beacons, zones or noise values."""

import numpy as np
import pytest

from navfilter import FilterError, Track

BEACONS = {"A": [0, 0], "B": [12, 0], "C": [12, 8], "D": [0, 8]}
CHANGED = {"E": [6, -2], "A": [1, -1], "C": [12, 8], "B": [12, 0]}
MODEL = {
    "dynamics": {"type": "constant_velocity", "q": 0.01},
    "beacons": BEACONS,
    "sensors": {"range": {"sigma": 0.05}},
}
OFFSETS = {"sensors": {"range": {"sigma": 0.05, "offset": {"sigma": 0.2, "per_beacon": True}}}}


def ranges(beacons, times):
    rng = np.random.default_rng(3)
    return [
        {
            "t": t,
            "ranges": {
                k: np.hypot(2 + t / 5 - e, 3 - n) + rng.normal(0, 0.05) for k, (e, n) in beacons.items()
            },
        }
        for t in times
    ]


@pytest.mark.parametrize("form", ["ud", "kalman", "srif", "friedland"])
@pytest.mark.parametrize("more", [{}, OFFSETS])
def test_it_goes_on_from_the_marginal_of_the_states_that_remain(form, more):
    old = {**MODEL, **more, "filter": form}
    new = {**old, "beacons": CHANGED, "dynamics": {"type": "constant_velocity", "q": 0.5}}
    track = Track(old)
    last, before = track.run(ranges(BEACONS, range(20))), track.snapshot()
    changed = track.with_model(new)
    assert track.snapshot() == before
    states = changed.model.states
    kept = [i for i, name in enumerate(states) if not name.endswith((".A", ".E"))]
    source = [last.states.index(states[i]) for i in kept]
    x, P = np.zeros(len(states)), 0.04 * np.eye(len(states))
    x[kept], P[np.ix_(kept, kept)] = last.state[-1, source], last.covariance[-1][np.ix_(source, source)]
    now = changed.predict(19)
    np.testing.assert_allclose(now.state[0], x, atol=1e-12)
    np.testing.assert_allclose(now.covariance[0], P, atol=1e-12)
    assert changed.predict(20).covariance[0, 2, 2] == pytest.approx(P[2, 2] + 0.5)
    restored, epochs = Track.restore(new, changed.snapshot()), ranges(CHANGED, range(20, 40))
    out = changed.run(epochs)
    assert out.to_dicts() == restored.run(epochs).to_dicts()
    assert out.seq[0] == 21
    assert (abs(out.state[-1, :2] - [9.8, 3]) < 4 * out.sigma[-1, :2]).all()
    assert changed.summary()["epochs"] == 40


@pytest.mark.parametrize("more", [{}, OFFSETS, {"lag": 3, "late": 5, "compare": ["kalman"]}])
@pytest.mark.parametrize("count", [0, 1, 2, 30])
def test_readings_of_a_beacons_old_place_are_not_used_for_a_fix(more, count):
    def singly(beacons, times):
        names = list(beacons)
        return [ranges({names[k % 4]: beacons[names[k % 4]]}, [t])[0] for k, t in enumerate(times)]

    track = Track({**MODEL, **more})
    track.run(singly(BEACONS, np.arange(count) / 10))
    track = track.with_model({**MODEL, **more, "beacons": CHANGED})
    restored, epochs = Track.restore(track.model, track.snapshot()), singly(CHANGED, np.arange(30, 60) / 10)
    out = track.run(epochs)
    assert out.to_dicts() == [restored.step(epoch) for epoch in epochs]
    assert set(out.observations["status"]) <= {"used", "skipped"}
    assert (abs(out.state[-1, :2] - [3.18, 3]) < 4 * out.sigma[-1, :2]).all()


def test_new_zones_change_no_number_and_membership_goes_by_name():
    hall, room = [[0, 0], [12, 0], [12, 8], [0, 8]], [[0, 0], [9, 0], [9, 8], [0, 8]]
    track, epochs = Track({**MODEL, "lag": 2, "zones": {"hall": hall}}), ranges(BEACONS, range(6))
    track.run(epochs[:5])
    estimate = track.with_model({**MODEL, "lag": 2, "zones": {"room": room, "hall": hall}}).step(epochs[5])
    assert estimate.pop("events") == [{"type": "entered", "zone": "room"}]
    assert estimate == {**track.step(epochs[5]), "zones": ["room", "hall"]}


def test_the_map_keeps_its_origin_when_the_first_beacon_goes():
    model = {**MODEL, "frame": "geodetic", "beacons": {"A": [60, 10], "B": [60.1, 10]}}
    track = Track(model)
    last = track.step(t=0, position={"value": [60.05, 10.1], "sigma": 1})
    now = track.with_model({**model, "beacons": {"B": [60.1, 10]}}).step(t=0)
    assert now["navigation"] == last["navigation"]


def test_a_late_epoch_cannot_go_back_past_the_change():
    track = Track({**MODEL, "late": 10})
    track.run(ranges(BEACONS, range(5)))
    track = track.with_model({**MODEL, "late": 10, "beacons": CHANGED})
    assert track.run(ranges(CHANGED, [6, 5]))[1]["revised"]
    with pytest.raises(FilterError, match="when the model was changed"):
        track.run(ranges(CHANGED, [3]))


@pytest.mark.parametrize(
    ("changes", "path"),
    [
        ({"filter": "kalman"}, "filter"),
        ({"outliers": {"policy": "reject"}}, "outliers.policy"),
        ({"dynamics": {"type": "constant_acceleration", "q": 0.01}}, "dynamics.type"),
        ({"beacons": {"A": [0, 0, 0]}}, "beacons"),
        ({"sensors": {"range": {"sigma": 0.05, "offset": {"sigma": 1}}}}, "sensors"),
    ],
)
def test_any_other_change_is_refused_by_its_key(changes, path):
    with pytest.raises(FilterError) as caught:
        Track(MODEL).with_model({**MODEL, **changes})
    assert caught.value.path == path
