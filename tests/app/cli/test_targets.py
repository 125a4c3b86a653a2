"""Several targets, several files and no model, in the commands and the routes."""

import csv
import io
import json
from pathlib import Path

import gpxpy
import numpy as np
import polars as pl
import pytest

from navfilter.app.examples import EXAMPLES
from tests.app.formats import room
from tests.app.formats.reading import GNSS, nmea

WALKS = {"T1": room.walk()[1], "=T;2": room.walk(30, 1, (6, 5), (0, 0))[1]}


def long_table(column="tag", names=tuple(WALKS)):
    rows = (
        f'{k / 10},"{name}",{anchor},{WALKS[name][k, a]}\n'
        for k in range(30)
        for a, anchor in enumerate("ABCD")
        for name in names
    )
    return f"t,{column},anchor,range\n{''.join(rows)}"


@pytest.fixture
def run(cli):
    Path("room.json").write_text(json.dumps(room.model()))
    Path("anchors.csv").write_text("name,x,y,z\nA,0,0,2.4\nB,8,0,2.4\nC,8,6,2.4\nD,0,6,2.4\n")
    Path("tags.csv").write_text(long_table())
    return cli


def last_places(text):
    return {
        row.get("target"): [float(row["e"]), float(row["n"])] for row in csv.DictReader(io.StringIO(text))
    }


@pytest.mark.parametrize(
    ("column", "options"), [("tag", ""), ("Device ID", ""), ("id", ""), ("cow", "--by cow")]
)
def test_each_target_gets_what_it_would_alone(run, column, options):
    Path("tags.csv").write_text(long_table(column))
    answers = json.loads(run(f"replay room.json tags.csv --format json {options}").out)["targets"]
    assert list(answers) == list(WALKS)
    for name, answer in answers.items():
        Path("one.csv").write_text(room.table(np.arange(30) / 10, WALKS[name]))
        alone = json.loads(run("replay room.json one.csv --format json").out)
        assert (
            answer
            == alone
            == json.loads(run(f"replay room.json tags.csv --format json --only {name} {options}").out)
        )


def test_csv_begins_with_the_target_which_stays_text(run):
    printed = run("replay room.json tags.csv")
    assert printed.out.startswith("target,t,status,e,")
    assert last_places(printed.out) == {
        "T1": pytest.approx([4.9, 2], abs=0.05),
        "'=T;2": pytest.approx([6, 5], abs=0.05),
    }
    assert "Targets: 2." in printed.err


def test_a_column_that_may_name_the_target_is_never_ignored_in_silence(run):
    Path("tags.csv").write_text(long_table("cow"))
    assert "give --by 'cow'" in run("replay room.json tags.csv").err
    assert "there is no column 'pig'" in run("replay room.json tags.csv --by pig", 1).err
    assert "no target 'T3'; known: T1" in run("replay room.json tags.csv --by cow --only T3", 1).err
    Path("numbered.csv").write_text("t,point,A\n1,1,5\n2,2,5\n3,3,5\n")
    assert run("replay room.json numbered.csv").out.startswith("t,")
    for name in "PQ":
        Path(f"{name}.csv").write_text(f"t,point,A\n1,{name},5\n2,{name},5\n")
    assert "Targets: 2." in run("replay room.json P.csv Q.csv").err


def test_tune_writes_a_model_for_each_target_which_replay_takes(run):
    run("tune room.json tags.csv -o tuned.json")
    tuned = json.loads(Path("tuned.json").read_text())["targets"]
    assert [model["sensors"]["range"]["sigma"] for model in tuned.values()] == pytest.approx(
        [0.02] * 2, rel=0.25
    )
    Path("T1.json").write_text(json.dumps(tuned["T1"]))
    own = json.loads(run("replay T1.json tags.csv --only T1 --format json").out)
    assert json.loads(run("replay tuned.json tags.csv --format json").out)["targets"]["T1"] == own


def test_files_merge_by_time_whatever_their_formats(run):
    t, ranges = np.arange(30) / 10, WALKS["T1"]
    Path("whole.csv").write_text(room.table(t, ranges))
    Path("ab.csv").write_text(room.table(t, ranges[:, :2], "t,A,B"))
    Path("cd.csv").write_text(room.table(t, ranges[:, 2:], "t,C,D"))
    assert run("replay room.json ab.csv cd.csv").out == run("replay room.json whole.csv").out
    Path("late.jsonl").write_text('{"t": 1.05}\n{"t": 1.15, "ranges": {"Z": 1}}\n')
    assert "late.jsonl, line 2: ranges.Z" in run("replay room.json ab.csv late.jsonl", 1).err


def test_a_table_of_anchors_or_the_log_itself_is_the_model(run):
    Path("putty.log").write_text(room.log(room.les))
    Path("bare.csv").write_text("\n".join(Path("anchors.csv").read_text().splitlines()[1:]))
    for inputs in ("anchors.csv tags.csv --only T1", "bare.csv tags.csv --only T1", "putty.log --rate 10"):
        assert last_places(run(f"replay {inputs} --height 1").out)[None] == pytest.approx([4.9, 2], abs=0.06)
    assert "give a table of the beacons" in run("replay tags.csv", 1).err
    assert "give the data's FILE" in run("replay room.json", 2).err


def test_fixes_need_no_model(run):
    answer = json.loads(run(f"replay {EXAMPLES['gnss'].data_file} --format json").out)
    assert answer["model"]["frame"] == "geodetic"
    assert answer["estimates"][-1]["navigation"]["speed"] == pytest.approx(4, abs=0.5)


def test_map_formats_keep_the_vessels_apart(run):
    rows = (f"{mmsi},2026-05-28T20:{k:02}:00,{mmsi + k / 1e3},-4\n" for k in (2, 0, 1) for mmsi in (50, 51))
    Path("ais.csv").write_text("MMSI,BaseDateTime,LAT,LON\n" + "".join(rows))
    Path("geo.json").write_text(json.dumps(GNSS))
    tracks = gpxpy.parse(run("replay geo.json ais.csv --format gpx").out).tracks
    assert [(track.name, round(track.segments[0].points[-1].latitude, 3)) for track in tracks] == [
        ("50", 50.002),
        ("51", 51.002),
    ]
    features = json.loads(run("replay geo.json ais.csv --format geojson").out)["features"]
    assert [feature["properties"]["target"] for feature in features] == ["50", "51", *["50"] * 3, *["51"] * 3]


def test_gpx_has_heights_above_sea_level_and_no_invented_date(run):
    Path("log.nmea").write_text(
        nmea(*(f"GPGGA,12000{k},5000.0,N,00400.0,W,1,09,0.9,10.0,M,52.0,M,," for k in (1, 2)))
    )
    Path("geo.json").write_text(
        json.dumps(GNSS | {"dynamics": {"type": "constant_velocity", "axes": 3, "q": 1}})
    )
    point = gpxpy.parse(run("replay geo.json log.nmea --format gpx").out).tracks[0].segments[0].points[-1]
    assert (point.elevation, point.geoid_height, point.time) == (10, 52, None)


@pytest.mark.parametrize(
    ("suffix", "write", "read"),
    [
        ("parquet", "write_parquet", pl.read_parquet),
        ("arrow", "write_ipc", pl.read_ipc),
        ("arrow", "write_ipc_stream", pl.read_ipc),
    ],
)
def test_parquet_and_arrow_hold_what_csv_holds(run, suffix, write, read):
    Path("tags.csv").write_text(long_table().replace("=T;2", "T2"))
    getattr(pl.read_csv("tags.csv"), write)(f"in.{suffix}")
    run(f"replay room.json in.{suffix} -o out.{suffix}")
    assert read(f"out.{suffix}").equals(pl.read_csv(run("replay room.json tags.csv").out.encode()))
    Path("cut").write_bytes(Path(f"in.{suffix}").read_bytes()[:300])
    assert "damaged" in run("replay room.json cut", 1).err


def test_the_routes_split_targets_and_take_the_options(run, server):
    expected = json.loads(run("replay anchors.csv tags.csv --height 1 --format json").out)
    files = [("model", ("anchors.csv", Path("anchors.csv").read_bytes()))]
    files += [("file", (f"{k}.csv", long_table("cow", [name]))) for k, name in enumerate(WALKS)]
    assert server.http.post("/v1/replay", files=files, data={"height": 1, "by": "cow"}).json() == expected
    files[0] = ("model", ("room.json", Path("room.json").read_bytes()))
    tuned = server.http.post("/v1/tune", files=files, data={"by": "cow"}).json()
    assert list(tuned["targets"]) == list(WALKS)
    epochs = [{"target": name, "t": k, "ranges": {"A": 5}} for k in (1, 2) for name in "ab"]
    answer = server.http.post("/v1/replay", json={"model": room.model(), "epochs": epochs}).json()
    assert [len(each["estimates"]) for each in answer["targets"].values()] == [2, 2]
    epochs[3]["ranges"] = {"Z": 5}
    assert '"index":3' in server.http.post("/v1/replay", json={"model": room.model(), "epochs": epochs}).text


def test_a_field_that_csv_cannot_hold_is_named(run):
    assert "csv has no place for gain" in run("replay room.json tags.csv --fields state,gain").err


@pytest.mark.parametrize("command", ["", "replay", "feed", "serve"])
def test_help_has_a_short_flag_and_shows_no_value_for_a_flag(run, command):
    text = run(f"{command} -h").out
    assert "Usage" in text
    assert "<bool>" not in text


def test_a_file_of_odometry_gives_a_bare_model_its_motion(run):
    Path("odometry.csv").write_text(
        room.table(np.arange(30) / 10, [[0.1, 0]] * 30, "t,odometry_distance,odometry_turn")
    )
    answer = json.loads(
        run("replay anchors.csv tags.csv odometry.csv --only T1 --height 1 --format json").out
    )
    assert answer["fitted"]["dynamics"]["type"] == "odometry"
    assert answer["estimates"][-1]["state"][:2] == pytest.approx([4.9, 2], abs=0.06)
