"""A monitoring job from its files: several prisms, the weather, reference prisms and GSI."""

import json
from pathlib import Path

import numpy as np
import pytest

EDM = {"dynamics": {"type": "constant"}, "sensors": {"distance": {"sigma": 0.0004}}}


@pytest.fixture
def replayed(cli):
    """The JSON answer of a replay among the example's files, or the message of a refusal."""
    cli("example slope")
    Path("edm.json").write_text(json.dumps(EDM))

    def replayed(arguments, status=0):
        printed = cli(f"replay {arguments} --format json", status)
        return printed.err if status else json.loads(printed.out)

    return replayed


def moved(answer):
    return [event for e in answer["estimates"] for event in e.get("events", ()) if event["type"] == "moved"]


def displacement(answer):
    return 1000 * np.subtract(answer["estimates"][-1]["state"], answer["estimates"][0]["state"])


def test_references_leave_only_the_real_movements(replayed):
    targets = replayed("slope.json slope.csv --reference REF1,REF2 --smooth")["targets"]
    assert [name for name, answer in targets.items() if moved(answer)] == ["P1", "P2"]
    assert [event["since"] for event in moved(targets["P1"])] == [1777593600 + 6 * 86400 + 80]
    assert displacement(targets["P1"]) == pytest.approx([-2, -7, -3], abs=0.9)
    assert displacement(targets["P2"]) == pytest.approx([-2.8, -6.3, -1.4], abs=2)


def test_the_weather_in_a_table_of_sightings_is_corrected_for(replayed):
    estimates = replayed("slope.json slope.csv --only P3")["estimates"]
    ranges = np.linalg.norm([estimate["state"] for estimate in estimates], axis=1)
    assert ranges == pytest.approx(np.linalg.norm([450, 660, 80]), abs=0.0015)


def test_one_reference_takes_the_scale_out_of_distances_read_at_other_times(replayed):
    def scale(t):
        return 1 + 1e-5 * np.sin(t / 50)

    rows = [f"{t},REF,{1200 * scale(t)}\n{t + 0.5},P,{800 * scale(t + 0.5)}\n" for t in range(200)]
    Path("t.csv").write_text("t,point,distance\n" + "".join(rows[:-1]) + rows[-1].split()[0])
    answer = replayed("edm.json t.csv --reference REF")
    assert [estimate["state"][0] for estimate in answer["estimates"]] == pytest.approx([800] * 199, abs=1e-6)
    assert "did you mean 'REF'" in replayed("edm.json t.csv --reference REFF", 1)


def test_gsi_in_two_faces_tracks_a_prism(replayed):
    faces = [("05000000", "10000000"), ("25000000", "30000000")] * 3
    lines = [
        f"11{k:04}+000000P1 21.322+{hz} 22.322+{v} 31..00+00100034 \n" for k, (hz, v) in enumerate(faces)
    ]
    Path("t.gsi").write_text("".join(lines))
    state = replayed("slope.json t.gsi --rate 1")["estimates"][-1]["state"]
    assert state == pytest.approx([99.9996 * 0.5**0.5, 99.9996 * 0.5**0.5, 0], abs=1e-6)
