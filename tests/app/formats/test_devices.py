"""Each device's own output gives the readings that were simulated, from a file and live."""

import json
import re

import numpy as np
import pytest

from navfilter import FilterError
from navfilter.app.formats import models
from navfilter.app.formats.options import Options
from navfilter.app.formats.reader import Reader
from navfilter.app.formats.source import Source
from tests.app.formats import room
from tests.app.formats.reading import GNSS, epochs, live, nmea, read, replayed

PLACES, RANGES = room.walk()
RANGING = [
    *[(device, room.HEX, 0) for device in (room.les, room.lec, room.links, room.serial)],
    *[(device, "ABCD", 0) for device in (room.espresense, room.round_trip)],
    (room.at_range, "0123", 0),
    (room.wrapped, "ABCD", room.START),
    (room.marvelmind, "0123", room.START),
    (room.rostopic, "0123", room.START),
]


def ranges_of(found, names):
    """(times, ranges), with the epochs of one time as one."""
    merged = {}
    for epoch in found:
        merged.setdefault(epoch["t"], {}).update(epoch["ranges"])
    return np.array(list(merged)), np.array([[row[name] for name in names] for row in merged.values()])


@pytest.mark.parametrize("way", [read, live])
@pytest.mark.parametrize(("device", "names", "start"), RANGING, ids=[row[0].__name__ for row in RANGING])
def test_a_device_gives_its_ranges(device, names, start, way):
    found, _ = way(room.log(device), room.model(names), rate=None if start else 10)
    t, ranges = ranges_of(found, names)
    assert t - start == pytest.approx(np.arange(30) / 10, abs=1e-6)
    assert ranges == pytest.approx(RANGES, abs=1e-9)


@pytest.mark.parametrize("way", [read, live])
@pytest.mark.parametrize("device", [room.gateway, room.listener, room.pozyx, room.les, room.marvelmind])
def test_a_device_gives_its_positions(device, way):
    found, _ = way(room.log(device), room.POSITIONS, rate=10)
    assert np.array([epoch["position"]["value"] for epoch in found]) == pytest.approx(PLACES[:, :2])


@pytest.mark.parametrize(
    "stamp", ["{:.1f},", "[00:00:{:04.1f}] ", "0:00:{:06.3f} -> ", "1970-01-01 00:00:{:04.1f}\t"]
)
def test_a_terminal_may_add_times_prompts_and_damage(stamp):
    lines = [stamp.format(k / 10) + line for k, line in enumerate(room.log(room.les).splitlines())]
    text = "\r\n".join(["=~=~= PuTTY log =~=~=", "dwm> les", *lines[:9], "1A01[0.00,0.", *lines[9:], "dwm> "])
    found, warnings = read(text, room.model(room.HEX))
    t, ranges = ranges_of(found, room.HEX)
    assert t == pytest.approx(np.arange(30) / 10)
    assert ranges == pytest.approx(RANGES)
    assert "skipped 2 lines with no DWM1001 shell report" in warnings


def timed_lec(k, place, ranges):
    return f"{room.START + k / 10},{room.lec(k, place, ranges)}"


def grouped(text, mark, point, separator):
    def cell(old):
        if found := re.fullmatch(r"([1-9]\d*)(\.\d+)?", old):
            old = f"{int(found[1]):_}{found[2] or ''}"
        new = old.replace(".", point).replace("_", mark)
        return f'"{new}"' if separator in new else new

    return "".join(separator.join(map(cell, row.split(","))) + "\n" for row in text.splitlines())


SAVED_AGAIN = {
    "thousands commas": lambda text: grouped(text, ",", ".", ","),
    "thousands commas, with tabs": lambda text: grouped(text, ",", ".", "\t"),
    "thousands points": lambda text: grouped(text, ".", ",", ";"),
    "thousands spaces": lambda text: grouped(text, "\xa0", ",", ";"),
    "thousands apostrophes": lambda text: grouped(text, "'", ".", ";"),
    "exponents": lambda text: re.sub(r"\d+\.\d+|\d{13}", lambda found: f"{float(found[0]):.12E}", text),
    "title": lambda text: "Hall 2" + "," * 14 + "\n" + text,
    "empty rows": lambda text: text + ("," * 14 + "\n") * 40,
}


@pytest.mark.parametrize("change", SAVED_AGAIN)
@pytest.mark.parametrize(("device", "names"), [(room.marvelmind, "0123"), (timed_lec, room.HEX)])
def test_a_log_may_have_passed_through_a_spreadsheet(device, names, change):
    text, model = room.log(device), room.model(names)
    assert epochs(SAVED_AGAIN[change](text), model) == epochs(text, model)


def test_marvelmind_may_have_a_point_in_its_whole_numbers():
    text, model = room.log(room.marvelmind), room.model("0123")
    assert epochs(re.sub(r"(?m)(^|,)(\d+)(?=,)", r"\1\2.0", text), model) == epochs(text, model)


@pytest.mark.parametrize(
    "text", [room.log(room.marvelmind), "t,0,1\n" + "1780000000000,3,6\n" * 2], ids=range(2)
)
def test_times_that_a_spreadsheet_has_shortened_are_named(text):
    _, warnings = read(re.sub(r"\d{13}", "1.78E+12", text), room.model("0123"))
    assert re.search(r"1\.78E\+12 at line \d, seem to have lost digits", warnings)


def test_a_log_may_begin_after_the_ranges_of_its_first_line():
    text, model = room.log(room.lec), room.model(room.HEX)
    assert epochs("69,POS,2.00,2.00,1.00,88\n" + text, model, rate=10) == epochs(text, model, rate=10)


def test_messages_that_are_lists_may_be_saved_as_one_list():
    text = room.log(room.pozyx)
    whole = json.dumps(list(map(json.loads, text.splitlines())), indent=2)
    assert epochs(whole, room.POSITIONS) == epochs(text, room.POSITIONS)


def test_data_with_no_time_asks_for_a_rate_in_a_file_and_is_stamped_live():
    with pytest.raises(FilterError, match=r"line 1: there is no time.*--rate"):
        epochs(room.log(room.les), room.model(room.HEX))
    found, _ = live(room.log(room.les), room.model(room.HEX), step=0.25)
    assert np.diff([epoch["t"] for epoch in found]) == pytest.approx(0.25, abs=1e-5)


def test_a_round_trip_of_100000_is_no_reply_and_a_negative_one_is_real():
    text = "A RTT(mm),B RTT(mm),C RTT(mm)\n100000.0,-120.0,5000\n"
    assert epochs(text, room.model(), rate=1) == [{"t": 0, "ranges": {"B": -0.12, "C": 5}}]


def test_ros_topics_with_the_anchors_coordinates_need_no_model():
    header = "%time,field.stamp,field.id,field.x,field.y,field.z,field.distanceFromTag,field.rssi\n"
    texts = [
        header + "".join(f"{k * 10**8},0,{a},{x},{y},{z},{r},-80\n" for k, r in enumerate(RANGES[:, a]))
        for a, (x, y, z) in enumerate(room.ANCHORS)
    ]
    sources = [Source(f"A{a}.csv", text.encode()) for a, text in enumerate(texts)]
    model = models.model_of_files(sources, Options(), 1.0)
    assert model.beacons == room.model("0123")["beacons"]
    estimates = replayed(Reader(model, sources))
    assert estimates.t == pytest.approx(np.arange(30) / 10)
    assert estimates.state[-1, :2] == pytest.approx([4.9, 2], abs=0.1)


FIX = {"class": "TPV", "mode": 3, "time": "1970-01-01T00:00:01.000Z", "lat": 50, "lon": -4}
PHONE = "time,lat,lon,elevation,accuracy,bearing,speed\n"
EAST = {"value": [pytest.approx(2), pytest.approx(0, abs=1e-12)]}
SIGMA = pytest.approx([3 / 1.5096] * 2, rel=1e-4)  # a Rayleigh distribution has 68% within 1.5096 sigmas


@pytest.mark.parametrize(
    ("text", "sigma", "velocity"),
    [
        (PHONE + "1,50,-4,9,3,90,2", SIGMA, EAST),
        (PHONE + "1,50,-4,9,0,-1,2", None, None),
        (PHONE + "1,50,-4,9,-1,90,-1", None, None),
        ("time,horizontalAccuracy,speed,bearing,longitude,latitude\n1,3,2,90,-4,50", SIGMA, EAST),
        (
            '"Time (s)","Latitude (°)","Longitude (°)","Velocity (m/s)","Direction (°)"\n1E0,5E1,-4E0,2E0,9E1',
            None,
            EAST,
        ),
        (f"MMSI,BaseDateTime,LAT,LON,SOG,COG\n7,1970-01-01T00:00:01,50,-4,{2 * 3600 / 1852},90", None, EAST),
        ("MMSI,BaseDateTime,LAT,LON,SOG,COG\n7,1970-01-01T00:00:01,50,-4,102.3,90", None, None),
        (
            "MMSI,BaseDateTime,LAT,LON,SOG,COG\n7,1970-01-01T00:00:01,50,-4,5,360.0\n7,1970-01-01T00:00:02,91,181,102.3,360",
            None,
            None,
        ),
        (
            '{"class":"VERSION"}\n' + json.dumps(FIX | {"speed": 2, "track": 90, "epx": 8, "epy": 6}),
            [4, 3],
            EAST,
        ),
        (f"{json.dumps(FIX)}\n{json.dumps(FIX)}\n{json.dumps(FIX | {'mode': 1})}\n", None, None),
        (
            nmea(
                "GNGNS,000001,5000.0,N,00400.0,W,AANN,13,0.9,10.0,52.0,,", "GPGNS,000001,,,,,,08,,,,10.5,1001"
            ),
            None,
            None,
        ),
    ],
    ids=range(11),
)
def test_a_fix_has_its_accuracy_and_velocity_or_none(text, sigma, velocity):
    first, *others = epochs(text, GNSS)
    assert (first["t"], first["position"]["value"]) == (1, [50, -4])
    assert (first["position"].get("sigma"), first.get("velocity")) == (sigma, velocity)
    assert not any("position" in epoch for epoch in others)


@pytest.mark.parametrize("way", [read, live])
@pytest.mark.parametrize(
    ("names", "values"),
    [
        ("LatitudeDegrees,LongitudeDegrees,SpeedMps,AccuracyMeters,BearingDegrees,UnixTimeMillis", "2,3,90"),
        ("Latitude,Longitude,Speed,Accuracy,(UTC)TimeInMs", "2,3"),
    ],
)
def test_gnsslogger_gives_the_fixes_of_its_best_provider(names, values, way):
    rows = (
        f"Fix,{by},50,-4,{values},{room.START + k}000\nRaw,1,2,3\n" for k in range(3) for by in ("GPS", "NLP")
    )
    found, _ = way(f"# Raw,a,b,c\n# Fix,Provider,{names}\n#\n{''.join(rows)}", GNSS)
    assert [epoch["t"] - room.START for epoch in found] == [0, 1, 2]
    assert found[0]["position"] == {"value": [50, -4], "sigma": SIGMA}


@pytest.mark.parametrize("way", [read, live])
def test_columns_map_json_by_dotted_paths(way):
    lines = (
        json.dumps(
            {
                "meta": {"ms": 100 * k},
                "seen": [{"mac": a, "cm": 100 * r} for a, r in zip("ABCD", row, strict=True)],
            }
        )
        for k, row in enumerate(RANGES.tolist())
    )
    text = "\n".join(lines) + "\n"
    found, _ = way(text, room.model(), columns="t(ms)=meta.ms,beacon=seen.mac,range(cm)=seen.cm")
    assert ranges_of(found, "ABCD")[1] == pytest.approx(RANGES)
    with pytest.raises(FilterError, match=r"no path 'meta\.s'; did you mean 'meta\.ms'"):
        epochs(text, room.model(), columns="t=meta.s")


def test_other_keys_of_an_epoch_are_left_out_but_a_misspelt_one_is_refused():
    found, warnings = read('{"time": 1, "battery": 80, "ranges": {"A": 5}}\n' * 2)
    assert (found[0], warnings) == ({"t": 1, "ranges": {"A": 5}}, "in: keys not used: 'battery'")
    with pytest.raises(FilterError, match="did you mean 'bearings'"):
        epochs('{"t": 1, "ranges": {"A": 5}, "baerings": {"A": 5}}\n' * 2)


def test_binary_data_is_named():
    with pytest.raises(FilterError, match=r"binary \(u-blox UBX\)"):
        epochs(b"\xb5\x62" + np.random.default_rng(0).bytes(900), GNSS)


@pytest.mark.parametrize(
    "start", ["46.88,N,00115.0,W,7.7,91.2*59\n", "DWM1001 TWR\nCopyright : 2016 2017\n12 34\n"]
)
def test_a_link_with_no_model_may_begin_with_half_a_line_or_a_banner(start):
    assert len(live(start + room.log(room.les, 3), None)[0]) == 3
    assert (
        len(
            live(
                start + nmea(*(f"GPRMC,00000{k},A,4812.0,N,01124.0,E,,,080325,,,A" for k in range(3))), None
            )[0]
        )
        == 3
    )
