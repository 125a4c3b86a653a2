import dataclasses

import numpy as np
import pytest

from navfilter import FilterError
from navfilter.filters.gravimetry import Flight, Instrument, earth, estimate, simulate
from navfilter.filters.gravimetry.solution import design

PERFECT = {**dict.fromkeys(Instrument.model_fields, 0.0), "noise": 1e-6}


def rms(values):
    return np.sqrt(np.mean(np.square(values), axis=0))


def rows_of(flight, which):
    return Flight(*(column[which] for column in dataclasses.astuple(flight)[:6]))


@pytest.fixture(scope="module")
def flight():
    return simulate()[0]


def least_squares(flight, order, prior=None):
    """One batch solution: the INS errors go into the covariance of all observations together."""
    rows, count = design(flight, Instrument()), len(flight.t)
    effects = np.hstack([np.linalg.cholesky(rows.prior), np.zeros((15, 3 * count))])
    stacked = []
    for k in range(count):
        effects[12:] += rows.drift[k] @ effects
        effects[12:, 15 + 3 * k : 18 + 3 * k] = rows.walk[k] * np.eye(3)
        stacked.append(rows.A[k] @ effects)
    angles = 2 * np.pi * np.outer(flight.t, np.arange(order + 1)) / (1.25 * flight.t[-1])
    X, seen = (
        np.kron(np.hstack([np.cos(angles), np.sin(angles[:, 1:])]), np.eye(3)),
        np.isfinite(rows.y.ravel()),
    )
    E = np.vstack(stacked)[seen]
    root = np.linalg.cholesky(E @ E.T + rows.noise**2 * np.eye(len(E)))
    system = np.linalg.solve(root, np.column_stack([X, rows.y.ravel()])[seen])
    if prior:
        system = np.vstack([system, np.eye(X.shape[1], X.shape[1] + 1) / prior])
    R = np.linalg.qr(system, mode="r")
    spread = np.linalg.solve(R[:-1, :-1].T, X.T).T
    factor = R[-1, -1] ** 2 / (len(system) - X.shape[1])
    return (spread @ R[:-1, -1]).reshape(-1, 3), np.linalg.norm(spread, axis=1).reshape(-1, 3), factor


@pytest.mark.parametrize(("order", "prior"), [(0, None), (12, None), (22, None), (12, 1e5), (12, 10.0)])
def test_the_filter_equals_generalised_least_squares(flight, order, prior):
    sparse = rows_of(flight, slice(None, None, 3))
    sparse.acceleration[[5, 60, 61], [0, 1, 2]] = sparse.force[90, 1] = np.nan
    result, (value, sigma, factor) = (
        estimate(sparse, order=order, prior=prior),
        least_squares(sparse, order, prior),
    )
    assert np.abs((result.value - value) / sigma).max() < 3e-3
    assert result.sigma == pytest.approx(sigma, rel=1e-6)
    assert result.variance_factor == pytest.approx(factor, rel=1e-6)


def test_a_long_singular_start_loses_nothing(monkeypatch):
    monkeypatch.setattr("filters.gravimetry.simulation.EVERY", 4)
    dense = simulate()[0]
    free, vague = estimate(dense), estimate(dense, prior=1e9)
    assert np.abs((free.value - vague.value) / free.sigma).max() < 3e-3


def test_normal_gravity_has_the_published_values_of_wgs84():
    gravity = earth.normal_gravity(np.array([[0.0, 0, 0], [90, 0, 0]]))
    assert gravity[:, 2] == pytest.approx([-9.7803253359, -9.8321849378], abs=1e-9)


def test_normal_gravity_aloft_is_the_gradient_of_the_ellipsoids_potential():
    def potential(p):
        r = np.linalg.norm(p, axis=-1)
        zonal = {2: 1.082629821313e-3, 4: -2.37091120e-6, 6: 6.08346e-9, 8: -1.427e-11}
        terms = (
            J * (6378137 / r) ** n * np.polynomial.Legendre.basis(n)(p[..., 2] / r) for n, J in zonal.items()
        )
        return 3.986004418e14 / r * (1 - sum(terms)) + 7.292115e-5**2 * (p[..., :2] ** 2).sum(axis=-1) / 2

    places = np.array([[51.0, -116, 5500], [-30, 20, 8000], [5, 170, 300]])
    points, steps = earth.geocentric(places)[:, None], 50 * earth.level(places)
    gradient = (potential(points + steps) - potential(points - steps)) / 100
    assert earth.normal_gravity(places) == pytest.approx(gradient, abs=0.1 * earth.MGAL)


def test_perfect_instruments_observe_the_disturbance_itself():
    flight, truth = simulate(1, PERFECT)
    assert np.abs(design(flight, Instrument()).y - truth).max() < 0.2  # in the turns, from the velocity


def test_flying_east_on_the_equator_has_the_eotvos_effect():
    t, speed, radius, three = np.arange(4.0), 100.0, 6378137.0, np.ones((4, 1))
    lift = 9.7803253359 - 2 * 7.292115e-5 * speed - speed**2 / radius
    position = np.column_stack([0 * t, np.degrees(speed * t / radius), 0 * t])
    flight = Flight(
        t,
        position,
        three * [0, 0, -(speed**2) / radius],
        three * [0, 0, -lift],
        three * [0, 0, 90],
        three * [0, 0, 0],
    )
    assert np.abs(design(flight, Instrument()).y).max() < 1e-3


@pytest.mark.parametrize(
    "error", ["accelerometer_bias", "gyro_bias", "accelerometer_scale", "gyro_scale", "tilt"]
)
def test_each_group_of_states_explains_its_simulated_error(error):
    flight, truth = simulate(2, {**PERFECT, error: 30 * getattr(Instrument(), error)})
    rows, states = design(flight, Instrument()), np.eye(15)
    effects = []
    for drift, A in zip(rows.drift, rows.A, strict=True):
        states[12:] += drift @ states
        effects.append(A @ states)
    first = 3 * ["accelerometer_bias", "gyro_bias", "accelerometer_scale", "gyro_scale", "tilt"].index(error)
    columns, misfit = np.vstack(effects)[:, first : first + 3], (rows.y - truth).ravel()
    fitted = np.linalg.lstsq(columns, misfit)[0]
    assert rms(misfit - columns @ fitted) < 0.01 * rms(misfit)
    assert 0.1 < rms(fitted) / (30 * getattr(Instrument(), error)) < 3


def test_the_errors_of_simulated_flights_are_as_large_as_their_sigmas():
    whole, shape = [], []
    for seed in range(16):
        flight, truth = simulate(seed)
        result = estimate(rows_of(flight, slice(None, None, 2)))
        errors, line = result.value - truth[::2], np.vander(flight.t[::2], 2)
        whole.append(errors / result.sigma)
        shape.append((errors - line @ np.linalg.lstsq(line, errors)[0]) / result.shape_sigma)
    assert rms(np.vstack(whole)) == pytest.approx(1, abs=0.4)
    assert rms(np.vstack(shape)) == pytest.approx(1, abs=0.2)


def test_a_straight_line_measures_only_the_shape(flight):
    line = simulate(straight=True)[0]
    straight, turning = estimate(line), estimate(flight)
    assert "straight line" in straight.warnings[0]
    assert not turning.warnings
    assert (rms(straight.sigma) > 2 * rms(turning.sigma)).all()
    assert (rms(straight.shape_sigma) < 5).all()
    biased = estimate(dataclasses.replace(line, force=line.force + np.array([0, 0, 10e-5])))
    assert (biased.value - straight.value)[:, 2] == pytest.approx(10, abs=0.2)
    assert biased.variance_factor == pytest.approx(straight.variance_factor, rel=1e-3)


def test_too_low_an_order_is_noticed(flight):
    assert "variance factor" in estimate(flight, order=1).warnings[0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"order": 40}, "0 to 39"),
        ({"order": 2.5}, "harmonics"),
        ({"period": 100}, "repeat"),
        ({"prior": 0}, "sigma"),
        ({"instrument": {"noise": 0}}, "noise"),
        ({"instrument": {"gyro": 1}}, "unknown key"),
    ],
)
def test_bad_settings_are_refused(flight, options, words):
    with pytest.raises(FilterError, match=words):
        estimate(flight, **options)


def test_bad_flights_are_refused(flight):
    with pytest.raises(FilterError, match="forward, right, down"):
        estimate(dataclasses.replace(flight, force=-flight.force))
    with pytest.raises(FilterError, match="more than 25 observed rows"):
        estimate(rows_of(flight, slice(20)))
    with pytest.raises(FilterError, match="later"):
        rows_of(flight, [0, 2, 1])
    with pytest.raises(FilterError, match="shape"):
        dataclasses.replace(flight, rate=flight.rate[1:])
