"""Data frames and paths in; frames and a plot out."""

import datetime as dt
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pyproj import Transformer

import navfilter
from navfilter import Epochs, FilterError, Track
from navfilter.app.cli import main
from navfilter.app.examples import EXAMPLES
from tests.app.formats import room

MODEL, RANGES = room.model(), room.walk()[1]
MICROS = np.arange(30) * 100_000
NOON = np.datetime64("2026-05-28T12:00:00", "us")
POSIX = dt.datetime(2026, 5, 28, 12, tzinfo=dt.UTC).timestamp()
COLUMNS = {name: RANGES[:, "ABCD".index(name)] for name in "DBAC"}
BERLIN = pd.Series(NOON + MICROS).dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin")


def expected(start):
    return navfilter.replay(MODEL, Epochs.from_arrays(MODEL, start + MICROS / 1e6, ranges=RANGES))


FRAMES = {
    "pandas": (lambda: pd.DataFrame({"t": MICROS / 1e6, **COLUMNS}), 0),
    "unit in the name": (lambda: pl.DataFrame({"t (us)": MICROS, **COLUMNS}), 0),
    "pandas duration": (lambda: pd.DataFrame({"time": MICROS.astype("m8[us]"), **COLUMNS}), 0),
    "polars duration": (lambda: pl.DataFrame({"time": MICROS.astype("m8[us]"), **COLUMNS}).lazy(), 0),
    "pandas zone": (lambda: pd.DataFrame({"time": BERLIN, **COLUMNS}), POSIX),
    "pandas index": (lambda: pd.DataFrame(COLUMNS, index=pd.DatetimeIndex(BERLIN)), POSIX),
    "polars zone": (
        lambda: pl.DataFrame({"t": NOON + MICROS, **COLUMNS}).with_columns(
            pl.col("t").dt.cast_time_unit("ns").dt.replace_time_zone("UTC").dt.convert_time_zone("Asia/Tokyo")
        ),
        POSIX,
    ),
    "long": (
        lambda: (
            pd.DataFrame({"t": MICROS / 1e6, **COLUMNS})
            .melt("t", var_name="anchor", value_name="range")
            .sort_values("t", kind="stable")
            .astype({"anchor": "category", "range": "Float64"})
        ),
        0,
    ),
}


@pytest.mark.parametrize("name", FRAMES)
def test_a_frame_is_read_by_its_names_and_its_type_of_time(name):
    make, start = FRAMES[name]
    for estimates in (navfilter.replay(MODEL, make()), Track(MODEL).run(make())):
        assert estimates.t - start == pytest.approx(MICROS / 1e6, abs=1e-6)
        assert estimates.state == pytest.approx(expected(start).state, abs=1e-5)


@pytest.mark.parametrize(
    ("t", "start"),
    [
        (MICROS.astype("m8[us]"), 0),
        (pd.to_timedelta(MICROS, "us"), 0),
        (NOON + MICROS, POSIX),
        (BERLIN, POSIX),
    ],
)
@pytest.mark.parametrize("library", [pd, pl])
def test_from_arrays_reads_types_of_time_and_a_frames_names(t, start, library):
    estimates = navfilter.replay(MODEL, Epochs.from_arrays(MODEL, t, ranges=library.DataFrame(COLUMNS)))
    assert estimates.t - start == pytest.approx(MICROS / 1e6, abs=1e-6)
    assert estimates.state == pytest.approx(expected(start).state, abs=1e-5)


def test_one_epoch_may_have_a_numpy_time_and_a_frames_axes_may_be_swapped():
    assert Track(MODEL).step(t=np.timedelta64(1500, "ms"))["t"] == 1.5
    epochs = Epochs.from_arrays(room.POSITIONS, [0], position=pd.DataFrame({"north": [2.0], "east": [1.0]}))
    assert navfilter.replay(room.POSITIONS, epochs).state[0, :2] == pytest.approx([1, 2])


def test_what_is_not_read_is_told():
    frame = FRAMES["pandas"][0]()
    with pytest.warns(UserWarning, match="columns not used: 'battery'"):
        navfilter.replay(MODEL, frame.assign(battery=3.7))
    with pytest.raises(FilterError, match=r"2 targets \('a', 'b'\)"):
        navfilter.replay(MODEL, frame.assign(tag=["a", "b"] * 15))
    with pytest.raises(FilterError, match="cannot open"):
        navfilter.replay(MODEL, "no-such.csv")


def test_a_path_goes_in_and_the_frames_hold_what_the_csv_holds(capsys):
    ship = EXAMPLES["ship"]
    estimates = navfilter.replay(ship.model(), ship.data_file)
    assert estimates.state[-1, :2] == pytest.approx([15781.273, 10175.278], abs=5e-4)
    main(["replay", str(ship.model_file), str(ship.data_file), "--fields", "navigation,covariance"])
    text = capsys.readouterr().out
    assert estimates.to_polars(["navigation", "covariance"]).equals(pl.read_csv(text.encode()))
    from_csv = pd.read_csv(io.StringIO(text))
    pd.testing.assert_frame_equal(
        estimates.to_pandas(["navigation", "covariance"]), from_csv, check_dtype=False
    )
    assert navfilter.tune(ship.model(), str(ship.data_file)) == navfilter.tune(ship.model(), ship.epochs())


def test_zones_are_a_column():
    zones = {"west": [[0, 0], [3, 0], [3, 6], [0, 6]], "all": [[-1, -1], [9, -1], [9, 7], [-1, 7]]}
    column = navfilter.replay(MODEL | {"zones": zones}, FRAMES["pandas"][0]()).to_polars()["zones"]
    assert (column[0], column[-1]) == ("west|all", "all")


def test_the_plot_draws_the_track_and_each_state(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    estimates = expected(0)
    figure = estimates.plot()
    figure.savefig(io.BytesIO(), dpi=30)
    assert figure.axes[0].lines[0].get_xydata() == pytest.approx(estimates.state[:, :2])
    assert [panel.get_ylabel() for panel in figure.axes[1:]] == ["e (m)", "n (m)", "ve (m/s)", "vn (m/s)"]


@pytest.mark.parametrize(
    ("code", "lat", "lon", "names"), [(2048, -33.9, 18.4, "ws"), (5513, 50.1, 14.4, "sw")]
)
def test_a_grid_that_points_west_and_south_says_so(code, lat, lon, names):
    model = {"frame": code, "dynamics": MODEL["dynamics"], "sensors": {"position": {"sigma": 0.01}}}
    t = np.arange(5.0)
    frame = navfilter.replay(model, pl.DataFrame({"t": t, "lat": lat + t * 1e-5, "lon": lon})).to_pandas()
    assert frame[list(names)].iloc[0].tolist() == pytest.approx(
        Transformer.from_crs(4326, code).transform(lat, lon)
    )
    assert frame["vs"].iloc[-1] == pytest.approx(-1.1, abs=0.03)  # it goes north
    assert "e" not in frame
