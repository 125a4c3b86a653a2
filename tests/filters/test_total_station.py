"""An EDM's corrections against published values, and polar sightings against exact geometry."""

import numpy as np
import pyproj
import pytest

from navfilter import Epochs, FilterError, Track, replay

CONSTANT = {"type": "constant"}


def corrected(weather, wavelength=658, index=1.000286338, **keys):
    """What a reading of 1,000 m becomes."""
    block = {"sigma": 0.001, "atmosphere": {"wavelength": wavelength, "reference_index": index}} | keys
    weather = dict(zip(("temperature", "pressure", "humidity"), weather, strict=False))
    return Track({"dynamics": CONSTANT, "sensors": {"distance": block}}).step(
        t=0, distance=1000, weather=weather
    )["state"][0]


def test_the_refractivity_of_standard_air_is_that_of_the_iag():
    assert (1000 / corrected((12, 1013.25, 60), index=1) - 1) * 1e6 == pytest.approx(286.34, abs=0.005)


@pytest.mark.parametrize("weather", [(12, 1013.25, 60), (-20, 1040, 30), (35, 850, 90), (0, 700, 0)])
def test_the_correction_is_that_of_leicas_tps1200_manual(weather):
    t, p, h = weather
    ppm = 285.93 - (0.29493 * p - 4.126e-4 * h * 10 ** (7.5 * t / (237.3 + t) + 0.7857)) / (1 + t / 273.15)
    assert (corrected(weather, 670, 1.00028593) - 1000) * 1000 == pytest.approx(ppm, abs=0.03)


def test_weather_holds_until_it_is_given_again_also_through_a_snapshot():
    block = {
        "sigma": 0.001,
        "constant": -0.0344,
        "atmosphere": {"wavelength": 658, "reference_index": 1.000286338},
    }
    track = Track({"dynamics": {"type": "constant", "q": 1e6}, "sensors": {"distance": block}})
    assert track.step(t=0, distance=1000)["state"] == pytest.approx([999.9656], abs=1e-9)
    track.step(t=1, weather={"temperature": 30, "pressure": 900, "humidity": 20})
    track = Track.restore(track.model, track.snapshot())
    state = track.step(t=2, distance=1000, weather={"temperature": 5})["state"][0]
    assert state == pytest.approx(corrected((5, 900, 20)) - 0.0344, abs=1e-9)


@pytest.mark.parametrize(
    ("weather", "path"), [((285,), "temperature"), ((12, 101325), "pressure"), ((12, 29.9), "pressure")]
)
def test_weather_in_the_wrong_unit_is_refused(weather, path):
    with pytest.raises(FilterError) as caught:
        corrected(weather)
    assert caught.value.path == f"weather.{path}"


def test_a_constant_is_added_to_each_range():
    beacons = {"A": [0, 0], "B": [6, 0], "C": [3, 10]}
    track = Track(
        {"dynamics": CONSTANT, "beacons": beacons, "sensors": {"range": {"sigma": 0.01, "constant": 0.25}}}
    )
    assert track.step(t=0, ranges={"A": 4.75, "B": 4.75, "C": 5.75})["state"] == pytest.approx([3, 4])


def station(at=(100, 200, 30), dynamics=CONSTANT, **keys):
    block = {"sigma": 0.001, "ppm": 1, "sigma_angle": 0.0003, "constant": 0.0344}
    return {"dynamics": dynamics, "beacons": {"S": list(at)}, "sensors": {"polar": block}} | keys


def sighting(e, n, u):
    slope = np.sqrt(e * e + n * n + u * u)
    return {
        "bearing": np.degrees(np.arctan2(e, n)) % 360,
        "zenith": np.degrees(np.arccos(u / slope)),
        "distance": slope - 0.0344,
    }


@pytest.mark.parametrize("face_two", [False, True])
def test_one_sighting_fixes_the_prism_with_the_textbook_covariance(face_two):
    read = sighting(0.0, -600.0, 0.0)
    read |= {"bearing": 0.0, "zenith": 270.0} if face_two else {}
    estimate = Track(station()).step(t=0, polar={"S": read})
    assert estimate["state"] == pytest.approx([100, -400, 30], abs=1e-7)
    across = 600 * np.radians(0.0003)
    assert np.sqrt(np.diag(estimate["covariance"])) == pytest.approx([across, 0.0016, across], 1e-3)


@pytest.mark.parametrize("frame", ["geodetic", "ecef"])
def test_on_the_earth_the_angles_are_in_the_stations_horizon(frame):
    cart = pyproj.Transformer.from_pipeline("+proj=cart +ellps=WGS84")
    origin, prism = cart.transform(15.0, 47.0, 400.0), cart.transform(15.02, 46.99, 900.0)
    steps = "+proj=topocentric +ellps=WGS84 +lon_0=15 +lat_0=47 +h_0=400"
    read = sighting(*pyproj.Transformer.from_pipeline(steps).transform(*prism))
    estimate = Track(station(origin if frame == "ecef" else (47, 15, 400), frame=frame)).step(
        t=0, polar={"S": read}
    )
    found = estimate["navigation"]
    assert cart.transform(found["lon"], found["lat"], found["height"]) == pytest.approx(prism, abs=1e-5)
    level = np.linalg.norm(read["distance"] * np.sin(np.radians(read["zenith"])))
    assert found["ellipse"]["a"] == pytest.approx(level * np.radians(0.0003), 0.01)


def test_a_moving_prism_is_tracked_past_north_with_an_honest_covariance():
    rng, count, q = np.random.default_rng(0), 2000, 1e-6
    velocity = [0.2, 0, 0] + np.cumsum(rng.normal(0, q**0.5, (count, 3)), axis=0)
    truth = [-200, 300, 40] + np.cumsum(velocity, axis=0)
    read = sighting(*truth.T)
    sigmas = {"bearing": 0.0003, "zenith": 0.0003, "distance": 0.001 + 1e-6 * read["distance"]}
    model = station((0, 0, 0), {"type": "constant_velocity", "q": q})
    polar = {"S": {part: rng.normal(read[part], sigmas[part]) for part in read}}
    out = replay(model, Epochs.from_arrays(model, np.arange(count), polar=polar))
    errors = out.state[:, :3] - truth
    nees = np.einsum("ki,kij,kj->k", errors, np.linalg.inv(out.covariance[:, :3, :3]), errors)
    assert nees.mean() == pytest.approx(3, 0.15)


@pytest.mark.parametrize(
    ("model", "read", "words"),
    [
        (station((0, 0)), {"zenith": 80}, "needs 3 axes"),
        (station(), {"zenit": 80}, "zenith"),
        (station() | {"sensors": {"polar": {"sigma": 1}}}, {"bearing": 80}, "sensors.polar.sigma_angle"),
        (station(), 5, "object"),
    ],
)
def test_a_sighting_that_cannot_be_used_is_refused(model, read, words):
    with pytest.raises(FilterError, match=words):
        Track(model).step(t=0, polar={"S": read})
