"""The analysis against the real filter's errors, on worlds that are simulated here from first principles."""

import numpy as np
import pytest

from navfilter import Epochs, Model, analyze, replay

RUNS, COUNT = 1000, 12
T = np.arange(1.0, COUNT + 1)
BEACONS = {"A": [-900.0, -500.0], "B": [1100.0, -300.0], "C": [100.0, 1200.0]}
START = [0.0, 0.0, 2.0, 1.0]
MODEL = {
    "dynamics": {"type": "constant_velocity", "axes": 2, "q": 0.01},
    "beacons": BEACONS,
    "sensors": {"range": {"sigma": 0.5}},
    "initial": {"t": 0, "state": START, "covariance": [1, 1, 0.1, 0.1]},
}
SCHEDULE = [{"t": t, "ranges": True} for t in T]


@pytest.fixture
def rng():
    return np.random.default_rng(1977)


def motion(rng, q=0.01, start=START, variances=(1, 1, 0.1, 0.1), runs=RUNS):
    """Positions and velocities (runs, epochs, 4) under white acceleration, in steps of 1 s."""
    x, states = start + rng.normal(size=(runs, 4)) * np.sqrt(variances), []
    for _ in T:
        kick, jitter = rng.normal(size=(2, runs, 2)) * q**0.5
        x = np.hstack([x[:, :2] + x[:, 2:] + kick / 2 + jitter / 12**0.5, x[:, 2:] + kick])
        states.append(x)
    return np.stack(states, axis=1)


def markov(rng, sigma, tau, width):
    b, values, decay = rng.normal(size=(RUNS, width)) * sigma, [], np.exp(-1 / tau)
    for _ in T:
        b = decay * b + rng.normal(size=b.shape) * sigma * (1 - decay**2) ** 0.5
        values.append(b)
    return np.stack(values, axis=1)


def lengths(x, misplaced=0.0):
    return np.linalg.norm(np.array(list(BEACONS.values())) + misplaced - x[:, :, None, :2], axis=-1)


def noisy(rng, values, sigma=0.5):
    return values + rng.normal(size=values.shape) * sigma


def estimates(model, key, values):
    model = Model.parse(model)
    return np.array([replay(model, Epochs.from_arrays(model, T, **{key: run})).state for run in values])


def check(result, errors, first=0, wrong=True):
    """Every mean, variance and covariance, at every epoch, within 4.5 of its standard errors."""
    errors, runs = errors[:, first:], len(errors)
    actual, computed, bias = (result[key][first:] for key in ("actual", "computed", "bias"))
    sigma = np.sqrt(np.diagonal(actual, axis1=1, axis2=2))
    centred = errors - errors.mean(axis=0)
    sampled = np.einsum("rki,rkj->kij", centred, centred) / (runs - 1)
    allowed = 4.5 * np.sqrt(((sigma[:, :, None] * sigma[:, None]) ** 2 + actual**2) / runs) + 1e-12
    assert (np.abs(errors.mean(axis=0) - bias) <= 4.5 * sigma / runs**0.5 + 1e-9).all()
    assert (np.abs(sampled - actual) <= allowed).all()
    assert (np.abs(sampled - computed) > 2 * allowed).any() == wrong


@pytest.mark.parametrize(
    ("truth", "world", "sigma"),
    [
        ({"dynamics": {"q": 0.2}}, {"q": 0.2}, 0.5),
        ({"sensors": {"range": {"sigma": 1.3}}}, {}, 1.3),
        (
            {"initial": {"state": [1, -2, 2.5, 1], "covariance": [9, 4, 1, 2]}},
            {"start": [1, -2, 2.5, 1], "variances": [9, 4, 1, 2]},
            0.5,
        ),
    ],
    ids=["q", "sigma", "prior"],
)
def test_wrong_statistics(rng, truth, world, sigma):
    x = motion(rng, **world)
    check(analyze(MODEL, SCHEDULE, truth), estimates(MODEL, "ranges", noisy(rng, lengths(x), sigma)) - x)


def test_unmodelled_constant_scale_and_gauss_markov_offsets(rng):
    sensor = {"sigma": 0.5, "scale": {"sigma": 5e-4}, "offset": {"sigma": 0.6, "tau": 4, "per_beacon": True}}
    x = motion(rng)
    ranges = lengths(x) * (1 + 5e-4 * rng.normal(size=(RUNS, 1, 1))) + markov(rng, 0.6, 4, 3)
    result = analyze(MODEL, SCHEDULE, {"sensors": {"range": sensor}})
    check(result, estimates(MODEL, "ranges", noisy(rng, ranges)) - x)


@pytest.mark.parametrize(("consider", "tau"), [(False, 2), (True, 2), (True, 30)])
def test_offsets_that_are_estimated_or_considered(rng, consider, tau):
    def sensors(**offset):
        return {"sensors": {"range": {"sigma": 0.5, "offset": {"sigma": 0.7, "per_beacon": True, **offset}}}}

    model = {**MODEL, **sensors(tau=30, consider=consider)}
    x, offsets = motion(rng), markov(rng, 0.7, tau, 3)
    errors = estimates(model, "ranges", noisy(rng, lengths(x) + offsets)) - np.dstack([x, offsets])
    check(analyze(model, SCHEDULE, sensors(tau=tau)), errors, wrong=tau != 30)


def test_uncertain_and_misplaced_beacons_and_a_noisy_one(rng):
    x, shift = motion(rng), np.array([[0, 0], [0, 0], [0.5, -1.0]])
    misplaced = shift + rng.normal(size=(RUNS, 1, 3, 2)) * [[0.8, 0.8], [0.1, 1.5], [0, 0]]
    result = analyze(
        MODEL,
        SCHEDULE,
        {"beacons": {**BEACONS, "C": [100.5, 1199.0]}},
        beacon_sigma={"A": 0.8, "B": [0.1, 1.5]},
        noise_factors={"range:C": 2},
    )
    check(result, estimates(MODEL, "ranges", noisy(rng, lengths(x, misplaced), [0.5, 0.5, 1.0])) - x)
    assert np.abs(result["bias"][-1]).max() > 0.5


def test_a_truth_that_accelerates(rng):
    x, acceleration = motion(rng, q=0), [0.05, 0] + rng.normal(size=(RUNS, 1, 2)) * 0.1
    x += np.dstack([acceleration * T[:, None] ** 2 / 2, acceleration * T[:, None]])
    truth = {
        "dynamics": {"type": "constant_acceleration", "axes": 2},
        "initial": {"state": [*START, 0.05, 0], "covariance": [1, 1, 0.1, 0.1, 0.01, 0.01]},
    }
    check(analyze(MODEL, SCHEDULE, truth), estimates(MODEL, "ranges", noisy(rng, lengths(x))) - x)


def test_a_path_with_a_corner_seen_by_bearings(rng):
    model = {**MODEL, "sensors": {"bearing": {"sigma": 0.03}}}
    before, after = np.minimum(T, 5.5)[:, None], np.maximum(T - 5.5, 0)[:, None]
    x = motion(rng, start=[0.0] * 4, q=0)
    x += np.hstack([before * [2, 1] + after * [-1, 2], np.where(after > 0, [-1, 2], [2, 1])])
    east, north = np.moveaxis(np.array(list(BEACONS.values())) - x[:, :, None, :2], -1, 0)
    schedule = {
        "epochs": [{"t": t, "bearings": True} for t in T],
        "path": [[0, 0], [11, 5.5], [4.5, 18.5]],
        "times": [0, 5.5, 12],
    }
    errors = estimates(model, "bearings", noisy(rng, np.degrees(np.arctan2(east, north)), 0.03)) - x
    check(analyze(model, schedule, {"dynamics": {"q": 0}}), errors)


@pytest.mark.parametrize("sigma", [0.5, None], ids=["prior", "no prior"])
def test_another_transition_an_unmodelled_bias_and_correlated_noise(rng, sigma):
    F, Q, R = np.array([[0.9, 0.4], [-0.2, 0.8]]), [0.05, 0.1], np.array([[0.3, 0.2], [0.2, 0.4]])
    H, X = np.array([[1, 0], [1, 1.0]]), np.array([[1, 0.5], [-1, 1]])
    model = Model.parse(
        {
            "dynamics": {"type": "linear", "F": [[1, 0.5], [0, 0.9]], "Q": Q},
            "biases": [{"name": "known", "sigma": sigma}],
            "initial": {"t": 0, "state": [3, 1], "covariance": [1, 1]},
        }
    )
    biases = [{"name": "hidden", "sigma": 0.6, "tau": 5}, {"name": "known", "sigma": 1.0}]
    x, states = rng.normal([3, 1], size=(RUNS, 2)), []
    for _ in T:
        states.append(x := x @ F.T + rng.normal(size=x.shape) * np.sqrt(Q))
    x, b = np.stack(states, axis=1), np.dstack([markov(rng, 0.6, 5, 1), markov(rng, 1.0, np.inf, 1)])
    z = x @ H.T + b @ X.T + 1.5 * rng.multivariate_normal([0, 0], R, (RUNS, COUNT))
    runs = [{"z": run, "H": H, "R": R, "X": X[:, 1:]} for run in z[: RUNS if sigma else 500]]
    errors = estimates(model, "linear", runs) - np.dstack([x, b[..., 1:]])[: len(runs)]
    schedule = {
        "every": 1,
        "start": 1,
        "duration": COUNT - 1,
        "observe": {"linear": {"H": H, "R": R, "X": X}},
    }
    result = analyze(model, schedule, {"dynamics": {"F": F}, "biases": biases}, noise_factors={"linear": 1.5})
    check(result, errors)


def test_a_filter_that_starts_itself_from_one_range_at_a_time(rng):
    model = {**MODEL, "initial": None, "start": {"speed": 0.5}}
    x = motion(rng, start=[0, 0, 0.2, 0.1], variances=[0] * 4, runs=150)
    ranges = noisy(rng, lengths(x) + 1.5 * rng.normal(size=(150, 1, 1)))
    ranges[:, np.arange(COUNT)[:, None] % 3 != np.arange(3)] = np.nan
    truth = {
        "sensors": {"range": {"sigma": 0.5, "offset": {"sigma": 1.5}}},
        "initial": {"t": 0, "state": [0, 0, 0.2, 0.1], "covariance": [0] * 4},
    }
    schedule = {"every": 1, "start": 1, "duration": COUNT - 1, "observe": [{"ranges": [b]} for b in BEACONS]}
    result, errors = analyze(model, schedule, truth), estimates(model, "ranges", ranges) - x
    first = np.isnan(result["actual"][:, 0, 0]).sum()
    assert first >= 2
    assert np.isnan(errors[:, :first]).all()
    check(result, errors, first, wrong=False)
