"""Zones: membership, its events, and the test that keeps it steady on an edge."""

import numpy as np
import orjson
import pytest
from pyproj import Geod, Transformer

from navfilter import Epochs, FilterError, Model, Track, replay
from navfilter.filters.tables.text import as_texts

DOCK, YARD = [[0, 0], [4, 0], [4, 3], [0, 3]], [[4, 0], [9, 0], [9, 3], [6, 1.9], [4, 3]]
MODEL = {
    "dynamics": {"type": "constant_velocity", "axes": 2, "q": 0.01},
    "sensors": {"position": {"sigma": 0.05}},
    "zones": {"dock": DOCK, "yard": YARD},
}
PASSAGE = [("entered", "dock"), ("left", "dock"), ("entered", "yard"), ("left", "yard")]


def walk(place=list):
    t = np.arange(280) / 10
    points = np.column_stack([t / 2 - 2, 0 * t + 1]) + np.random.default_rng(1).normal(0, 0.05, (len(t), 2))
    return [
        {"t": when, "position": place(point)} for when, point in zip(t.tolist(), points.tolist(), strict=True)
    ]


def crossings(estimates):
    return [(e["type"], e["zone"]) for each in estimates for e in each.get("events", ()) if "zone" in e]


def placer(frame):
    """From metres east and north of a place to the frame's coordinates. The geodetic place is on the date line."""
    lon0 = 179.99997 if frame == "geodetic" else 17.5

    def place(point):
        lon, lat, _ = Geod(ellps="WGS84").fwd(lon0, 60, np.degrees(np.arctan2(*point)), np.hypot(*point))
        if frame == "geodetic":
            return [lat, lon]
        code = "EPSG:4978" if frame == "ecef" else frame
        return list(to[code].transform(lon, lat, 0))[: 3 if frame == "ecef" else 2]

    to = {
        code: Transformer.from_crs("EPSG:4979", code, always_xy=True) for code in ("EPSG:4978", "EPSG:32633")
    }
    return list if frame == "local" else place


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("frame", ["local", "geodetic", "EPSG:32633", "ecef"])
def test_a_walk_through_two_zones(frame, smooth):
    place = placer(frame)
    zones = {name: [place(corner) for corner in corners] for name, corners in MODEL["zones"].items()}
    dynamics = {**MODEL["dynamics"], "axes": 3 if frame == "ecef" else 2}
    out = replay({**MODEL, "frame": frame, "zones": zones, "dynamics": dynamics}, walk(place), smooth=smooth)
    assert crossings(out.to_dicts()) == PASSAGE
    east = out.t / 2 - 2
    for name, (low, high) in {"dock": (0, 4), "yard": (4, 9)}.items():
        clear = np.minimum(abs(east - low), abs(east - high)) > 0.21
        assert (out.zones[name] == ((east > low) & (east < high)))[clear].all()
    assert [out[k]["zones"] for k in (0, 80, 160)] == [[], ["dock"], ["yard"]]


def test_steps_snapshots_and_text_agree_with_a_batch():
    whole, track, stepped = Track(MODEL).run(walk()), Track(MODEL), []
    for epoch in walk():
        stepped.append(track.step(epoch))
        track = Track.restore(MODEL, track.snapshot())
    assert stepped == whole.to_dicts()
    for fields in (None, ["zones"], ["state"], ["events"]):
        assert as_texts(whole, fields) == [orjson.dumps(each) for each in whole.to_dicts(fields)]
    assert whole.to_dicts(["zones"])[80].keys() == {"type", "seq", "t", "status", "zones"}
    assert "zones" not in Track({**MODEL, "zones": {}}).step(walk()[0])


def test_zones_hold_when_a_restart_far_away_gives_the_map_a_new_origin():
    places = {"here": np.array([60.0, 10.0]), "there": np.array([-35.0, 150.0])}
    zones = {name: at + 0.01 * np.array([[-1, -1], [-1, 1], [1, 0]]) for name, at in places.items()}
    model = {**MODEL, "frame": "geodetic", "zones": zones, "outliers": {"policy": "reject"}}
    epochs = [{"t": t, "position": places["here" if t < 20 else "there"].tolist()} for t in range(60)]
    track, whole = Track(model), Track(model).run(epochs).to_dicts()
    assert crossings(whole) == [("entered", "here"), ("left", "here"), ("entered", "there")]
    assert whole == [track.step(epoch) for epoch in epochs]
    assert track.summary()["origin"] == pytest.approx(places["there"])


def test_late_epochs_announce_each_crossing_once():
    epochs = walk()
    epochs[2::2], epochs[3::2] = epochs[3::2], epochs[2::2]
    estimates, inside = Track({**MODEL, "late": 1, "compare": ["kalman"]}).run(epochs).to_dicts(), set()
    assert crossings(estimates) == PASSAGE
    for each in estimates:
        inside ^= {zone for _, zone in crossings([each])}
        assert inside == set(each["zones"])


def test_a_target_that_rests_on_an_edge_does_not_flicker():
    rng, t, changes, sides = np.random.default_rng(2), np.arange(20_000) / 10, 0, 0
    model = {**MODEL, "dynamics": {"type": "constant_velocity", "axes": 2, "q": 100}}
    for _ in range(20):
        out = replay(model, Epochs.from_arrays(model, t, position=rng.normal([2, 0], 0.05, (len(t), 2))))
        changes += np.count_nonzero(np.diff(out.zones["dock"]))
        sides += np.count_nonzero(np.diff(out.state[:, 1] > 0))
    assert sides > 100_000
    assert changes <= 2


@pytest.mark.parametrize(("variances", "zones"), [([0.09, 1e-4], ["dock"]), ([1e-4, 0.09], [])])
def test_only_the_uncertainty_across_an_edge_counts(variances, zones):
    initial = {"t": 0, "state": [2, 0.1, 0, 0], "covariance": [*variances, 1, 1]}
    assert Track({**MODEL, "initial": initial}).step(t=0)["zones"] == zones


@pytest.mark.parametrize(
    ("changes", "path", "words"),
    [
        ({"zones": {"a": DOCK[:2]}}, "zones.a", "3"),
        ({"zones": {"a": [[0, 0], [1, 1], [2, 2]]}}, "zones.a", "no area"),
        ({"zones": {"a": [*DOCK, [1, 1, 1]]}}, "zones.a.4", "2 coordinates"),
        ({"zones": {"a": [*DOCK, [95, 1]]}, "frame": "geodetic"}, "zones.a.4", "latitude"),
        ({"zones": {"a": [[0, 0], [0, 90], [60, 0]]}, "frame": "geodetic"}, "zones.a", "km"),
        ({"zones": {"a": DOCK * 2000, "b": DOCK * 2000}}, "zones", "limit"),
        ({"dynamics": {"type": "constant", "axes": 1}}, "zones", "axes"),
    ],
)
def test_a_bad_zone_is_named(changes, path, words):
    with pytest.raises(FilterError, match=words) as caught:
        Model.parse({**MODEL, **changes})
    assert caught.value.path == path
