"""An estimate says where its epoch placed beacons."""

import orjson
import pytest

from navfilter import Track
from navfilter.filters.tables.text import as_texts


@pytest.mark.parametrize(
    ("frame", "here", "boat"),
    [
        ("local", [0, 0], [30, 40]),
        ("geodetic", [60, 15], [60.001, 15]),
        (32633, [5e5, 6e6], [500030, 6000040]),
    ],
)
def test_a_placed_beacon_comes_back_as_it_was_written(frame, here, boat):
    model = {"frame": frame, "dynamics": {"type": "constant_velocity", "axes": 2, "q": 1}, "late": 1}
    epochs = [{"t": t, "position": {"value": here, "sigma": 1}} for t in range(200)]
    for epoch in epochs[1::2]:
        epoch["ranges"] = {"boat": {"value": 50, "sigma": 100, "at": boat}}
    out, track = Track(model).run(epochs), Track(model)
    assert [each.get("beacons") for each in out.to_dicts()] == [
        None,
        {"boat": pytest.approx(boat, abs=1e-7)},
    ] * 100
    assert [track.step(epoch) for epoch in epochs] == out.to_dicts()
    assert as_texts(out, None) == [orjson.dumps(each) for each in out.to_dicts()]


def test_satellites_are_left_out():
    model = {"frame": "ecef", "dynamics": {"type": "constant"}}
    assert "beacons" not in Track(model).step(
        t=0, ranges={"G1": {"value": 2e7, "sigma": 1, "at": [2.6e7, 0, 0]}}
    )
