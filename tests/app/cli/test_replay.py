import csv
import io
import json
import math
import os
import pty
import subprocess
import sys
from pathlib import Path

import gpxpy
import numpy as np
import pytest
from pyproj import Geod

from navfilter.app.cli import main
from navfilter.app.examples import EXAMPLES
from navfilter.app.formats import source


@pytest.fixture
def run(cli):
    """Runs a command among the examples' files, and returns what it printed."""
    for name in EXAMPLES:
        main(["example", name])
    return cli


def table(text):
    return list(csv.DictReader(io.StringIO(text)))


def numbers(rows, *names):
    return np.array([[float(row[name] or "nan") for name in names] for row in rows])


def edit(name, /, **keys):
    Path(name).write_text(json.dumps(json.loads(Path(name).read_text()) | keys))


def test_the_ship_gives_deakins_figures(run):
    rows = table(run("replay ship.json ship.csv").out)
    assert list(rows[0]) == [
        "t",
        "status",
        "e",
        "n",
        "ve",
        "vn",
        "sigma_e",
        "sigma_n",
        "sigma_ve",
        "sigma_vn",
    ]
    first, *_, last = numbers(rows, "e", "n", "ve", "vn")
    assert first == pytest.approx([8289.594, 6521.882, 6.823, 3.738], abs=5e-4)
    assert last == pytest.approx([15781.273, 10175.278, 7.077, 3.446], abs=5e-4)


def test_the_edm_gives_deakins_figures(run):
    values = numbers(table(run("replay edm.json edm.csv").out), "e", "sigma_e")
    assert values[1:5, 0] == pytest.approx([355.4315, 355.4200, 355.4223, 355.4224], abs=6e-5)
    assert values[-1, 1] == pytest.approx(0.000632, abs=5e-7)


def test_the_temperature_gives_deakins_figures(run):
    first, *_, last = numbers(table(run("replay temperature.json temperature.csv").out), "t", "e", "sigma_e")
    assert [*first[:2], *last[:2]] == pytest.approx([1881, -0.1955, 2014, 0.6539], abs=5e-5)
    assert [first[2] ** 2, last[2] ** 2] == pytest.approx([0.252475248, 0.065887234], abs=5e-10)


def test_smoothing_brings_the_uwb_tag_closer_to_its_true_path(run):
    def error(options):
        t, e, n = numbers(table(run(f"replay uwb.json uwb.csv {options}").out), "t", "e", "n")[20:].T
        return np.sqrt(np.mean((e - 6 - 4 * np.sin(0.15 * t)) ** 2 + (n - 4 - 2.5 * np.sin(0.3 * t)) ** 2))

    assert 1.5 * error("--smooth") < error("") < 0.1


@pytest.mark.parametrize(
    ("frame", "axes"), [("geodetic", 2), ("geodetic", 3), ("ecef", 3), ("EPSG:32630", 2)]
)
def test_the_boat_keeps_to_its_true_circle_in_every_frame(run, frame, axes):
    edit("gnss.json", frame=frame, dynamics={"type": "constant_velocity", "axes": axes, "q": 0.05})
    lat, lon = numbers(table(run("replay gnss.json gnss.nmea --smooth").out), "lat", "lon").T
    radius = Geod(ellps="WGS84").inv(lon, lat, np.full_like(lon, -1.25), np.full_like(lat, 50.78))[2]
    assert len(radius) == 180
    assert np.sqrt(np.mean((radius - 150) ** 2)) < 0.8


def test_pieces_and_disorder_change_nothing(run, monkeypatch):
    header, *lines = Path("uwb.csv").read_text().splitlines(keepends=True)
    # Several rows share each time.
    lines = [f"{float(line.split(',')[0]) // 0.25:g},{line.split(',', 1)[1]}" for line in lines]
    Path("sorted.csv").write_text(header + "".join(lines))
    Path("late.csv").write_text(header + "".join(lines[:402] + lines[405:] + lines[402:405]))
    whole = run("replay uwb.json sorted.csv").out
    monkeypatch.setattr(source, "BLOCK", 1000)
    assert run("replay uwb.json sorted.csv").out == whole
    printed = run("replay uwb.json late.csv -o out.csv")
    assert Path("out.csv").read_text() == whole
    assert "have been sorted" in printed.err


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("files", [("uwb.json", "uwb.csv"), ("gnss.json", "gnss.nmea")])
def test_json_holds_what_the_route_answers(run, server, monkeypatch, files, smooth):
    model, data = files
    monkeypatch.setattr(source, "BLOCK", 4000)
    run(f"replay {model} {data} -o out.json" + " --smooth" * smooth)
    upload = {"model": (model, Path(model).read_bytes()), "file": (data, Path(data).read_bytes())}
    answer = server.http.post("/v1/replay", files=upload, data={"smooth": str(smooth).lower()})
    assert json.loads(Path("out.json").read_text()) == answer.json()


def test_fields_add_columns_to_csv_and_trim_json(run):
    first = table(run("replay ship.json ship.csv --fields navigation,covariance,nis").out)[0]
    found = numbers([first], "speed", "heading", "cov_e_n", "nis")[0]
    assert found == pytest.approx([7.779, 61.286, -0.798, 0.162], abs=1e-3)
    result = json.loads(run("replay ship.json ship.csv --format json --fields state").out)
    assert set(result["estimates"][0]) == {"type", "seq", "t", "status", "state"}


def test_the_map_formats_hold_the_same_track(run):
    edit("gnss.json", name='<b>&"\x01')
    expected = numbers(table(run("replay gnss.json gnss.nmea").out), "t", "lon", "lat")
    gpx = gpxpy.parse(run("replay gnss.json gnss.nmea --format gpx").out)
    points = [(p.time.timestamp(), p.longitude, p.latitude) for p in gpx.walk(only_points=True)]
    assert gpx.tracks[0].name == '<b>&"'
    np.testing.assert_allclose(points, expected, rtol=0, atol=1e-9)
    line, *marks = json.loads(run("replay gnss.json gnss.nmea --format geojson").out)["features"]
    assert line["geometry"] == {"type": "LineString", "coordinates": expected[:, 1:].tolist()}
    assert [[m["properties"]["t"], *m["geometry"]["coordinates"]] for m in marks] == expected.tolist()


def test_a_line_is_cut_where_it_crosses_180_degrees(run):
    Path("in.csv").write_text("t,lat,lon\n" + "".join(f"{t},0,{179.99975 + t / 1e4}\n" for t in range(6)))
    edit("gnss.json", sensors={"position": {"sigma": 0.01}})
    features = json.loads(run("replay gnss.json in.csv --format geojson").out)["features"]
    lines = [f["geometry"]["coordinates"] for f in features if f["geometry"]["type"] == "LineString"]
    assert [{math.copysign(1, lon) for lon, _ in line} for line in lines] == [{1}, {-1}]


def test_a_name_like_a_formula_stays_text(run):
    dynamics = {"type": "linear", "F": [[1]], "Q": [0], "names": ["=SUM(1,2)"]}
    edit("edm.json", dynamics=dynamics, initial={"state": [355], "covariance": [1]})
    assert list(table(run("replay edm.json edm.csv").out)[0]) == [
        "t",
        "status",
        "'=SUM(1,2)",
        "sigma_=SUM(1,2)",
    ]


def test_a_report_is_one_page(run):
    assert run("replay ship.json ship.csv --report ship.html").out == ""
    assert Path("ship.html").read_text().lower().startswith("<!doctype html>")


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("replay ship.json missing.csv", "missing.csv: No such file"),
        ("replay ship.json .", "Is a directory"),
        ("replay ship.csv ship.json", "ship.csv: expected JSON or TOML"),
        ("replay ship.json ship.csv -o no/out.csv", "no/out.csv: No such file"),
        ("replay ship.json ship.csv -o ship.csv", "would replace ship.csv"),
        ("replay ship.json ship.csv -o out.kml", "cannot write a .kml file"),
        ("replay ship.json ship.csv -o out.gpx", "frame is local"),
        ("replay ship.json ship.csv --fields stat", "did you mean 'state'"),
        ("replay ship.json gnss.nmea", '"frame": "geodetic"'),
        ("example submarine", "known: ship"),
    ],
)
def test_an_error_is_one_line(run, command, words):
    printed = run(command, status=1)
    assert printed.out == ""
    assert printed.err.startswith("error: ")
    assert printed.err.count("\n") == 1
    assert words in printed.err


def test_bad_usage_is_one_line(run):
    assert run("replay ship.json", status=2).err.count("\n") == 1


def test_an_epoch_that_the_filter_refuses_names_its_line_and_the_old_output_stays(run, monkeypatch):
    monkeypatch.setattr(source, "BLOCK", 1000)
    Path("out.csv").write_text("old")
    with open("edm.csv", "a") as file:
        file.write("1.7e9,355.42\n")
    assert "edm.csv, line 252" in run("replay edm.json edm.csv -o out.csv", status=1).err
    assert Path("out.csv").read_text() == "old"


def test_an_example_does_not_replace_an_edited_file(run):
    edit("ship.json", name="mine")
    assert "--force" in run("example ship", status=1).err
    assert "mine" in Path("ship.json").read_text()
    run("example ship --force")
    assert "mine" not in Path("ship.json").read_text()


@pytest.mark.parametrize("name", ["tuned.json", "tuned.toml"])
def test_tune_writes_a_model_that_is_ready_to_use(run, name):
    edit("edm.json", sensors={"distance": {"sigma": 0.5}})
    run(f"tune edm.json edm.csv -o {name}")
    summary = json.loads(run(f"replay {name} edm.csv --format json").out)["summary"]
    assert summary["variance_factor"] == pytest.approx(1, abs=0.15)


def test_a_terminal_shows_progress(run):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-c", "from navfilter.app.cli import main; main()", "replay", "ship.json", "-"]
    with open("ship.csv") as data:
        done = subprocess.run(
            command, stdin=data, stdout=subprocess.PIPE, stderr=theirs, env=os.environ | {"TERM": "xterm"}
        )
    shown = os.read(ours, 1 << 16)
    os.close(ours), os.close(theirs)
    assert b"Filtering" in shown
    assert len(table(done.stdout.decode())) == 19


@pytest.mark.parametrize("folder", ["plaza1", "hanyang-b4"])
def test_a_real_long_table_gives_an_epoch_for_each_time(run, data, folder):
    rows = table(run(f"replay {data / folder}/model.json {data / folder}/ranges.csv").out)
    times = sorted({float(row["t"]) for row in table((data / folder / "ranges.csv").read_text())})
    assert numbers(rows, "t")[:, 0].tolist() == times
