"""NMEA, GPX and JSON."""

import datetime as dt
import json

import numpy as np
import pytest

from navfilter import FilterError
from navfilter.app.formats.nmea import Decoder
from navfilter.app.formats.notes import Notes
from tests.app.formats.reading import GNSS, epochs, nmea, read, reader, replayed

PLACE = "4807.50,N,01130.00,W"
MIDNIGHT = dt.datetime(2025, 1, 1, tzinfo=dt.UTC).timestamp()


def gga(clock, quality=1, talker="GP"):
    return f"{talker}GGA,{clock},{PLACE},{quality},08,0.9,545.0,M,47.0,M,,"


def rmc(clock, date="010125", status="A"):
    return f"GNRMC,{clock},{status},{PLACE},10.0,90.0,{date},,"


def model(axes=2, **keys):
    return GNSS | {"dynamics": {"type": "constant_velocity", "axes": axes, "q": 0.1}} | keys


def times(log):
    return [epoch["t"] for epoch in epochs(log, GNSS)]


def test_sentences_of_one_time_are_one_epoch():
    log = nmea(rmc("000001.5"), gga("000001.50", talker="BD"), "GNGST,000001.50,1,,,,2.0,3.0,4.0")
    (epoch,) = epochs(log, model(3))
    assert epoch["t"] == MIDNIGHT + 1.5
    assert epoch["position"] == {"value": [48.125, -11.5, 592], "sigma": [3, 2, 4]}
    assert epoch["velocity"]["value"][:2] == pytest.approx([18520 / 3600, 0], abs=1e-12)


def test_speed_is_used_only_if_the_model_has_that_sensor():
    assert "velocity" not in epochs(nmea(rmc("000001")), model(sensors={"position": {"sigma": 3}}))[0]


def test_a_later_date_reaches_back_across_midnight():
    log = nmea(gga("235959"), gga("000000"), "GPZDA,000000,01,01,2025,,", gga("000001"))
    assert times(log) == [MIDNIGHT - 1, MIDNIGHT, MIDNIGHT + 1]


def test_a_log_with_no_date_runs_on_past_midnight():
    found, warnings = read(
        nmea(f"IIGLL,{PLACE},235959,A", "GPZDA,000001,,,,00,", f"IIGLL,{PLACE},000001,A"), GNSS
    )
    assert [epoch["t"] for epoch in found] == [86399, 86401]
    assert "no date" in warnings


@pytest.mark.parametrize("leads", [True, False])
def test_vtg_goes_with_its_own_fix(leads):
    cycles = [[gga(f"00000{k}"), f"GPVTG,0.0,T,,M,,N,{3.6 * k},K"][:: -1 if leads else 1] for k in (1, 2, 3)]
    found = epochs(nmea(*(body for cycle in cycles for body in cycle)), GNSS)
    assert [epoch["velocity"]["value"][1] for epoch in found] == pytest.approx([1, 2, 3])


def test_a_lost_fix_is_a_prediction_and_a_cold_clock_is_not_believed():
    log = nmea(rmc("120000", "060180", "V"), rmc("000001"), rmc("000002"), gga("000002", 6), gga("000003", 0))
    found, warnings = read(log, GNSS)
    assert [(e["t"] - MIDNIGHT, "position" in e) for e in found] == [(1, True), (2, False), (3, False)]
    assert "skipped 3 positions marked as lost" in warnings


def test_damage_is_counted_and_the_rest_is_used():
    log = (
        nmea(gga("000001"))
        + nmea(gga("000002")).replace("4807", "4907")
        + "$GPGGA,000003,4807.50,N,011"
        + nmea(gga("000004"), gga("000004"), gga("000005").replace("4807", "9907"))
        + "receiver restarted\n12:00:06.1 "
        + nmea(gga("000006"))
    )
    found, warnings = read(log.encode() + b"\xb5\x62\x01\x07", GNSS)
    assert [epoch["t"] for epoch in found] == [1, 4, 6]
    for words in ("1 sentence with a bad checksum (line 2)", "2 sentences cut short", "2 lines with no NMEA"):
        assert words in warnings
    assert "1 sentence with the time of the one before" in warnings


def test_a_log_with_no_checksums_is_read():
    assert times(f"${gga('000001')}\n${gga('000002')}\n") == [1, 2]


def test_a_log_with_no_fix_says_why():
    with pytest.raises(FilterError, match="found no epochs; skipped 1 position marked as lost"):
        epochs(nmea(gga("000001", 0)), GNSS)


def test_a_pause_completes_a_fix_once():
    decoder = Decoder(Notes("in"))
    assert decoder.push(nmea(rmc("000001")), 1) == []
    assert [fix.t for fix in decoder.pause()] == [MIDNIGHT + 1]
    decoder.push(nmea(gga("000001")), 2)
    assert decoder.finish() == []


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"frame": "EPSG:32631"}, [500000, 0]),  # where the zone's central meridian meets the equator
        ({"frame": "ecef", "axes": 3}, 6378237 * np.array([np.cos(np.radians(3)), np.sin(np.radians(3)), 0])),
    ],
)
def test_latitude_and_longitude_are_brought_into_the_models_frame(keys, expected):
    for content in (
        nmea("GPGGA,000001,0000.0,N,00300.0,E,1,08,1,90,M,10,M,,"),
        "t,lat,lon,height\n1,0,3,100\n",
    ):
        assert epochs(content, model(**keys))[0]["position"]["value"] == pytest.approx(expected, abs=1e-6)


def test_sigmas_are_turned_into_ecef_axes():
    (epoch,) = epochs("t,lat,lon,h,sigma_e,sigma_n,sigma_u\n1,0,0,0,1,2,3\n", model(3, frame="ecef"))
    assert epoch["position"]["sigma"] == pytest.approx([3, 1, 2])


def test_ecef_needs_heights():
    with pytest.raises(FilterError, match="no heights"):
        epochs(nmea(rmc("000001")), model(3, frame="ecef"))


def test_three_axes_take_fixes_with_and_without_height():
    estimates = replayed(reader(nmea(gga("000001"), rmc("000002"), gga("000003")), model(3)))
    assert estimates.navigation["height"][-1] == pytest.approx(592, abs=0.01)


def gpx(points, prolog=""):
    return (
        f'{prolog}<gpx xmlns="http://www.topografix.com/GPX/1/1"><trk><trkseg>\n{points}</trkseg></trk></gpx>'
    )


POINT = '<trkpt lat="1.5" lon="-2.5"><ele>9</ele><time>2025-01-01T01:00:00+01:00</time></trkpt>\n'


@pytest.mark.parametrize("encoding", ["UTF-8", "UTF-16", "ISO-8859-1"])
def test_gpx_points_with_a_time_are_read(encoding):
    text = gpx(
        POINT + '<trkpt lat="1" lon="2"><name>é</name></trkpt>',
        f'\n<?xml version="1.0" encoding="{encoding}"?>',
    )
    found, warnings = read(text.encode(encoding), model(3))
    assert found == [{"t": MIDNIGHT, "position": {"value": [1.5, -2.5, 9]}}]
    assert "skipped 1 point with no time (line 4)" in warnings


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (gpx(POINT, '<!DOCTYPE gpx [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;&a;">]>'), "declares entities"),
        (gpx(POINT, '<!DOCTYPE gpx [<!ENTITY a SYSTEM "other.gpx">]>'), "declares entities"),
        (gpx("<a>" * 100), "limit of 64"),
        (gpx(POINT)[:-8], "line 3: not valid XML"),
        (gpx(POINT.replace("1.5", "91")), "line 2: a point needs lat"),
        (gpx(POINT.replace("2025-01-01T", "soon")), "line 2: .* is not a time"),
        ("<kml></kml>", "not GPX"),
    ],
)
def test_bad_gpx_is_refused(text, words):
    with pytest.raises(FilterError, match=words):
        epochs(text, GNSS)


EPOCHS = [{"t": 1, "ranges": {"A": 5, "B": None}}, {"t": "1970-01-01T00:00:02Z", "ranges": {"A": 6}}]


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(EPOCHS),
        json.dumps(EPOCHS[::-1], indent=2),
        json.dumps({"epochs": EPOCHS}),
        "[" + ",\n".join(map(json.dumps, EPOCHS)) + ",]",
        "# logged\n" + "\n\n".join(map(json.dumps, EPOCHS)),
        "\n".join(json.dumps([epoch]) for epoch in EPOCHS).encode("utf-16"),
    ],
)
def test_json_may_be_a_list_or_lines(text):
    assert epochs(text) == EPOCHS


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"t": 1}\n\n{"t": 2, "ranges": {"D": 1}}\n', "line 3: ranges.D"),
        ('[{"t": 1}, {"t": 2, "range": 1}]', "epoch 2: .*range"),
        ('{"t": 1}\n{"t": 2}\n{"t": \n', "line 3: not valid JSON"),
        ('[{"t": 1, "t": 2}]', "'t' is given twice"),
        ('{"t": 1}\n{"t": 2, "ranges": {"A": 5, "A": 6}}\n', "line 2: the key 'A' is given twice"),
        ('{"t": 1}\n{"t": 2, "t": 3, "target": "\\u0022\\u0022"}\n', "line 2: the key 't' is given twice"),
        ("[" + '{"t":' * 100_000, "nested too deeply"),
    ],
    ids=range(7),
)
def test_bad_json_names_its_place(text, words):
    with pytest.raises(FilterError, match=words):
        epochs(text)


@pytest.mark.parametrize("name", [2**64 - 1, 2**64 + 1, -(2**63) - 1])
def test_a_long_number_names_a_target_exactly(name):
    assert list(reader(f'{{"t": 1, "tag": {name}, "ranges": {{"A": 5}}}}\n' * 2).targets()) == [str(name)]


@pytest.mark.parametrize(
    ("name", "fixes", "lost"),
    [
        ("fix-losses.nmea", 1264, 534),
        ("boat-gll-only.nmea", 3625, 0),
        ("receiver-with-gst.nmea", 29, 0),
        ("four-segments.gpx", 703, 0),
    ],
)
def test_real_logs_give_every_fix_and_raise_no_doubt(data, name, fixes, lost):
    found, warnings = read((data / "logs" / name).read_bytes(), GNSS)
    assert (sum("position" in epoch for epoch in found), len(found)) == (fixes, fixes + lost)
    assert not any(words in warnings for words in ("jumped", "restarted", "spread", "--time-unit"))
