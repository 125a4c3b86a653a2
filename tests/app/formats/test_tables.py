import datetime as dt
import io
import math

import polars as pl
import pytest

from navfilter import FilterError
from navfilter.app.formats import source
from navfilter.app.formats.notes import Notes
from navfilter.app.formats.source import Source
from navfilter.app.formats.table import Reading, read_chunks, read_table
from tests.app.formats.reading import EDM, GNSS, SHIP, epochs, read, reader, workbook

CLEAN = "t,A,B\n60,3876.1,7321.4\n120,3518.5,6872.25\n"
EXPECTED = [
    {"t": 60, "ranges": {"A": 3876.1, "B": 7321.4}},
    {"t": 120, "ranges": {"A": 3518.5, "B": 6872.25}},
]
SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")},
    "code page": ("Meßreihe Süd\n" + CLEAN).encode("cp1252"),
    "cyrillic title": ("Дальности до маяков\n" + CLEAN).encode("cp1251"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": CLEAN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": 't,A,B\n60,"3876,1","7321,4"\n120,"3518,5","6872,25"\n',
    "grouped digits": "t;A;B\n60;3.876,1;7\xa0321,4\n120;3.518,5;6.872,25\n",
    "thousands commas": 't,A,B\n60,"3,876.1","7,321.4"\n120,"3,518.5","6,872.25"\n',
    "stated separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "letter case": CLEAN.replace("t,A,B", "TIME,a,b"),
    "title and details": "Channel survey\nDate,2024-03-01\nOperator,7\n\n" + CLEAN,
    "comments": '# a "survey, in fog\n' + CLEAN.replace("\n120", "\n% paused, briefly\n120"),
    "commented header": "# t A B\n60 3876.1 7321.4\n120 3518.5 6872.25\n",
    "empty rows": CLEAN.replace("\n120", "\n\n  \n,,\n120") + ",,\n\n",
    "empty last column": CLEAN.replace("\n", ",\n"),
    "totals": CLEAN + "Total,7394.6,14193.65\n",
    "a footer": CLEAN + "Exported on 2024-03-01\n",
    "a footer under aligned text": CLEAN.replace(",", "  ") + "Exported on 2024-03-01 by the logger\n",
    "repeated header": CLEAN.replace("\n120", "\nt,A,B\n120"),
    "units in brackets": "t [min],A (km),B (mm)\n1,3.8761,7321400\n2,3.5185,6872250\n",
    "units as endings": "t_ms,range_A_m,B/cm\n60000,3876.1,732140\n120000,3518.5,687225\n",
    "row of units": "t,A,B\nmin,m,mm\n1,3876.1,7321400\n2,3518.5,6872250\n",
    "a column of units": "t,beacon,range,unit\n60,A,3.8761,km\n60,B,7321400,mm\n120,A,3518.5\n120,B,6872.25",
    "a long preamble": "# setting\n" * 300 + CLEAN,
    "units in cells": "t,A,B\n60 s,3876.1 m,7321400mm\n2 min,3518.5 m,6872.25\n",
    "aligned": "t (s)   A (m)    B (m)\n-----------------\n   60  3876.1   7321.4\n  120  3518.5  6872.25",
    "markdown": "| t | A | B |\n|---|---|---|\n| 60 | 3876.1 | 7321.4 |\n| 120 | 3518.5 | 6872.25 |\n",
    "a note over two lines": 't,A,B,note\n60,3876.1,7321.4,"fog,\nthen rain"\n120,3518.5,6872.25,\n',
    "long": "t,beacon,range\n60,A,3876.1\n60,B,7321.4\n120,A,3518.5\n120,b,6872.25\n",
    "long by beacon": "t,beacon,range\n60,A,3876.1\n120,A,3518.5\n60,B,7321.4\n120,B,6872.25\n",
    "workbook": workbook(
        Notes=[["Surveyed in", 2024]],
        Data=[
            [],
            [None, "Ranges"],
            [None, "t", "A", "B"],
            [None, 60, 3876.1, "7321,4"],
            [None, 120, 3518.5, 6872.25],
        ],
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_a_table_as_people_save_it_gives_the_clean_result(name):
    found = epochs(SAME[name])
    assert [epoch["t"] for epoch in found] == [60, 120]
    assert [e["ranges"] for e in found] == [pytest.approx(e["ranges"], rel=1e-15) for e in EXPECTED]


@pytest.mark.parametrize("name", ["windows line ends", "utf-16", "long"])
def test_where_a_block_ends_changes_nothing(name, monkeypatch):
    for size in range(48, 64) if name == "utf-16" else range(26, 40):
        monkeypatch.setattr(source, "BLOCK", size)
        assert epochs(SAME[name]) == EXPECTED


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t,A\n1,2.5\n\n2,about 3\n", "line 4, column 'A': 'about 3' is not a number"),
        ("t,A\n1,1e999\n", "line 2, column 'A': '1e999' is too large"),
        ("t,A\n1,#DIV/0!\n", "line 2, column 'A'"),
        ("t,A (furlong)\n1,2\n", "column 'A': 'furlong' is not a unit of length"),
        ("t,A (s)\n1,2\n", "'s' is not a unit of length"),
        ("t,A\n1,2 kg\n", "'kg' is not a unit of length"),
        ("t\tA\n1\t3,876\n", "line 2, column 'A': '3,876' may have a decimal mark .* --decimal"),
        ("t;A\n1;3,5\n2;3.876\n", "line 3, column 'A': '3.876' may have a decimal mark"),
        ("t,A\n1,2\n2,3,5\n", "line 3: 3 cells for 2 columns"),
        ("t A B\n1 2 3\n2 3\n", "line 3: 2 cells for 3 columns; write NaN"),
        ('t,A,note\n1,2,"open\n2,3,x\n3,4,y\n', "line 2: a quote"),
        ("t,A\n03/04/2024 10:00,2\n", r"line 2, column 't': .* day or the month first; put \(dmy\)"),
        ("t,A\n2024-02-30 10:00,2\n", "line 2, column 't': .* is not a date"),
        ("t,A\n2024-02-03 10:00,2\n10:01,2\n", "line 3, column 't': .* give every row a date"),
        ("t,A\n45355.4166666667,2\n", r"spreadsheet's date; put \(excel\)"),
        ("t,A\n1709546400000,2\n", r"put \(ms\)"),
        ("t,A\n20240314,2\n", r"may be a date; put \(ymd\)"),
        ("t,A\n,rods\n1,2\n", "'rods' is not a unit of length"),
        ("t,A (mm),sigma\n1,2000,5\n", "column 'sigma': it has no unit, while another column is in mm"),
        ("t\t\tA\t\tB\n1\t2\t3\n", "line 1: the header has gaps"),
        ("t,A,a\n1,2,3\n", "two columns hold the range to 'A'"),
        ("t,A,sigma\n1,2,0\n", "line 2, column 'sigma': a sigma must be above 0"),
        ("t,beacon,range\n1,A,2\n1,D,3\n", "line 3, column 'beacon': 'D' is not a beacon"),
        ("t,beacon,range,x,y\n1,D,3,5,\n", "line 2, column 'y': a coordinate of the beacon is missing"),
        ("1,2\n2,3\n", "2 columns and no header; .* --columns"),
        ("t,volume\n1,2\n", "no column holds observations: the columns are t, volume"),
        ("t,lat,lon\n1,50,10\n", '"frame": "geodetic"'),
        ("t,A\n", "no rows of data"),
        ("", "the file is empty"),
        (b"\xd0\xcf\x11\xe0 an old workbook", "save the table as xlsx or CSV"),
    ],
)
def test_a_doubt_or_a_fault_is_named_with_its_cure(text, words):
    with pytest.raises(FilterError, match=words):
        epochs(text)


def test_the_points_of_a_date_say_nothing_about_the_decimal_mark():
    assert epochs("date;distance\n14.03.2024;355,425\n", EDM)[0]["distance"] == 355.425


def test_short_rows_under_a_wide_header_are_read_in_small_pieces(monkeypatch):
    monkeypatch.setattr("navfilter.app.formats.delimited._CELLS_AT_ONCE", 20_000)
    text = "t," + ",".join(f"c{k}" for k in range(40)) + "\n" + "1,2\n" * 1500
    sizes = [len(chunk) for chunk in read_chunks(Source("in", text.encode()), Reading(["t"]), Notes("in"))]
    assert sum(sizes) == 1500
    assert max(sizes) < 600


def test_what_is_skipped_is_counted():
    _, warnings = read("Survey\nt,A,B,depth\n1,2,n/a,9\n,3,4,9\n#2,3,4,9\nTotal,5,4,9\n")
    for words in (
        "skipped 1 line above the table (line 1)",
        "skipped 1 cell marked as missing (line 3)",
        "skipped 2 rows with no time (the first at line 4)",
        "skipped 1 row marked as a comment (line 5)",
        "columns not used: 'depth'",
    ):
        assert words in warnings


def test_a_unit_in_a_title_is_pointed_out():
    assert "line 1 mentions feet" in read("Ranges in feet\n" + CLEAN)[1]


@pytest.mark.parametrize("text", ["t,A,B\n1,,3\n2,,\n", "t    A      B\n1           3\n2    NaN    -\n"])
def test_an_empty_cell_is_a_missing_value(text):
    assert epochs(text) == [{"t": 1, "ranges": {"B": 3}}, {"t": 2}]


@pytest.mark.parametrize(("decimal", "value"), [("comma", 3.876), ("point", 3876)])
def test_the_decimal_option_settles_a_doubt(decimal, value):
    assert epochs("t\tA\n1\t3,876\n", decimal=decimal)[0]["ranges"] == {"A": value}


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("t", "2024-03-14T13:45:07.25Z"),
        ("t", "2024-03-14 13:45:07.250"),
        ("t", "2024-03-14T19:15:07.25+05:30"),
        ("t", "2024-03-14T08:45:07,25-0500"),
        ("t", "20240314T134507.25Z"),
        ("time (UTC)", "2024/03/14 13:45:07.25 UTC"),
        ("t", "14.03.2024 13:45:07,25"),
        ("t", "14/03/24 13:45:07.25"),
        ("t", "3/14/2024 1:45:07.25 PM"),
        ("t", "Thu, 14 Mar 2024 13:45:07.25 GMT"),
        ("t", "March 14, 2024 1:45:07.25 pm"),
        ("date;time", "14-Mar-2024;13:45:07.25"),
        ("date;time (hhmmss)", "20240314;134507.25"),
        ("t (excel)", "45365.5730005787"),
        ("timestamp (ms)", "1710423907250"),
    ],
)
def test_a_time_may_be_spelled_in_many_ways(header, cell):
    expected = dt.datetime(2024, 3, 14, 13, 45, 7, 250000, dt.UTC).timestamp()
    assert epochs(f"{header};distance\n{cell};5\n", EDM)[0]["t"] == expected


@pytest.mark.parametrize(("order", "month"), [("dmy", 4), ("mm/dd/yyyy", 3)])
def test_the_order_of_day_and_month_can_be_stated(order, month):
    (epoch,) = epochs("t,distance\n03/04/2024,5\n", EDM, columns=f"t({order}),distance")
    assert dt.datetime.fromtimestamp(epoch["t"], dt.UTC).month == month


def test_times_of_day_run_on_past_midnight():
    found = epochs("time,distance\n23:59:58,5\n00:00:01,5\n23:59:59,5\n0:00:02.5,5\n", EDM)
    assert [epoch["t"] for epoch in found] == [86398, 86399, 86401, 86402.5]


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("1970-01-01 00:01:00 7.7 2500\n", "date,time,-,distance[mm]"),
        ("1970-01-01 00:01:00 7.7 2500\n", "t,-,distance(mm)"),
        ("1970-01-01 00:01:00 7.7 2500\n", "date=1,time=2,distance(mm)=4"),
        ("The log of the day\n60 2.5\n", "t,distance"),
        ("Date,2024-01-01\n\nwhen,far\n60,2.5\n", "t=when,distance=far"),
        ("19700101000100,2.5\n", "t(ymd),distance"),
        ("Zeit (min);Strecke (mm)\n1;2500\n", "t,distance"),
        ("Strecke (mm);Zeit;distance\n2500;60;9\n", "t=zeit, distance=Strecke"),
    ],
)
def test_the_columns_option_says_which_is_which_and_keeps_units(text, columns):
    assert epochs(text, EDM, columns=columns) == [{"t": 60, "distance": 2.5}]


@pytest.mark.parametrize(
    ("columns", "words"),
    [("t,a,b,c", "names 4 columns"), ("t=Zeit", "no column 'Zeit'"), ("t,A=B", "not both")],
)
def test_a_wrong_columns_option_is_refused(columns, words):
    with pytest.raises(FilterError, match=words):
        epochs(CLEAN, columns=columns)


@pytest.mark.parametrize(
    "content",
    [
        "t,007,12\n1,5,6\n",
        "t,beacon,range\n1,7,5\n1,12.0,6\n",
        workbook(Data=[["t", 7, 12], [1, 5, 6]]),
    ],
    ids=["wide", "long", "workbook"],
)
def test_beacon_names_may_look_like_numbers(content):
    model = SHIP | {"beacons": {"007": [0, 0], "12": [9, 0]}}
    assert epochs(content, model) == [{"t": 1, "ranges": {"007": 5, "12": 6}}]


def test_beacon_names_come_before_other_meanings():
    model = SHIP | {"beacons": {"N": [0, 0], "E": [9, 0], "T": [0, 9], "pier_m": [9, 9]}}
    assert epochs("t,n,e,T,pier_m\n1,2,3,4,5\n", model)[0]["ranges"] == {"N": 2, "E": 3, "T": 4, "pier_m": 5}


@pytest.mark.parametrize(("name", "encoding"), [("Маяк", "cp1251"), ("灯塔", "gbk"), ("Łódź", "cp1250")])
def test_the_models_names_settle_the_code_page(name, encoding):
    model = SHIP | {"beacons": {name: [0, 0]}}
    assert epochs(f"t,{name}\n1,5\n".encode(encoding), model)[0]["ranges"] == {name: 5}


def test_a_long_table_carries_sigmas_and_places():
    (epoch,) = epochs("t,beacon,range,sigma (cm),x,y\n1,A,5,,,\n1,buoy,6,20,30,40\n")
    assert epoch["ranges"] == {"A": 5, "buoy": {"value": 6, "sigma": 0.2, "at": [30, 40]}}


def test_a_beacon_read_twice_at_one_time_is_used_twice():
    text = "t,beacon,range\n1,A,5\n1,B,6\n1,A,7\n"
    assert reader(text).lone_target().counts.tolist() == [3]
    assert epochs(text) == [{"t": 1, "ranges": {"A": 5, "B": 6}}, {"t": 1, "ranges": {"A": 7}}]


def test_a_wide_table_carries_bearings_and_sigmas():
    model = SHIP | {"sensors": {"range": {"sigma": 1}, "bearing": {"sigma": 1}}}
    (epoch,) = epochs("t,A,B,sigma_B,sigma,bearing A (gon)\n1,5,6,0.5,2,100\n", model)
    assert epoch["ranges"] == {"A": {"value": 5, "sigma": 2}, "B": {"value": 6, "sigma": 0.5}}
    assert epoch["bearings"] == {"A": 90}


def test_coordinates_beside_ranges_are_not_taken_for_observations():
    found, warnings = read("t,A,x,y\n1,5,100,200\n")
    assert found == [{"t": 1, "ranges": {"A": 5}}]
    assert "columns not used: 'x', 'y'" in warnings


@pytest.mark.parametrize("place", ["-47.5;19.25", "47°30'S;19°15'00\"E", "S 47 30,0;19.25 E"])
def test_latitudes_may_be_in_degrees_minutes_and_seconds(place):
    (epoch,) = epochs(f"t;lat;lon;speed (kn);course\n1;{place};3600;90\n", GNSS)
    assert epoch["position"]["value"] == [-47.5, 19.25]
    assert epoch["velocity"]["value"] == pytest.approx([1852, 0], abs=1e-9)


@pytest.mark.parametrize(
    "text", ["from, to, range\ndoor, desk, 12.03\n", "from,to,range\n,,-\ndoor,desk,12.03\n"]
)
def test_a_table_may_be_mostly_names(text):
    table = read_table(Source("in", text.encode()), expect=("from", "to", "range"))
    assert table.texts(table.require("to")) == ["desk"]


def test_a_hemisphere_may_have_its_own_column():
    (epoch,) = epochs("t,lat,N/S,lon,E/W\n1,47.5,S,19.25,W\n", GNSS)
    assert epoch["position"]["value"] == [-47.5, -19.25]


def test_any_table_can_be_read_by_column():
    text = "Network 7\nFrom;To;Kind;Value\nP1;007;distance;51,198\nP1;P2;angle;12°30'\nP2;P1;distance;\n"
    table = read_table(Source("net", text.encode()), expect=("from", "to", "value"))
    value, kinds = table.require("value"), table.texts(table.require("kind"))
    assert table.texts(table.require("to")) == ["007", "P2", "P1"]
    assert table.lines.tolist() == [3, 4, 5]
    first, last = table.take([kind == "distance" for kind in kinds]).numbers(value, "length")
    assert first == 51.198
    assert math.isnan(last)
    assert table.take([kind == "angle" for kind in kinds]).numbers(value, "angle").tolist() == [12.5]
    with pytest.raises(FilterError, match="no column is called 'sigma'"):
        table.require("sigma")


@pytest.mark.parametrize("day", [dt.date(1970, 1, 2), dt.datetime(1970, 1, 2)])
def test_parquet_may_have_the_date_apart_from_the_time(day):
    frame = pl.DataFrame({"date": day, "time": [dt.time(0, 1), dt.time(0, 2)], "A": 5.0})
    frame.write_parquet(file := io.BytesIO())
    assert [epoch["t"] for epoch in epochs(file.getvalue())] == [86460, 86520]
