"""Whatever the bytes, a reader gives epochs or a FilterError; and what is written is what is read."""

import datetime as dt
import json

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from navfilter import FilterError
from navfilter.app.formats.documents import read_model
from navfilter.app.formats.source import Source
from tests.app.formats.reading import EDM, GNSS, SHIP, epochs, nmea, workbook

SAMPLES = {
    "wide": (SHIP, b"t (s),A,B [mm],sigma\n60,3876.1,7321400,1\n120,3518.4,,2\n"),
    "long": (SHIP, b'time;beacon;range;x;y\n14.03.2024 10:00:00;A;5,5;;\n14.03.2024 10:00:01;"D";6,5;1;2\n'),
    "aligned": (
        GNSS,
        b"date        time      lat   lon\n2024-03-14  10:00:00  47.5  19.5\n2024-03-14 10:00:01 47 19",
    ),
    "workbook": (EDM, workbook(Data=[["t", "distance"], [1, 2.5]])),
    "json": (SHIP, b'[{"t": 1, "ranges": {"A": 5}},\n {"t": 2}]'),
    "lines": (SHIP, b'{"t": 1, "ranges": {"A": 5}}\n{"t": 2}\n'),
    "gpx": (
        GNSS,
        b'<gpx><trk><trkpt lat="1" lon="2"><ele>3</ele><time>2024-03-14T10:00:00Z</time></trkpt></trk></gpx>',
    ),
    "nmea": (  # with no checksums, so that damage reaches the fields
        GNSS,
        b"$GPRMC,235959,A,4807.5,N,01130.0,E,1.0,90.0,311224,,\n$GPVTG,90,T,,M,1,N,2,K\n"
        b"$GPGGA,000000,4807.5,N,01130.0,E,1,8,1,5,M,4,M,,\n$GPZDA,000000,01,01,2025,,\n",
    ),
}
TROUBLE = [*",;\t\n\r\"'#-:.=([{<|e0 \x00é°５", "1e999", "nan", "9" * 30, "\ufeff", "(ft)", "t"]
EDITS = st.lists(
    st.tuples(
        st.floats(0, 1),
        st.integers(0, 8),
        st.sampled_from([t.encode() for t in TROUBLE]) | st.binary(max_size=4),
    ),
    min_size=1,
    max_size=4,
)


def damaged(content, edits):
    for where, cut, new in edits:
        at = int(where * len(content))
        content = content[:at] + new + content[at + cut :]
    return content


def outcome(read):
    try:
        return read()
    except FilterError as error:
        return error


@pytest.mark.parametrize("name", SAMPLES)
@given(edits=EDITS)
def test_a_damaged_file_gives_epochs_or_a_message(name, edits):
    model, content = SAMPLES[name]
    found = outcome(lambda: epochs(damaged(content, edits), model))
    assert found.message.startswith("in") if isinstance(found, FilterError) else len(found) > 0


@given(content=st.binary(max_size=200) | EDITS.map(lambda edits: damaged(json.dumps(SHIP).encode(), edits)))
def test_any_bytes_give_a_model_or_a_message(content):
    found = outcome(lambda: read_model(Source("in", content)))
    assert found.message.startswith("in") if isinstance(found, FilterError) else found.states


@given(
    rows=st.lists(
        st.tuples(st.datetimes(dt.datetime(1971, 1, 1), dt.datetime(2060, 1, 1)), st.floats(1e-3, 1e9)),
        min_size=1,
        max_size=8,
    ),
    separator=st.sampled_from([",", ";", "\t", "   ", " | "]),
    comma=st.booleans(),
    spelling=st.sampled_from(["%Y-%m-%dT%H:%M:%S.%fZ", "%Y/%m/%d %H:%M:%S.%f", "%d.%m.%Y %H:%M:%S.%f"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
@example([(dt.datetime(2024, 3, 14), 1.5)], "   ", True, "%Y-%m-%dT%H:%M:%S.%fZ", "\n", "utf-8")
def test_a_table_reads_back_exactly(rows, separator, comma, spelling, end, encoding):
    mark = "," if comma and separator != "," else "."
    lines = [("t", "distance"), *((t.strftime(spelling), repr(d).replace(".", mark)) for t, d in rows)]
    content = end.join(map(separator.join, lines)).encode(encoding)
    expected = [{"t": t.replace(tzinfo=dt.UTC).timestamp(), "distance": d} for t, d in rows]
    found = epochs(content, EDM, decimal="comma" if mark == "," else None)
    assert found == sorted(expected, key=lambda epoch: epoch["t"])


@given(lat=st.integers(-89_999_999, 89_999_999), lon=st.integers(-179_999_999, 179_999_999))
def test_an_nmea_position_reads_back(lat, lon):
    def spelled(millionths, digits, sides):
        degrees, rest = divmod(abs(millionths), 10**6)
        return f"{degrees:0{digits}}{rest * 60 / 1e6:08.5f},{sides[millionths < 0]}"

    (epoch,) = epochs(nmea(f"GPGLL,{spelled(lat, 2, 'NS')},{spelled(lon, 3, 'EW')},120000,A"), GNSS)
    assert epoch["position"]["value"] == pytest.approx([lat / 1e6, lon / 1e6], abs=1e-12)
