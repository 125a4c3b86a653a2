"""Deakin (2015), Least Squares and Kalman Filtering, Examples 5 to 7, to his printed digits."""

import csv
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from navfilter import Epochs, Track, replay
from navfilter.app import examples
from tests.filters.support import FORMS, SHIP, SHIP_EPOCHS, SHIP_RANGES

pytestmark = pytest.mark.parametrize("form", FORMS)

# Epoch: state, correction, and the upper triangle of the covariance.
PRINTED = {
    2: ([8289.594, 6521.882, 6.823, 3.738], [-5.406, 22.490, -0.177, 0.738],
        [1.009225, -0.797965, 0.033097, -0.026169, 1.439797, -0.026169, 0.047217, 0.506780, -0.000858, 0.507243]),
    3: ([8705.780, 6727.944, 7.046, 3.141], [6.823, -18.189, 0.224, -0.596],
        [0.926924, -0.643621, 0.030398, -0.021105, 1.218371, -0.021105, 0.039955, 0.494715, -0.004015, 0.496822]),
    19: ([15366.544, 9973.570, 6.743, 3.276], [-11.869, -6.708, -0.391, -0.221],
         [0.732074, 0.288579, 0.024112, 0.009501, 0.820826, 0.009502, 0.027033, 0.364017, 0.005200, 0.366470]),
    20: ([15781.273, 10175.278, 7.077, 3.446], [10.148, 5.167, 0.334, 0.170],
         [0.598119, 0.158080, 0.019704, 0.005204, 0.847313, 0.005203, 0.027911, 0.358551, 0.006055, 0.361445]),
}  # fmt: skip
RUN_SPEED_HEADING = {
    2: (461.400, 7.779, 61.286),
    3: (925.806, 7.715, 65.975),
    4: (1390.357, 7.775, 62.905),
    18: (7872.215, 7.945, 63.889),
    19: (8335.291, 7.497, 64.090),
    20: (8796.471, 7.872, 64.039),
}


def test_the_ship_in_the_channel(form):
    out = replay({**SHIP, "filter": form}, SHIP_EPOCHS)
    for epoch, (state, correction, covariance) in PRINTED.items():
        assert_allclose(out.state[epoch - 2], state, atol=5.01e-4, rtol=0)
        assert_allclose(out.correction[epoch - 2], correction, atol=5.01e-4, rtol=0)
        assert_allclose(out.covariance[epoch - 2][np.triu_indices(4)], covariance, atol=5.01e-7, rtol=0)
    for epoch, printed in RUN_SPEED_HEADING.items():
        found = [out.navigation[name][epoch - 2] for name in ("distance_run", "speed", "heading")]
        assert_allclose(found, printed, atol=1e-3, rtol=0)


def test_the_ships_first_gain_follows_from_the_printed_covariance(form):
    """Deakin does not print this gain. It is computed here from his covariance, as K = P H' / R."""
    P = np.zeros((4, 4))
    P[np.triu_indices(4)] = PRINTED[2][2]
    lines = np.array([7875.0 + 60 * 7, 6319.392 + 60 * 3]) - list(SHIP["beacons"].values())
    H = lines / np.linalg.norm(lines, axis=1, keepdims=True)
    gain = replay({**SHIP, "filter": form}, SHIP_EPOCHS[:1]).gain(0)
    assert_allclose(gain, (P + np.triu(P, 1).T)[:, :2] @ H.T, atol=1e-6, rtol=0)


def test_steps_arrays_and_replay_are_identical(form):
    model = {**SHIP, "filter": form}
    track = Track(model)
    streamed = [track.step(epoch) for epoch in SHIP_EPOCHS]
    arrays = Epochs.from_arrays(model, 60.0 * np.arange(1, 20), ranges=SHIP_RANGES[1:])
    assert streamed == replay(model, SHIP_EPOCHS).to_dicts() == replay(model, arrays).to_dicts()


def test_the_edm_starts_from_its_first_reading(form):
    model = {"filter": form, "dynamics": {"type": "constant"}, "sensors": {"distance": {"sigma": 0.01}}}
    readings = [355.425, 355.438, 355.397, 355.429, 355.423] + [355.42] * 245
    out = replay(model, Epochs.from_arrays(model, np.arange(250), distance=readings))
    assert_allclose(out.state[:5, 0], [355.425, 355.4315, 355.4200, 355.4223, 355.4224], atol=5.01e-5, rtol=0)
    assert_allclose([out.gain(k)[0, 0] for k in range(5)], [1, 1 / 2, 1 / 3, 1 / 4, 1 / 5], rtol=1e-12)
    assert out.sigma[-1, 0] == pytest.approx(0.000632, abs=5e-7)


def test_the_temperature_trend(form):
    (table,) = Path(examples.__file__).parent.rglob("temperature*.csv")
    rows = [row for row in csv.reader(table.read_text().splitlines()) if row and row[0][:1].isdigit()]
    rows.insert(0, ["1880", "-0.4656"])  # the example has this year in its `initial`
    model = {
        "filter": form,
        "dynamics": {"type": "constant", "q": 0.01},
        "sensors": {"position": {"sigma": 0.5**0.5}},
    }
    out = replay(model, [{"t": float(year), "position": [float(anomaly)]} for year, anomaly in rows])
    assert_allclose(out.state[[1, 2, 3, -1], 0], [-0.1955, -0.1305, -0.3141, 0.6539], atol=5e-5, rtol=0)
    assert_allclose(
        out.covariance[[1, 2, -1], 0, 0], [0.252475248, 0.172120504, 0.065887234], atol=5e-10, rtol=0
    )
