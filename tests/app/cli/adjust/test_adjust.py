import csv
import json
import tomllib
from pathlib import Path

import numpy as np
import pytest

from navfilter.filters.adjustment import collocate

RANGES = "from,to,range\nA,B,8\nA,C,10\nA,D,6\nB,C,6\nB,D,10\nC,D,8\n"
RECTANGLE = {"A": [0, 0], "B": [8, 0], "C": [8, 6], "D": [0, 6]}
CONTROL = "name,easting,northing\nA,500000,6200000\nB,500030,6200000\n"


@pytest.mark.parametrize(
    "table",
    [
        RANGES,
        "Hall\r\n\r\nFrom;To;Distance (cm)\r\nA;B;800,0\r\nA;C;1000\r\nA;D;600\r\nB;C;600\r\nB;D;1000\r\n"
        "C;D;800\r\n".encode("utf-16"),
        ",A,B,C,D\nA,0,8,10,6\nB,8,0,6,10\nC,10,6,0,8\nD,6,10,8,0\n",
        "b,c,D,beacon,remarks\n8,10,6,A,taped\n,6,10,B,\n,,8,C,\n",
    ],
    ids=["pairs", "as a spreadsheet saves it", "square", "triangle"],
)
def test_ranges_between_beacons_give_their_shape(result, table):
    found = result("adjust t.csv --sigma 0.02", t_csv=table)
    assert found["dof"] == 1
    assert found["beacons"] == {name: pytest.approx(at, abs=1e-9) for name, at in RECTANGLE.items()}


def test_surveyed_beacons_go_into_a_model_and_the_rest_of_it_is_kept(run):
    model = 'name = "hall"\n[dynamics]\ntype = "constant"\naxes = 2\nq = 0\n[sensors.range]\nsigma = 0.1\n'
    run("adjust t.csv --beacons m.toml", t_csv=RANGES, m_toml=model)
    assert tomllib.loads(Path("m.toml").read_text()) == tomllib.loads(model) | {"beacons": RECTANGLE}


@pytest.mark.parametrize("model", ['{"frame": "geodetic"}', '{"dynamics": 3}', "[]"])
def test_nothing_is_written_if_the_model_cannot_take_the_beacons(run, model):
    assert "error: m.json" in run("adjust t.csv --beacons m.json -o out.json", 1, t_csv=RANGES, m_json=model)
    assert (Path("m.json").read_text(), Path("out.json").exists()) == (model, False)


def test_rough_positions_with_taped_heights_choose_the_frame(result):
    points = "name,x,y,z,fixed\nA,0,0,2,height\nB,0,8.3,2,height\nC,6.2,8,2,height\nD,,,2,\n"
    found = result("adjust t.csv --points p.csv", t_csv=RANGES, p_csv=points)
    assert (found["datum"], found["beacons"]["D"]) == ("free", pytest.approx([6, 0, 2], abs=0.2))


@pytest.mark.parametrize(
    "table",
    [
        "kind,at,from,to,value,sigma\ndistance,,A,C,40,2 mm\nangle,A,C,B,90°00'00\",5 arcsec\n"
        "Distance,,B,C,50,0.002\n",
        "from,to,distance,direction (gon),sigma_distance (mm),sigma_direction (mgon)\n"
        "A,C,40,350,2,1\nA,B,,50,,1\nB,C,50,,2,\n",
    ],
    ids=["a row for each observation", "a column for each kind"],
)
def test_a_network_on_control_points_is_reported(run, table):
    report = run("adjust t.csv --points p.csv -o out.csv", t_csv=table, p_csv=CONTROL)
    assert "C     500000.0000  6200040.0000" in report
    assert "warning" not in report
    *_, row = csv.DictReader(Path("out.csv").read_text().splitlines())
    assert (row["name"], float(row["n"])) == ("C", pytest.approx(6200040, abs=1e-6))


def test_a_blunder_in_levelling_is_starred_and_warned_of(run):
    table = "from,to,dh\n" + "BM,P,1.000\n" * 4 + "P,BM,-1.008\n"
    report = run("adjust t.csv --points p.csv --sigma 0.001", t_csv=table, p_csv="name,rl\nBM,20\n")
    assert [line.split()[1] for line in report.splitlines() if line.endswith("*")] == ["P"]
    assert "21.0016" in report
    assert "check height_difference P to BM" in report


@pytest.mark.parametrize(
    ("options", "table", "parameters"),
    [
        (
            "--degree 1",
            "x,y,weight\n-40,-24,2\n-15,-24,5\n10,-12,7\n38,15,3\n67,30,3\n",
            [-12.669131, 0.592968],
        ),
        ("--type line --sigma 0.1", "x,y\n0,1\n1,3\n2,5\n", [2, 1]),
        ("--type parametric --set method=phase", "a,b,value\n1,,2\n,1,3\n1,1,5\n", [2, 3]),
        ("--type baseline", "from,to,distance\nA,B,10.01\nB,C,20.01\nA,C,30.01\n", [-0.01, 10, 20]),
        ("", "from,to,distance,known\nA,B,100.011,100\nA,C,200.012,200\n", [-0.01, -10]),
        ("", "beacon,e,n,range\nA,0,0,5\nB,6,0,5\nC,3,10,6\nD,9,9,\n", [3, 4]),
        ("", 'type = "parametric"\ndesign = [[1], [1]]\nobservations = [1, 2]\n', [1.5]),
    ],
    ids=["polynomial", "line", "parametric", "baseline", "certified baseline", "fix", "TOML"],
)
def test_each_kind_of_table(result, options, table, parameters):
    assert result(f"adjust t.txt {options}", t_txt=table)["parameters"] == pytest.approx(parameters, abs=1e-6)


def test_a_saved_solution_is_continued_in_place(run, result):
    run("adjust a.csv --type parametric --save s.json", a_csv="H,value\n1,10.2\n1,9.9\n")
    found = result(
        "adjust b.csv --type parametric --previous s.json --save s.json", b_csv="H,value\n1,10.1\n1,9.8\n"
    )
    assert (found["parameters"], json.loads(Path("s.json").read_text())["dof"]) == (pytest.approx([10]), 3)


@pytest.mark.parametrize(
    ("options", "table", "message"),
    [
        ("", "from,to,range\n\nA,B,\nA,C,-5\n", "t.csv, line 4: value: a distance must be above 0"),
        (
            "",
            "from,to,range,sigma\nA,B,5,1\nA,C,5,0\n",
            "t.csv, line 3: sigma: should be at least 1e-30; got 0.0",
        ),
        ("", "from,to,value\nA,B,5\n", "add a column kind"),
        ("", "from,to,kind,value\nA,B,distanse,5\n", "did you mean 'distance'"),
        ("", "from,to,range\nA,,5\n", "line 2, column 'to': a name is missing"),
        ("", "from,to,range,bearing,sigma\nA,B,5,10,1\n", "sigma_"),
        ("", "x,y\n1,2\n", "--degree"),
        ("--sigma 5mm", RANGES, "--sigma takes metres"),
        ("-o t.csv", RANGES, "would replace"),
        ("--set colour=red", RANGES, "unknown key 'colour'"),
    ],
)
def test_a_fault_says_where_and_why(run, options, table, message):
    assert message in run(f"adjust t.csv {options}", 1, t_csv=table)


def test_a_column_that_was_not_used_is_named(run):
    assert "not used: 'sigam'" in run("adjust t.csv --degree 0", t_csv="x,y,sigam\n1,2,3\n2,3,4\n")


def test_a_control_point_that_no_observation_names_is_warned_of(run):
    assert "no observation names 'b'" in run(
        "adjust t.csv --points p.csv", 1, t_csv=RANGES, p_csv=CONTROL.replace("B", "b")
    )


def test_a_name_stays_text_in_a_spreadsheet(run):
    run("adjust t.csv -o out.csv", t_csv=RANGES.replace("D", "=D1"))
    assert "\n'=D1," in Path("out.csv").read_text()


def test_collocation_predicts_at_empty_rows_and_at_a_second_table(run):
    table, options = "e,n,value\n0,0,1\n10,0,2\n5,5,\n0,10,4\n", "--variance 2 --length 8 --sigma 0.1"
    report = run(
        f"collocate t.csv --signal hirvonen {options} --at n.csv -o out.csv", t_csv=table, n_csv="e,n\n7,7\n"
    )
    problem = {
        "points": [[0, 0], [10, 0], [0, 10]],
        "observations": [1, 2, 4],
        "new_points": [[5, 5], [7, 7]],
    }
    expected = collocate(
        problem | {"sigmas": 0.1, "signal": {"type": "hirvonen", "variance": 2, "length": 8}}
    )
    written = np.genfromtxt("out.csv", delimiter=",", names=True)
    assert written["value"].tolist() == expected["observed"]["value"] + expected["new"]["value"]
    assert "New points" in report


@pytest.mark.parametrize(
    ("options", "message"), [("--sigma 1", "--variance"), ("--variance 1 --length 1", "--sigma")]
)
def test_collocation_asks_for_what_it_cannot_guess(run, options, message):
    assert message in run(f"collocate t.csv {options}", 1, t_csv="t,value\n0,1\n1,2\n")
