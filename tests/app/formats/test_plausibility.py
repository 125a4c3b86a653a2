"""Faults of units, codes and clocks are put right or named, in files and live; sound data is left alone."""

import datetime as dt
import json

import numpy as np
import pytest

from navfilter import FilterError
from tests.app.formats import room
from tests.app.formats.reading import EDM, GNSS, epochs, live, nmea, read, reader

ROOM = room.model()
T = np.arange(40) / 10
seeds = pytest.mark.parametrize("seed", range(3))
both_ways = pytest.mark.parametrize("way", [read, live])


def walked(seed=0, count=40):
    chance = np.random.default_rng(seed)
    return room.walk(count, seed, chance.uniform(1, 3, 2), chance.uniform(0.5, 1, 2))[1]


def lines(times, ranges):
    rows = zip(np.asarray(times).tolist(), ranges.tolist(), strict=True)
    return "".join(
        json.dumps({"t": t, "ranges": dict(zip("ABCD", row, strict=True))}) + "\n" for t, row in rows
    )


def times(found):
    return np.array([epoch["t"] for epoch in found])


def values(found):
    return np.array([list(epoch["ranges"].values()) for epoch in found])


@both_ways
@pytest.mark.parametrize("form", [room.table, lines])
@pytest.mark.parametrize(("count", "name"), [(1e3, "milli"), (1e6, "micro"), (1e9, "nano")])
def test_posix_times_in_a_finer_unit_are_put_right(form, count, name, way):
    found, warnings = way(form(((room.START + T) * count).round(), walked()), ROOM)
    assert times(found) - room.START == pytest.approx(T, abs=1e-5)
    assert f"read as {name}seconds since 1970" in warnings


@seeds
@both_ways
@pytest.mark.parametrize(("count", "symbol"), [(1e3, "ms"), (1e6, "us")])
def test_a_counter_is_named_and_the_cure_works(seed, count, symbol, way):
    ticks = ((52 + T + np.random.default_rng(seed).uniform(0, 0.01, 40)) * count).round()
    assert f"Give --time-unit {symbol}," in way(room.table(ticks, walked(seed)), ROOM)[1]
    for form in (room.table, lines):
        found, warnings = way(form(ticks, walked(seed)), ROOM, time_unit=symbol)
        assert (times(found), warnings) == (pytest.approx(ticks / count), "")


@seeds
@pytest.mark.parametrize("form", [room.table, lines])
@pytest.mark.parametrize(("count", "symbol"), [(1e3, "mm"), (100, "cm")])
def test_ranges_in_a_finer_unit_are_put_right_in_a_file_and_named_live(seed, form, count, symbol):
    text = form(T, (walked(seed) * count).round())
    found, warnings = read(text, ROOM)
    assert values(found) == pytest.approx(walked(seed))
    assert f"--length-unit {symbol} says so" in warnings
    assert f"give --length-unit {symbol}" in live(text, ROOM)[1]
    found, warnings = live(text, ROOM, length_unit=symbol)
    assert (values(found), warnings) == (pytest.approx(walked(seed)), "")


def test_feet_and_positions_in_millimetres_are_only_named():
    found, warnings = read(room.table(T, walked() / 0.3048), ROOM)
    assert values(found) == pytest.approx(walked() / 0.3048)
    assert "give --length-unit ft" in warnings
    assert (
        "--length-unit mm" in read(room.table(T, 1000 * room.walk(40)[0][:, :2], "t,x,y"), room.POSITIONS)[1]
    )


@seeds
def test_sound_or_merely_bad_ranges_get_no_advice_about_units(seed):
    ranges = walked(seed)
    far = room.walk(40, seed, (300, 200))[1]
    still = room.walk(40, seed, (3, 3), (0, 0))[1]
    for t, found in ((T, ranges[:, [1, 0, 2, 3]]), (T, ranges + [0, 9, 0, 0]), (T, far), (T * 600, still)):
        assert read(room.table(t.round(1), found), ROOM)[1] == ""


@pytest.mark.parametrize("name", ["plaza1", "labyrinth", "hanyang-a1", "hanyang-b4", "wifi-1", "wifi-3"])
def test_real_tracks_raise_no_doubt(data, name):
    model = json.loads((data / name / "model.json").read_text())
    opened = reader((data / name / "ranges.csv").read_bytes(), model)
    opened.lone_target()
    assert [sentence for sentence in opened.warnings() if "of exactly 0" not in sentence] == []


@both_ways
@pytest.mark.parametrize(("code", "given"), [(0, ()), (-1, ()), (65.535, ()), (9999, ()), (4.44, ("4.44",))])
def test_a_code_is_no_reading(code, given, way):
    ranges = walked() + 0.001
    ranges[20:30, 2] = code
    found, warnings = way(room.table(T, ranges), ROOM, missing=given)
    assert ["C" in epoch["ranges"] for epoch in found] == [not 20 <= k < 30 for k in range(40)]
    assert "line 22" in warnings


def test_missing_takes_words_and_holds_in_json():
    assert epochs("t,A,B\n1,ERR,5\n", missing=("ERR",)) == [{"t": 1, "ranges": {"B": 5}}]
    assert epochs('[{"t": 1, "ranges": {"A": 77, "B": 5}}]', missing=("77",)) == [
        {"t": 1, "ranges": {"B": 5}}
    ]


@pytest.mark.parametrize("text", ["t,anchor,range\n1,A,5\n1,Z,6\n", '[{"t": 1, "ranges": {"A": 5, "Z": 6}}]'])
def test_an_unlisted_beacon_names_the_option_that_skips_it(text):
    with pytest.raises(FilterError, match="--skip-unknown"):
        epochs(text)
    found, warnings = read(text, skip_unknown=True)
    assert found == [{"t": 1, "ranges": {"A": 5}}]
    assert "skipped 1 reading of the unlisted beacon 'Z'" in warnings


@pytest.mark.parametrize("frame", ["geodetic", "ecef", "EPSG:32630"])
def test_null_island_is_no_fix_unless_the_track_is_there(frame):
    model = GNSS | {"frame": frame, "dynamics": {"type": "constant_velocity", "axes": 3, "q": 1}}
    text = "t,lat,lon,height\n1,0,0,0\n2,{0},-{0},0\n3,0.0,0.0,0\n4,{0},-{0},0\n"
    assert times(epochs(text.format(4), model)).tolist() == [2, 4]
    assert times(epochs(text.format(0.001), model)).tolist() == [1, 2, 3, 4]


@both_ways
@pytest.mark.parametrize(("unit", "count", "bits"), [("us", 1e6, 32), ("ms", 1e3, 32), ("ms", 1e3, 16)])
def test_a_counter_that_wraps_runs_on(unit, count, bits, way):
    ticks = (2**bits + ((T - 1.73) * count).round()) % 2**bits
    found, warnings = way(room.table(ticks, walked(), f"t ({unit}),A,B,C,D"), ROOM)
    assert times(found) - times(found)[0] == pytest.approx(T, abs=1e-6)
    assert values(found) == pytest.approx(walked())
    assert f"a {bits}-bit counter" in warnings
    assert "line 20" in warnings


@seeds
@both_ways
def test_a_clock_that_restarts_runs_on(seed, way):
    t = np.arange(60) / 10
    found, warnings = way(room.table(np.where(t < 3.5, t, t - 3.45).round(2), walked(seed, 60)), ROOM)
    assert times(found) == pytest.approx(t, abs=1e-5)
    assert values(found) == pytest.approx(walked(seed, 60))
    assert "clock restarted at line 37" in warnings


@seeds
def test_rows_that_are_merely_out_of_order_are_sorted(seed):
    rows = np.arange(40)
    for order in (
        np.r_[rows[::2], rows[1::2]],
        np.roll(rows, 17),
        np.random.default_rng(seed).permutation(40),
    ):
        found, warnings = read(room.table(T[order], walked(seed)[order]), ROOM)
        assert (times(found), values(found)) == (pytest.approx(T), pytest.approx(walked(seed)))
        assert "have been sorted (at line" in warnings


def sailed(wrong):
    """Twenty fixes across a midnight, with `wrong(k)` days added to the date of each."""
    start = dt.datetime(2025, 3, 8, 23, 59, 50, tzinfo=dt.UTC)
    stamps = [start + dt.timedelta(days=wrong(k), seconds=k) for k in range(20)]
    return nmea(
        *(f"GPRMC,{s:%H%M%S},A,4812.0,N,01124.0,E,,,{s:%d%m%y},,,A" for s in stamps)
    ), start.timestamp()


@both_ways
@pytest.mark.parametrize(
    "wrong",
    [lambda k: k == 9, lambda k: -(k == 10), lambda k: 365 * (k in (5, 6)), lambda k: -7168 * (k >= 10)],
    ids=["early", "late", "a year twice", "rollover"],
)
def test_a_wrong_date_is_put_right(wrong, way):
    log, start = sailed(lambda k: int(wrong(k)))
    found, warnings = way(log, GNSS)
    assert (times(found) - start).tolist() == list(range(20))
    assert "the date jumped by" in warnings


def test_live_a_wild_time_is_dropped_and_a_real_gap_is_kept():
    t = np.where(np.arange(40) < 30, T, T + 5000)
    wild = np.where(np.arange(40) == 10, 7e5, t)
    found, warnings = live(lines(wild, walked()), ROOM)
    assert times(found) == pytest.approx(np.delete(t, 10))
    assert "far ahead of those before and after (line 11)" in warnings


@seeds
@pytest.mark.parametrize("together", [False, True])
def test_whole_seconds_are_spread_only_if_the_readings_move_within_them(seed, together):
    t = np.arange(3, 100) / 5
    east = 3 * (np.floor(t) if together else t) + np.random.default_rng(seed).normal(0, 0.5, len(t))
    found, warnings = read(room.table(np.floor(t), np.column_stack([east, 0 * t]), "t,x,y"), room.POSITIONS)
    assert times(found) == pytest.approx(np.floor(t) if together else t)
    assert ("spread" in warnings) != together


def test_repeated_readings_of_a_fixed_distance_keep_their_times():
    assert times(epochs("t,distance\n" + "".join(f"{k // 4},{k}\n" for k in range(40)), EDM))[-1] == 9


def gga(clock, quality=1, hdop=1.0, separation="47.0"):
    return f"GPGGA,{clock},4812.0,N,01124.0,E,{quality},10,{hdop},500.0,M,{separation},M,,"


@pytest.mark.parametrize(
    ("stated", "quality", "hdop", "sigma"),
    [
        (0.02, 4, 0.7, None),
        (0.02, 5, 1, 0.3),
        (0.02, 1, 2.5, 5),
        (1.5, 1, 0.9, None),
        (5, 1, 6, 15),
        (None, 2, 2, 1.6),
    ],
)
def test_the_sigma_follows_the_quality_and_the_hdop(stated, quality, hdop, sigma):
    (epoch,) = epochs(nmea(gga("000001", quality, hdop)), GNSS | {"sensors": {"position": {"sigma": stated}}})
    assert epoch["position"].get("sigma") == (sigma and pytest.approx([sigma] * 2))


def test_a_simulator_and_a_missing_geoid_are_named():
    model = GNSS | {"dynamics": {"type": "constant_velocity", "axes": 3, "q": 1}}
    warnings = read(nmea(gga("000001", 8, separation="")), model)[1]
    assert "simulator" in warnings
    assert "above sea level, not above the ellipsoid" in warnings
    found = epochs(nmea(gga("000001"), gga("000002", separation="")), model)
    assert [epoch["position"]["value"][2] for epoch in found] == [547, 547]


def test_one_time_in_two_roundings_is_one_epoch():
    log = nmea(
        *(s for k in (1, 2) for s in (f"GPGLL,4812.0,N,01124.0,E,00000{k}.296,A", gga(f"00000{k}.30")))
    )
    assert times(epochs(log, GNSS)).tolist() == [1.296, 2.296]
    assert len(epochs(nmea(gga("000001"), gga("000001.2"), gga("000001.4")), GNSS)) == 3
