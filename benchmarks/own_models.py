"""A user's own f and h, the unscented filter and switching modes, each beside FilterPy's on the same arrays."""

import math
from functools import partial

import numpy as np
from filterpy import kalman

from benchmarks.measure import check_equal, duration, figure, race
from navfilter import Epochs, replay

DT, START, Q, R = 0.1, [0.0, 100, 1000], np.diag([0, 0.01, 0.01]), np.diag([25.0, 1])
F = np.array([[1, DT, 0], [0, 1, 0], [0, 0, 1]])


def f(x, dt, u=None):
    return F @ x


def slant(x):
    return math.hypot(x[0], x[2])


def look(x):
    return math.degrees(math.atan2(x[0], x[2]))


def by_slant(x):
    return [x[0] / slant(x), 0, x[2] / slant(x)]


def by_look(x):
    return [math.degrees(x[2]) / slant(x) ** 2, 0, -math.degrees(x[0]) / slant(x) ** 2]


def radar(next, one, other, **keys):
    dynamics = {"type": "custom", "states": ["x", "v", "alt"], "Q": Q, **next}
    sensors = {"custom": {"slant": {**one, "sigma": 5}, "look": {**other, "sigma": 1}}}
    initial = {"t": 0, "state": START, "covariance": [50] * 3}
    return {"dynamics": dynamics, "sensors": sensors, "initial": initial, **keys}


def ours(model, key, z):
    return replay(model, Epochs.from_arrays(model, DT * np.arange(1, len(z) + 1), **{key: z})).state


def theirs(made, z):
    """Each state, with the covariance kept as ours is."""
    each, more = made()
    states, covariances = [], []
    for reading in z:
        each.predict()
        each.update(reading, *more)
        states.append(each.x.copy())
        covariances.append(each.P.copy())
    return np.array(states)


def _started(each, **values):
    vars(each).update({"x": np.array(START), "P": 50 * np.eye(3), "F": F, "Q": Q, "R": R} | values)
    return each


def _seen(x):
    return np.array([slant(x), look(x)])


def extended():
    return _started(kalman.ExtendedKalmanFilter(3, 2)), (lambda x: np.array([by_slant(x), by_look(x)]), _seen)


def unscented():
    return _started(
        kalman.UnscentedKalmanFilter(3, 2, DT, _seen, f, kalman.MerweScaledSigmaPoints(3, 1, 2, 0))
    ), ()


def switching():
    modes = [_started(kalman.KalmanFilter(3, 2), Q=k * Q, H=np.eye(2, 3), R=25 * np.eye(2)) for k in (1, 100)]
    leave = -math.expm1(-2 * DT / 20) / 2
    return kalman.IMMEstimator(modes, [0.5, 0.5], np.where(np.eye(2), 1 - leave, leave)), ()


def run(count=10_000):
    rng, truth = np.random.default_rng(0), [np.array([10.0 * k, 100, 1000]) for k in range(1, count + 1)]
    z = np.array(list(map(_seen, truth))) + rng.normal(size=(count, 2)) * [5, 1]
    fixes = np.array(truth)[:, :2] + 5 * rng.normal(size=(count, 2))
    written = (
        {"next": ["x + v*dt", "v", "alt"]},
        {"value": "hypot(x, alt)"},
        {"value": "degrees(atan2(x, alt))"},
    )
    called = {"next": f}, {"value": slant}, {"value": look}
    derived = [
        {**each, "jacobian": J} for each, J in zip(called, (lambda *_: F, by_slant, by_look), strict=True)
    ]
    modes = [{"type": "linear", "F": F, "Q": k * Q, "axes": 2} for k in (1, 100)]
    imm = radar(*written) | {
        "dynamics": {"type": "switching", "modes": modes},
        "sensors": {"position": {"sigma": 5}},
    }
    print("| Model | An epoch | FilterPy's | Times as fast |\n| --- | --- | --- | --- |")
    for name, model, made in (
        ("Expressions", radar(*written), extended),
        ("Python functions, with Jacobians", radar(*derived), extended),
        ("Python functions, with none, beside FilterPy with them", radar(*called), extended),
        ("Unscented, expressions", radar(*written, update="unscented"), unscented),
        ("Unscented, Python functions", radar(*called, update="unscented"), unscented),
        ("Two switching modes", imm, switching),
    ):
        key, readings = ("position", fixes) if made is switching else ("custom", z)
        works = partial(ours, model, key, readings), partial(theirs, made, readings)
        check_equal("state", works[0]()[:200], works[1]()[:200])
        own, other = race(*works, rounds=3)
        print(f"| {name} | {duration(own / count)} | {duration(other / count)} | {figure(other / own)} |")
