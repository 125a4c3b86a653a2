"""Tables, GSI and gama-local XML, as surveyors write them, and the page that they hand on."""

import math
import re
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest

TRUTH = {"A": (1000, 1000, 50), "B": (1200, 1000, 53), "C": (1090, 1130, 61), "D": (1120, 880, 44)}
PLAN = "name,e,n\nA,1000,1000\nB,1200,1000\n"
SPACE = "name,e,n,u\nA,1000,1000,50\nB,1200,1000,53\n"
SIGMAS = "--sigma 0.002 --sigma direction=0.001"


def sight(a, b, hi=0.0, ht=0.0):
    """Bearing, zenith angle, slope distance and horizontal distance."""
    e, n, u = np.subtract(TRUTH[b], TRUTH[a]) + [0, 0, ht - hi]
    level = math.hypot(e, n)
    return (
        math.degrees(math.atan2(e, n)) % 360,
        math.degrees(math.atan2(level, u)),
        math.hypot(level, u),
        level,
    )


def quad(header="from,to,direction,distance", row=lambda s: f"{s[0]},{s[3]}"):
    return "\n".join([header, *(f"{a},{b},{row(sight(a, b))}" for a, b in permutations(TRUTH, 2))]) + "\n"


def assert_found(result, axes, tolerance=1e-5):
    for name, at in TRUTH.items():
        assert result["points"][name]["at"] == pytest.approx(at[:axes], abs=tolerance)


def packed(degrees):
    minutes, seconds = divmod(round(degrees * 3600, 3), 60)
    return f"{minutes // 60:.0f}.{minutes % 60:02.0f}{seconds * 1000:05.0f}"


@pytest.mark.parametrize("cell", ["34.4143", "34°41'43\"", "34-41-43", "34 41 43", "-325.1817"])
def test_a_number_under_dms_is_packed(result, cell):
    found = result(
        "adjust t.csv --points p.csv",
        t_csv=f"from;to;bearing (dms);distance\nA;C;{cell};158.114\n",
        p_csv=PLAN,
    )
    assert found["points"]["C"]["at"] == pytest.approx([1090, 1130], abs=5e-4)


@pytest.mark.parametrize(
    ("table", "status", "message"),
    [
        ("from,to,bearing (dms),distance\nA,C,34.6952,158\n", 1, "34.6952 is not D.MMSS"),
        (quad(row=lambda s: f"{packed(s[0] + 0.123)},{s[3]}"), 0, "looks like DD.MMSS"),
        (
            "from,to,distance (mm),sigma\nA,C,158114,2\n",
            1,
            "column 'sigma': it has no unit, while another column is in mm",
        ),
        ("from,to,bearing (gon),distance,sigma_bearing\nA,C,38,158,1\n", 1, "another column is in gon"),
        ("from,to,bearing (dms),distance,sigma_bearing\nA,C,34.4143,158,3\n", 1, "another column is in dms"),
        ("from,to,bearing,distance,sigma_bearing\nA,C,34,158,3\n", 0, "if it is not, write (arcsec)"),
        ("from,to,bearing,v,distance\nA,C,34,4,158\n", 1, "may count from the horizon"),
        (
            "from,to,bearing,slope_distance\nA,C,34,158\n",
            1,
            "line 2: observations: in a plan, a slope distance needs",
        ),
        ("from,to,de,dn\nA,C,90,\n", 1, "a component of the vector is missing"),
        ("from,to,direction,face\nA,C,90,3\n", 1, "should be 1 or 2"),
    ],
)
def test_what_may_be_misread_is_named(run, table, status, message):
    assert message in run("adjust t.csv --points p.csv", status, t_csv=table, p_csv=PLAN)


def test_a_unit_column_holds_row_by_row(result):
    table = "from,to,kind,value,sigma,unit\nA,C,bearing,100,0.001,gon\nA,C,distance,100,0.01,ft\n"
    found = result("adjust t.csv --points p.csv", t_csv=table, p_csv=PLAN)
    assert (found["points"]["C"]["at"], found["sigmas"][0]) == (
        pytest.approx([1030.48, 1000]),
        pytest.approx(0.003048),
    )


@pytest.mark.parametrize(("points", "axes"), [(PLAN, 2), (SPACE, 3), (SPACE.replace(",53", ","), 3)])
def test_a_field_book_with_the_instruments_height_written_once(result, points, axes):
    rows = [
        f"{a},{b},{','.join(map(str, sight(a, b, 1.55, 2)[:3]))},{1.55 if k % 3 == 0 else ''},2"
        for k, (a, b) in enumerate(permutations(TRUTH, 2))
    ]
    table = "\n".join(["station,target,hz,zenith,distance,hi,ht", *rows])
    assert_found(result(f"adjust t.csv --points p.csv {SIGMAS}", t_csv=table, p_csv=points), axes)


def test_a_distance_in_three_dimensions_with_no_zenith_angle_is_questioned(run, result):
    table = "from,to,bearing,distance,dh\nA,C,{0},{3},11\n".format(*sight("A", "C"))
    assert "horizontal_distance" in run("adjust t.csv --points p.csv", t_csv=table, p_csv=SPACE)
    found = result("adjust t.csv --points p.csv", t_csv=table.replace("distance", "horizontal_distance"))
    assert found["points"]["C"]["at"] == pytest.approx(TRUTH["C"])


@pytest.mark.parametrize(("column", "metres"), [("distance", 1), ("length", 1), ("distance (km)", 1000)])
def test_levelling_is_weighted_by_length(result, column, metres):
    table = f"from,to,dh,{column}\nBM,A,1.234,{400 / metres}\nA,B,-0.512,{900 / metres}\nB,BM,-0.716,{1200 / metres}\n"
    found = result("adjust t.csv --points p.csv --sigma 0.002", t_csv=table, p_csv="name,height\nBM,100\n")
    assert found["parameters"] == pytest.approx([101.234 - 0.006 * 0.16, 100.722 - 0.006 * 0.52])
    assert found["variance_factor"] == pytest.approx(0.006**2 / (0.002**2 * 2.5))


def test_control_with_a_missing_height_gives_a_plan(result):
    assert_found(
        result(f"adjust t.csv --points p.csv {SIGMAS}", t_csv=quad(), p_csv=SPACE.replace(",53", ",")), 2
    )


def test_control_is_weighted_axis_by_axis(result):
    points = "name,e,n,sigma_e,sigma_n\nA,1000,1000,0.02,0.02\nB,1200.05,1000,0.04,\n"
    found = result(f"adjust t.csv --points p.csv {SIGMAS}", t_csv=quad(), p_csv=points)
    assert found["labels"][-3:] == ["coordinate A.e", "coordinate A.n", "coordinate B.e"]
    assert found["points"]["A"]["at"] == pytest.approx([1000.01, 1000], abs=1e-4)


def test_vectors_in_a_table(result):
    table = "from,to,de,dn,du,sigma_e,sigma_n,sigma_u,cov_en\nA,C,90,130,11,0.003,0.004,0.009,6e-6\n"
    point = result("adjust t.csv --points p.csv", t_csv=table, p_csv=SPACE)["points"]["C"]
    assert point["at"] == pytest.approx(TRUTH["C"])
    assert np.ravel(point["covariance"]) * 1e6 == pytest.approx([9, 6, 0, 6, 16, 0, 0, 0, 81], abs=1e-9)


def test_a_direction_in_face_two_is_named_by_its_line(run):
    table = quad().replace("A,B,90.0", "A,B,270.0")
    assert "face two, 180 degrees from the rest of the set: direction A to B (line 2)" in run(
        f"adjust t.csv --points p.csv {SIGMAS}", t_csv=table, p_csv=PLAN
    )


def gsi(width, angle_unit, length_unit):
    """Two set-ups in both faces. The station's coordinates are as they were keyed in."""

    def word(index, unit, value):
        steps = {"0": 1e3, "1": 1e3 / 0.3048, "6": 1e4, "2": 1e5 / 0.9, "3": 1e5, "5": 6400e4 / 360}
        digits = (
            int(packed(round(value * 36000) / 36000).replace(".", "")[:-2])
            if unit == "4"
            else round(value * steps[unit])
        )
        return f"{index}...{unit}+{digits:0{width}}"

    blocks = []
    for a, hi in (("A", 1.5), ("B", 1.62)):
        blocks.append(
            [a, *(word(84 + k, length_unit, c) for k, c in enumerate(TRUTH[a])), word(88, length_unit, hi)]
        )
        for b in TRUTH.keys() - {a}:
            bearing, zenith, slope, level = sight(a, b, hi, 1.8)
            for hz, v in ((bearing, zenith), ((bearing + 180) % 360, 360 - zenith)):
                angles = word(21, angle_unit, hz), word(22, angle_unit, v)
                lengths = (
                    word(index, length_unit, value) for index, value in ((31, slope), (32, level), (87, 1.8))
                )
                blocks.append([b, *angles, *lengths, f"51....+{'0000+000':0>{width}}"])
    star = "*" * (width == 16)
    return "".join(
        f"{star}11{k:04}+{name:0>{width}} {' '.join(words)} \r\n" for k, (name, *words) in enumerate(blocks)
    )


@pytest.mark.parametrize("form", [(8, "2", "0"), (16, "4", "6"), (8, "3", "1"), (16, "5", "0")])
@pytest.mark.parametrize("options", ["", "--points p.csv"])
def test_gsi_in_each_width_and_unit(result, form, options):
    found = result(f"adjust t.gsi {options} {SIGMAS}", t_gsi=gsi(*form), p_csv=SPACE)
    assert_found(found, 3, 0.002)
    assert (len(found["labels"]), found["suspects"]) == (36, [])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("21...2+", "21...0+", "line 2: word 21 has the unit '0'"),
        ("87...0+00001800", "87...0+0001800", "line 2: word 87 should have 8 or 16 digits"),
        ("31...0", "331..0", "digital level"),
    ],
)
def test_damaged_gsi_is_refused_by_line(run, old, new, message):
    assert message in run("adjust t.gsi", 1, t_gsi=gsi(8, "2", "0").replace(old, new))


def gama(body, network='axes-xy="en"', defaults=""):
    return (
        '<?xml version="1.0" ?>\n<!DOCTYPE gama-local SYSTEM "gama-local.dtd">\n<gama-local>\n'
        f'<network {network}><parameters sigma-apr="3" sigma-act="apriori"/>\n'
        f"<points-observations {defaults}>\n{body}\n</points-observations></network></gama-local>\n"
    )


@pytest.mark.parametrize(
    ("network", "xy", "sense"),
    [
        ("", lambda e, n: (n, e), 1),
        ('axes-xy="sw"', lambda e, n: (-n, -e), 1),
        ('axes-xy="en" angles="right-handed"', lambda e, n: (e, n), -1),
    ],
)
def test_gama_in_each_system_of_axes(result, network, xy, sense):
    body = [
        '<point id="{}" x="{}" y="{}" z="{}" fix="xyz"/>'.format(p, *xy(*TRUTH[p][:2]), TRUTH[p][2])
        for p in "AB"
    ]
    body += ['<point id="C" adj="xyz"/><point id="D" adj="xyz"/>', '<obs from="A" from_dh="1.5">']
    for to in "BC":
        bearing, zenith, slope, level = sight("A", to, 1.5, 2)
        body += [
            f'<direction to="{to}" val="{(sense * bearing + 20) % 360 / 0.9}"/><distance to="{to}" val="{level}"/>',
            f'<z-angle to="{to}" val="{zenith / 0.9}" to_dh="2" stdev="10"/>',
            f'<s-distance to="{to}" val="{slope}" to_dh="2"/>',
        ]
    body.append('</obs><vectors><vec from="A" to="D" dx="{}" dy="{}" dz="-6"/>'.format(*xy(120, -120)))
    body.append(
        f'<cov-mat dim="3" band="1">{abs(xy(9, 16)[0])} {2} {abs(xy(9, 16)[1])} 0 25</cov-mat></vectors>'
    )
    found = result(
        "adjust t.gkf", t_gkf=gama("\n".join(body), network, 'direction-stdev="10" distance-stdev="2 5"')
    )
    assert_found(found, 3)
    assert np.ravel(found["points"]["D"]["covariance"]) * 1e6 == pytest.approx(
        [9, 2, 0, 2, 16, 0, 0, 0, 25], abs=1e-9
    )
    assert found["residual_sigmas"][1:3] == pytest.approx([0.003, 0.0009])


def test_gama_levelling_with_observed_and_correlated_heights(result):
    body = """<point id="P" adj="z"/>
    <coordinates><point id="A" z="10" adj="z"/><point id="B" z="12" adj="z"/>
    <cov-mat dim="2" band="1">4 1 4</cov-mat></coordinates>
    <height-differences><dh from="A" to="P" val="1.004" dist="4"/></height-differences>
    <height-differences><dh from="P" to="B" val="1"/><dh from="P" to="B" val="1.002"/>
    <cov-mat dim="2" band="1">9 3 9</cov-mat></height-differences>"""
    A = np.array([[1, -1, 0], [-1, 0, 1], [-1, 0, 1], [0, 1, 0], [0, 0, 1]])
    Q = np.diag([36.0, 9, 9, 4, 4])
    Q[1, 2], Q[2, 1], Q[3, 4], Q[4, 3] = 3, 3, 1, 1
    P = np.linalg.inv(Q)
    expected = np.linalg.solve(A.T @ P @ A, A.T @ P @ [1.004, 1, 1.002, 10, 12])
    assert result("adjust t.xml", t_xml=gama(body))["parameters"] == pytest.approx(expected, abs=1e-9)


def test_gamas_constrained_points_define_the_datum(result):
    body = """<point id="A" z="10" adj="Z"/><point id="B" z="11" adj="Z"/><point id="C" z="99" adj="z"/>
    <height-differences><dh from="A" to="B" val="1.2" stdev="1"/>
    <dh from="B" to="C" val="1" stdev="1"/></height-differences>"""
    assert result("adjust t.xml", t_xml=gama(body))["parameters"] == pytest.approx([9.9, 11.1, 12.1])


def test_gamas_degrees_have_sigmas_in_seconds(result):
    body = """<point id="A" x="0" y="0" fix="xy"/><point id="B" x="0" y="9" fix="xy"/>
    <point id="C" x="9" y="0" fix="xy"/>
    <obs from="A"><angle bs="B" fs="C" val="90-00-04.5" stdev="3"/></obs>"""
    assert result("adjust t.xml", t_xml=gama(body))["w"] == pytest.approx([1.5])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (gama('<obs from="A"><distance to="B" val="5"/></obs>'), "line 6: <distance>: it has no stdev"),
        (gama('<obs from="A"><distance to="B" val="5,2" stdev="1"/></obs>'), "'5,2' is not a number"),
        (
            gama('<obs from="A"><distance to="B" val="-5" stdev="1"/></obs>'),
            "line 6: value: a distance must be above 0",
        ),
        (
            gama('<obs from="A"><distance to="B" val="5"/><cov-mat dim="2" band="0">1 1</cov-mat></obs>'),
            "need dim=1",
        ),
        (gama("<obs>"), "line 7: not valid XML"),
        ("<gpx></gpx>", "the only XML that is read"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><gama-local/>', "entities"),
    ],
)
def test_bad_gama_is_refused_by_line(run, text, message):
    assert message in run("adjust t.xml", 1, t_xml=text)


def test_the_report_is_one_page_in_the_files_units(run):
    table = quad(
        "from,to,direction (gon),distance (ft)",
        lambda s: f"{s[0] / 0.9},{round(s[3] / 0.3048 + 0.1 * (s[3] > 250), 2)}",
    )
    points = PLAN + "C,1090.3048,1130\n"
    points = "\n".join(
        f"{row},{flag}" for row, flag in zip(points.split(), ("fixed", "yes", "yes", "no"), strict=True)
    )
    run(
        f"adjust t.csv --points p.csv {SIGMAS} --report r.html",
        t_csv=table.replace("D", "<b>D"),
        p_csv=points,
    )
    page = Path("r.html").read_text()
    rows = [re.findall("<td>(.*?)</td>", row) for row in page.split("<tr")]
    assert ["A (held)", "3280.8399", "3280.8399"] in [row[:3] for row in rows]
    assert ["direction A to B", "100.00000"] in [row[:2] for row in rows]
    assert float(next(row for row in rows if row[:1] == ["C"] and len(row) == 4)[1]) == pytest.approx(
        -1, abs=0.02
    )
    assert re.search(r"Suspects.*?<td>distance (C to &lt;b&gt;D|&lt;b&gt;D to C)</td>", page)
    assert (page.count('<ellipse class="absolute"'), page.count('<ellipse class="relative"')) == (2, 5)
    assert not re.search("<b>|<script|https?:", page)


def test_a_95_percent_ellipse_allows_for_an_estimated_variance_factor(run):
    run(f"adjust t.csv --points p.csv {SIGMAS} --report r.html", t_csv=quad(), p_csv=PLAN)
    run(f"adjust t.csv --points p.csv {SIGMAS} --report known.html --set a_priori=true")
    factors = [
        float(re.search(r"are (\S+) times", Path(name).read_text())[1]) for name in ("r.html", "known.html")
    ]
    assert factors == pytest.approx(
        [math.sqrt(16 * (20 ** (2 / 16) - 1)), math.sqrt(2 * math.log(20))], abs=0.005
    )
