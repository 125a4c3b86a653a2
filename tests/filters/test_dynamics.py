import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

from navfilter import Epochs, FilterError, Track, replay
from tests.filters.support import close, definite

KINEMATIC = ["constant", "constant_velocity", "constant_acceleration", "constant_jerk"]


def predicted(dynamics, x, P, times, **keys):
    model = {"dynamics": dynamics, "initial": {"t": 0, "state": x, "covariance": P}}
    out = replay(model, [{"t": t, **keys} for t in times])
    return out.state[-1], out.covariance[-1]


def integrated(A, density, dt):
    def spread(s):
        return scipy.linalg.expm(A * s) @ density @ scipy.linalg.expm(A * s).T

    return scipy.linalg.expm(A * dt), scipy.integrate.quad_vec(spread, 0, dt, epsrel=1e-12)[0]


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("axes", [1, 2, 3])
@pytest.mark.parametrize("noise", ["continuous", "piecewise"])
def test_kinematic_models_solve_their_differential_equation(order, axes, noise):
    rng, n, q, dt = np.random.default_rng(order), order * axes, [0.3, 0.0, 2.0][:axes], 1.7
    x, P = rng.normal(size=n), definite(rng, n)
    F, Q = integrated(np.eye(n, k=axes), np.diag([0] * (n - axes) + q), dt)
    if noise == "piecewise":
        G = scipy.linalg.expm(np.eye(n + axes, k=axes) * dt)[:n, n:]
        Q = G @ np.diag(q) @ G.T
    state, covariance = predicted(
        {"type": KINEMATIC[order - 1], "axes": axes, "q": q, "noise": noise}, x, P, [dt]
    )
    close(state, F @ x)
    close(covariance, F @ P @ F.T + Q)


@pytest.mark.parametrize("kind", KINEMATIC)
def test_continuous_noise_does_not_depend_on_how_time_is_cut(kind):
    n = 2 * (KINEMATIC.index(kind) + 1)
    run = [
        predicted({"type": kind, "axes": 2, "q": 0.5}, np.ones(n), np.eye(n), t)[1]
        for t in (np.arange(1, 11) / 10, [1])
    ]
    close(*run, 1e-13)


@pytest.mark.parametrize("dt", [1e-3, 0.8, 12.0])
def test_continuous_dynamics_are_discretised_for_each_step(dt):
    rng = np.random.default_rng(1)
    A, G, density, x = (
        rng.normal(size=(4, 4)) - np.eye(4),
        rng.normal(size=(4, 2)),
        definite(rng, 2),
        np.ones(4),
    )
    F, Q = integrated(A, G @ density @ G.T, dt)
    state, covariance = predicted({"type": "continuous", "A": A, "Q": density, "G": G}, x, np.zeros(4), [dt])
    close(state, F @ x)
    close(covariance, Q)


def test_a_stable_continuous_model_reaches_its_lyapunov_covariance():
    A, density = np.array([[0, 1], [-400.0, -3]]), np.diag([0, 2.0])
    covariance = predicted({"type": "continuous", "A": A, "Q": density}, [1, 1], [5, 5], [1e7])[1]
    close(covariance, scipy.linalg.solve_continuous_lyapunov(A, -density))


def test_linear_dynamics_take_a_control_and_each_epochs_own_matrices():
    F, B, G, own = (
        np.array([[1, 1], [0, 1.0]]),
        np.array([[0.5], [1]]),
        np.array([[1], [2.0]]),
        np.diag([2, 3.0]),
    )
    dynamics = {"type": "linear", "F": F, "Q": [[0.1]], "G": G, "B": B, "names": ["p", "v"]}
    model = {"dynamics": dynamics, "initial": {"t": 0, "state": [1, 2], "covariance": [1, 1]}}
    out = replay(model, [{"t": 5, "u": [2]}, {"t": 5}, {"t": 6, "F": own, "Q": [4]}, {"t": 7}])
    P = F @ F.T + 0.1 * G @ G.T
    later = own @ P @ own.T + 4 * G @ G.T
    assert out.states == ("p", "v")
    close(out.state, [[4, 4], [4, 4], [8, 12], [20, 12]])
    close(out.covariance, [P, P, later, F @ later @ F.T + 0.1 * G @ G.T])
    close(replay(model, Epochs.from_arrays(model, [5], u=[[2]])).state, [[4, 4]])


@pytest.mark.parametrize("rate", [0.0, 0.1, -25.0])
def test_a_turn_follows_its_arc_and_its_jacobian(rate):
    def flow(x):
        def slope(_, y):
            return [y[2], y[3], np.radians(y[4]) * y[3], -np.radians(y[4]) * y[2], 0]

        return scipy.integrate.solve_ivp(slope, (0, 3), x, rtol=1e-12, atol=1e-12).y[:, -1]

    x = np.array([5, -2, 3, 4, rate])
    F = np.column_stack([(flow(x + 1e-3 * e) - flow(x - 1e-3 * e)) / 2e-3 for e in np.eye(5)])
    state, covariance = predicted({"type": "coordinated_turn"}, x, np.eye(5), [3])
    close(state, flow(x))
    close(covariance, F @ F.T, 1e-7)


def test_the_turn_rate_is_learned_from_a_circle():
    model = {
        "dynamics": {"type": "coordinated_turn", "q": 1e-3, "q_turn": 1e-4},
        "sensors": {"position": {"sigma": 0.5}},
    }
    t = np.arange(120.0)
    circle = 100 * np.column_stack([np.sin(np.radians(4 * t)), np.cos(np.radians(4 * t))])
    noisy = circle + 0.5 * np.random.default_rng(0).normal(size=circle.shape)
    out = replay(model, Epochs.from_arrays(model, t, position=noisy), smooth=True)
    assert out.states[-1] == "turn_rate"
    assert np.abs(out.state[:, -1] - 4).max() < 0.1
    assert (np.abs(out.state[:, :2] - circle) < 4 * out.sigma[:, :2]).all()


def test_an_unstable_model_is_refused_before_it_overflows():
    track = Track(
        {
            "dynamics": {"type": "continuous", "A": [[1]], "Q": [1]},
            "initial": {"t": 0, "state": [1], "covariance": [1]},
        }
    )
    with pytest.raises(FilterError, match="overflow"):
        track.step(t=1e4)
    assert track.step(t=1)["state"] == [pytest.approx(np.e)]
