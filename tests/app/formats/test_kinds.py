"""Tables read whatever kinds `kinds_of` lists, of every shape."""

import pytest

from navfilter.app.formats import kinds
from navfilter.app.formats.kinds import Component, Kind
from tests.app.formats.reading import EDM, SHIP, reader

SIGHTING = [("bearing", "angle"), ("tilt", "angle"), ("distance", "length")]
TOYS = [
    Kind("sight", "sights", tuple(Component(n, (n,), unit) for n, unit in SIGHTING), True, "named", True),
    Kind("delay", "delays", (Component("", ("delay",), "time"),), True, to_beacon=True),
    Kind("tiller", "tiller", (Component("", ("tiller",), "angle"),), True),
    Kind(
        "air",
        "air",
        (Component("warmth", ("warmth",), "temperature"), Component("p", ("air_p",), "pressure")),
        True,
        "named",
    ),
]
STATION = {**SHIP, "beacons": {"S": [0, 0]}}
SIGHT = {"bearing": 45, "tilt": 81, "distance": 800}


@pytest.mark.parametrize(
    ("model", "text", "epoch"),
    [
        (SHIP, "t,beacon,delay (ms)\n1,A,2\n1,B,4", {"delays": {"A": 0.002, "B": 0.004}}),
        (SHIP, "t,delay_A,B\n1,2,4", {"delays": {"A": 2}, "ranges": {"B": 4}}),
        (SHIP, "t,A,tiller (gon)\n1,2,100", {"ranges": {"A": 2}, "tiller": 90}),
        (EDM, "t,distance,warmth (°C),air_p (kPa)\n1,2,3,4", {"distance": 2, "air": {"warmth": 3, "p": 40}}),
        (SHIP, "t,station,bearing,tilt (gon),distance\n1,A,45,90,800", {"sights": {"A": SIGHT}}),
        (STATION, "t,bearing,tilt,distance\n1,45,81,800", {"sights": {"S": SIGHT}}),
    ],
)
def test_a_new_kind_is_read_by_its_columns(monkeypatch, model, text, epoch):
    listed = kinds.kinds_of
    for module in ("batches", "tabular", "tabular.roles", "plausibility.codes", "plausibility.scales"):
        monkeypatch.setattr(
            f"navfilter.app.formats.{module}.kinds_of", lambda m: listed(m) | {k.name: k for k in TOYS}
        )
    opened = reader(text, model)
    assert opened.lone_target().to_dicts(opened.model) == [{"t": 1, **epoch}]
