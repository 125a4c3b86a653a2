"""The Earth frames, against pyproj's geodesics and conversions."""

import numpy as np
import pytest
from pyproj import Geod, Transformer

from navfilter import Epochs, Track, replay
from tests.filters.support import FORMS, close

GEOD = Geod(ellps="WGS84")
TO_ECEF = Transformer.from_crs("EPSG:4979", "EPSG:4978")
TO_UTM = Transformer.from_crs("EPSG:4326", "EPSG:32633")
SAILING = {
    "frame": "geodetic",
    "dynamics": {"type": "constant_velocity", "q": 1e-4},
    "sensors": {"position": {"sigma": 0.01}},
}


def ecef(points):
    return np.column_stack(TO_ECEF.transform(*np.atleast_2d(points).T))


@pytest.mark.parametrize("form", ["ud", "srif"])
@pytest.mark.parametrize(
    ("lat", "lon", "course"), [(60, 17.9, 80), (-0.05, 179.95, 45), (89.9, 0, 5), (-35, -70, 270)]
)
def test_a_track_crosses_zones_the_equator_the_date_line_and_the_pole(form, lat, lon, course):
    t = np.arange(0, 30000, 10.0)
    lons, lats, back = GEOD.fwd(*np.broadcast_arrays(lon, lat, course, 10 * t))
    model = {**SAILING, "filter": form}
    out = replay(model, Epochs.from_arrays(model, t, position=np.column_stack([lats, lons])))[3:]
    found = out.navigation
    assert GEOD.inv(found["lon"], found["lat"], lons[3:], lats[3:])[2].max() < 1e-3
    assert np.abs((found["heading"] - back[3:]) % 360 - 180).max() < 1e-3
    assert np.abs(found["speed"] - 10).max() < 1e-3
    assert found["distance_run"][-1] - found["distance_run"][0] == pytest.approx(
        10 * (t[-1] - t[3]), abs=0.01
    )
    assert np.abs(np.hypot(*np.diff(out.state[:, :2], axis=0).T) - 100).max() < 0.5


@pytest.mark.parametrize("axes", [2, 3])
@pytest.mark.parametrize("frame", ["geodetic", "EPSG:32633", "ecef"])
def test_ranges_are_true_distances_and_bearings_true_north(frame, axes):
    """Near the zone's edge and 800 m up, where the grid is 2.6 degrees and 200 ppm off."""
    if frame == "ecef" and axes == 2:
        pytest.skip("ecef has three axes")
    beacons, truth = (
        np.array([[60.03, 18, 700], [59.99, 18.07, 1900], [59.97, 17.95, 20], [60.0, 17.9, 900]]),
        [60, 18, 800.0],
    )
    placed = {"geodetic": beacons, "ecef": ecef(beacons)}.get(frame)
    if placed is None:
        placed = np.column_stack([*TO_UTM.transform(*beacons.T[:2]), beacons[:, 2]])
    model = {
        "frame": frame,
        "dynamics": {"type": "constant", "axes": axes},
        "beacons": dict(zip("ABCD", placed, strict=True)),
        "sensors": {"range": {"sigma": 0.001}, "bearing": {"sigma": 0.01}},
        **({"height": 800} if axes == 2 else {}),
    }
    bearings = GEOD.inv(*np.broadcast_arrays(18, 60, beacons[:, 1], beacons[:, 0]))[0]
    epochs = Epochs.from_arrays(
        model,
        [0, 1],
        ranges=[np.linalg.norm(ecef(beacons) - ecef(truth), axis=1)] * 2,
        bearings=[bearings] * 2,
    )
    out = replay(model, epochs)
    assert [out.navigation[name][1] for name in ("lat", "lon")] == pytest.approx(truth[:2], abs=1e-10)
    assert out.navigation["height"][1] == pytest.approx(800, abs=1e-5)
    assert np.abs(out.observations["residual"]).max() < 1e-4
    if frame.startswith("EPSG"):
        assert out.state[1, :2] == pytest.approx(TO_UTM.transform(60, 18), abs=1e-5)


def test_on_a_grid_the_state_is_the_grids_and_the_heading_is_true():
    lon, lat, _ = GEOD.fwd(*np.broadcast_arrays(18, 60, 0, 5.0 * np.arange(30)))
    grid = np.column_stack(TO_UTM.transform(lat, lon))
    velocity, P = grid[1] - grid[0], np.diag([4.0, 1, 0.5, 0.2])
    model = {**SAILING, "frame": 32633, "initial": {"state": [*grid[0], *velocity], "covariance": P}}
    track = Track(model)
    first = track.step(t=0)
    close(first["state"], [*grid[0], *velocity], 1e-13)
    close(first["covariance"], P, 1e-7)
    last = track.run(
        [{"t": t, "position": grid[t], "velocity": {"value": [0, 5], "sigma": 0.1}} for t in range(30)]
    )[-1]
    assert last["state"] == pytest.approx([*grid[-1], *velocity], abs=1e-3)
    assert (last["navigation"]["heading"] + 180) % 360 == pytest.approx(180, abs=1e-3)
    assert velocity[0] < -0.2


def test_a_geodetic_initial_state_is_a_latitude_and_a_true_velocity():
    model = {
        **SAILING,
        "origin": [50, 0],
        "initial": {"t": 0, "state": [55, 10, 3, 4], "covariance": [4, 1, 0, 0]},
    }
    found = Track(model).step(t=0)["navigation"]
    assert [found[name] for name in ("lat", "lon", "speed", "heading")] == pytest.approx(
        [55, 10, 5, 36.869898]
    )
    assert list(found["ellipse"].values()) == pytest.approx([2, 1, 90])


@pytest.mark.parametrize("form", FORMS)
def test_pseudoranges_give_position_and_clock_with_the_earths_rotation(form):
    """The signals are flown in an inertial frame, independently of the filter's first-order term."""
    receiver, rng = ecef([52.5, 13.4, 70])[0], np.random.default_rng(0)
    sky = ecef(
        np.column_stack([52.5 + rng.uniform(-35, 35, 8), 13.4 + rng.uniform(-60, 60, 8), np.full(8, 2.02e7)])
    )
    lengths = np.linalg.norm(sky - receiver, axis=1)
    for _ in range(3):
        turned = (receiver[0] + 1j * receiver[1]) * np.exp(1j * 7.2921151467e-5 * lengths / 299792458)
        lengths = np.hypot(np.abs(sky[:, 0] + 1j * sky[:, 1] - turned), sky[:, 2] - receiver[2])
    names = [f"G{i}" for i in range(5)] + [f"R{i}" for i in range(3)]
    lengths[5:] += 12
    sensor = {"sigma": 0.5, "offset": {"sigma": 100, "prefixes": ["R"]}}
    model = {
        "filter": form,
        "frame": "ecef",
        "dynamics": {"type": "constant_velocity", "q": [1, 1, 0.01]},
        "sensors": {"pseudorange": sensor},
    }
    epochs = [
        {
            "t": t,
            "pseudoranges": {
                n: {"value": v - 137e3 + 50 * t, "at": at}
                for n, v, at in zip(names, lengths, sky, strict=True)
            },
        }
        for t in range(10)
    ]
    out = replay(model, epochs)
    assert out.states[6:] == ("clock", "clock_drift", "pseudorange.offset.R")
    assert np.abs(out.state[:, :3] - receiver).max() < 0.01
    assert out.state[-1, 6:] == pytest.approx([-137e3 + 450, 50, 12], abs=0.01)


def test_in_ecef_the_noise_is_given_east_north_and_up():
    initial = {"t": 0, "state": ecef([30, 50, 0])[0], "covariance": [0, 0, 0]}
    model = {"frame": "ecef", "dynamics": {"type": "constant", "q": [4, 1, 0]}, "initial": initial}
    assert list(Track(model).step(t=1)["navigation"]["ellipse"].values()) == pytest.approx([2, 1, 90])
