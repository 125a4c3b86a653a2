import numpy as np
import pytest

from navfilter import Epochs, FilterError, Model, replay, tune
from tests.filters.support import ROOM, as_epochs, constant_velocity, ranges_to

LEVEL = {"dynamics": {"type": "constant", "q": 1.0}, "sensors": {"position": {"sigma": 1.0}}}


def values(result):
    return [parameter["value"] for parameter in result["parameters"].values()]


def simulated(count, q, seed):
    rng, (F, Q) = np.random.default_rng(seed), constant_velocity(0.1, q, axes=2)
    x, states = np.array([13.0, 12, 0, 0]), []
    for noise in rng.multivariate_normal(np.zeros(4), Q, count):
        states.append(x := F @ x + noise)
    return np.arange(count) / 10, np.array(states)[:, :2]


@pytest.mark.parametrize("shift", [0, 1e6])
def test_the_nile_has_its_published_variances_wherever_its_level_lies(data, shift):
    """Durbin and Koopman give 1469.1 and 15099."""
    years, flow = np.loadtxt(data / "logs" / "nile.csv", delimiter=",", skiprows=1).T
    q, sigma = values(tune(LEVEL, Epochs.from_arrays(LEVEL, years, position=flow + shift)))
    assert (q, sigma**2) == (pytest.approx(1469.1, rel=0.005), pytest.approx(15099, rel=0.002))


def test_shifted_data_give_the_same_noise():
    rng = np.random.default_rng(0)
    z = np.cumsum(rng.normal(size=300)) + 3 * rng.normal(size=300)
    near, far = (
        tune(LEVEL, Epochs.from_arrays(LEVEL, range(300), position=z + shift)) for shift in (0, -4.6e6)
    )
    assert values(far) == pytest.approx(values(near), rel=1e-6)


@pytest.mark.parametrize(("q", "sigma", "singly"), [(0.1, 0.01, False), (0.001, 1.0, True)])
def test_outliers_do_not_drag_the_fit_from_a_start_ten_times_wrong(q, sigma, singly):
    t, positions = simulated(1200, 0.01, seed=1)
    ranges, rng = ranges_to(ROOM, positions, seed=2), np.random.default_rng(3)
    ranges += (rng.random(ranges.shape) < 0.05) * rng.uniform(1, 30, ranges.shape)
    model = {**ROOM, "dynamics": {**ROOM["dynamics"], "q": q}, "sensors": {"range": {"sigma": sigma}}}
    epochs = as_epochs(model, t, ranges, singly)
    result = tune(model, epochs)
    for (name, found), truth in zip(result["parameters"].items(), (0.01, 0.1), strict=True):
        assert abs(np.log(found["value"] / truth)) < 3 * found["uncertainty"] < 0.8, name
    assert result["outliers"] == pytest.approx(0.05 * (1200 if singly else 4800), rel=0.25)
    assert Model.parse(result["model"]).outliers.policy == "reject"
    assert replay(result["model"], epochs).summary["variance_test"]["passed"]


def test_a_noise_that_the_data_do_not_show_is_called_undetermined():
    z = 5 + np.tile([1.0, -1.0], 100)
    result = tune(LEVEL, Epochs.from_arrays(LEVEL, range(200), position=z))
    assert result["parameters"]["dynamics.q"]["uncertainty"] is None
    assert "dynamics.q" in result["warnings"][0]
    assert result["model"]["sensors"]["position"]["sigma"] == pytest.approx(1, rel=0.01)


def test_too_little_to_tune_is_refused():
    with pytest.raises(FilterError, match="at least 10"):
        tune(LEVEL, [{"t": t, "position": [t]} for t in range(5)])
    with pytest.raises(FilterError, match="nothing to tune"):
        tune({"dynamics": {"type": "constant"}}, [{"t": 0, "position": {"value": [1], "sigma": 1}}])
