"""The contract of every kind of sensor and of motion, against numerical derivatives and integrals.

A new kind adds an example to SENSOR_EXAMPLES or MOTION_EXAMPLES.
"""

import numpy as np
import pytest
from scipy.integrate import quad_vec

from navfilter import Epochs, FilterError, Model, Track
from navfilter.filters.analysis.system import System
from navfilter.filters.forms import FORMS
from navfilter.filters.motion import MOTIONS, odometry
from navfilter.filters.sensors import SENSORS
from tests.filters.support import close

ERRORS = {"sigma": 1, "offset": {"sigma": 1}, "scale": {"sigma": 0.1}}
FRAMES = {
    "local": ({"A": [40, -70, 12], "B": [-50, 9, 0]}, [3, 4, 5]),
    "ecef": (
        {"A": [4_200_300, 1_200_100, 4_640_700], "B": [4_199_500, 1_200_600, 4_640_100]},
        [4_200_000, 1_200_000, 4_640_000],
    ),
    "geodetic": ({"A": [47.004, 16.006, 400], "B": [47.001, 15.99, 90]}, [90, -60, 250]),
}

# By kind: its block, what an epoch holds of it, and the frames that it works in.
SENSOR_EXAMPLES = {
    "range": (ERRORS, {"A": 80.0}, FRAMES),
    "pseudorange": (ERRORS, {"A": 80.0}, FRAMES),
    "bearing": ({"sigma": 1}, {"A": 150.0}, FRAMES),
    "polar": (ERRORS | {"sigma_angle": 1}, {"A": {"bearing": 300, "zenith": 95, "distance": 80}}, FRAMES),
    "distance": (ERRORS, 3.5, ["local"]),
    "position": ({"sigma": 1}, [47.0, 16.0, 9.0], FRAMES),
    "velocity": ({"sigma": 1}, [1.0, 2.0, 3.0], FRAMES),
    "custom": ({"z": {"value": "e * sin(vn / 9) + n / (u + 9)", "sigma": 1}}, {"z": 2}, ["local"]),
    "arrival": ({"sigma": 1, "speed": 3.0}, {"A": 80.0}, FRAMES),
    "difference": ({"sigma": 1, "speed": 3.0}, {"A": {"B": 8.0}}, FRAMES),
    "heading": ({"sigma": 1}, 30.0, ["local"]),
    "linear": (None, {"z": [1, 2], "H": np.arange(12.0).reshape(2, 6), "R": [1, 1]}, ["local"]),
}

A = [[0, 1, 0], [-1, -0.4, 0.3], [0, 0, -2]]
# The model, the inputs of its epoch, and the density of the white noise that drives each state (None: not driven so).
MOTION_EXAMPLES = {
    "constant": ({"dynamics": {"type": "constant", "axes": 2, "q": [2, 3]}}, {}, [2, 3]),
    "constant_velocity": (
        {"dynamics": {"type": "constant_velocity", "axes": 2, "q": [2, 3]}},
        {},
        [0, 0, 2, 3],
    ),
    "constant_acceleration": ({"dynamics": {"type": "constant_acceleration", "q": 5}}, {}, [0, 0, 5]),
    "constant_jerk": ({"dynamics": {"type": "constant_jerk", "q": 5}}, {}, [0, 0, 0, 5]),
    "coordinated_turn": (
        {"dynamics": {"type": "coordinated_turn", "q": 2, "q_turn": 9}},
        {},
        [0, 0, 2, 2, 9],
    ),
    "damped_velocity": (
        {"dynamics": {"type": "damped_velocity", "axes": 2, "q": [2, 3], "tau": 1.5}},
        {},
        [0, 0, 2, 3],
    ),
    "continuous": ({"dynamics": {"type": "continuous", "A": A, "Q": [0, 2, 3]}}, {}, [0, 2, 3]),
    "linear": (
        {"dynamics": {"type": "linear", "F": A, "Q": [0, 2, 3], "B": [[1], [2], [3]]}},
        {"u": [2]},
        None,
    ),
    "custom": (
        {
            "dynamics": {
                "type": "custom",
                "states": ["a", "b"],
                "next": ["a * cos(b * dt)", "b / a"],
                "Q": [1, 2],
            },
            "initial": {"state": [1, 2], "covariance": [1, 1]},
        },
        {},
        None,
    ),
    # test_odometry.py has it with readings.
    "odometry": ({"dynamics": {"type": "odometry", **dict.fromkeys(odometry.LEARNED, 1)}}, {}, None),
    "switching": (
        {
            "dynamics": {
                "type": "switching",
                "modes": [{"type": "coordinated_turn"}, {"type": "constant_jerk"}],
            }
        },
        {},
        None,
    ),
    "a clock and a coloured offset": (
        {
            "dynamics": {"type": "constant", "axes": 1, "q": 1},
            "sensors": {
                "pseudorange": {"clock": {"q_offset": 2, "q_drift": 7}, "offset": {"sigma": 3, "tau": 4}}
            },
        },
        {},
        [1, 2, 7, 2 * 3**2 / 4],
    ),
}


def test_stored_names_never_change():
    """Models and snapshots hold these. Add to the lists; never rename or remove."""
    assert {"range", "pseudorange", "bearing", "distance", "position", "velocity", "linear"} <= set(SENSORS)
    assert {"ud", "kalman", "joseph", "potter", "carlson", "bayes", "srif", "friedland"} <= set(FORMS)
    kinematic = {
        "constant",
        "constant_velocity",
        "constant_acceleration",
        "constant_jerk",
        "coordinated_turn",
    }
    assert kinematic | {"linear", "continuous"} <= {name for kind in MOTIONS for name in kind.types()}
    sensors = {name: {"offset": {"sigma": 1}} for name in ("pseudorange", "distance", "range")}
    states = Model.parse({"dynamics": {"type": "constant"}, "sensors": sensors}).states
    assert states == ("e", "clock", "clock_drift", "range.offset", "distance.offset", "pseudorange.offset")


def test_every_kind_has_an_example():
    assert set(SENSORS) == set(SENSOR_EXAMPLES)
    assert {name for kind in MOTIONS for name in kind.types()} <= set(MOTION_EXAMPLES)


def derivatives(function, x, step):
    return np.column_stack([(function(x + d) - function(x - d)) / (2 * step) for d in step * np.eye(len(x))])


def system_of(model, epoch):
    track = Track(model)
    return System(Epochs.from_dicts(track.model, [{"t": 0, **epoch}]), track._plan.first_origin)


@pytest.mark.parametrize(
    ("name", "frame"), [(name, frame) for name, (*_, frames) in SENSOR_EXAMPLES.items() for frame in frames]
)
def test_a_sensors_jacobian_is_the_derivative_of_its_prediction(name, frame):
    (block, reading, _), (beacons, position) = SENSOR_EXAMPLES[name], FRAMES[frame]
    model = {"dynamics": {"type": "constant_velocity", "axes": 3}, "frame": frame, "beacons": beacons}
    system = system_of(model | {"sensors": {name: block} if block else {}}, {SENSORS[name].key: reading})
    # No scale or offset is zero.
    x = np.append(position, np.linspace(0.2, 0.4, system.plan.n - 3) * (99 if name == "heading" else 1))
    H = system.rows(x[None]).H
    numerical = -derivatives(lambda state: system.rows(state[None]).misfit, x, 1e-2)
    assert np.abs(H).max(axis=1).min() > 0
    # On the Earth the Jacobian leaves out the turn of the local level, a part in 10,000 over these distances.
    for columns in (slice(0, 3), slice(3, None)):
        tolerance = (1e-6 if frame == "local" else 3e-4) * np.abs(numerical[:, columns]).max() + 1e-7
        if frame == "local" or name != "velocity" or columns.start:
            assert np.abs(H - numerical)[:, columns].max() <= tolerance


@pytest.mark.parametrize("name", list(MOTION_EXAMPLES))
@pytest.mark.parametrize("dt", [0.01, 1.7])
def test_a_motions_jacobian_is_the_derivative_of_its_step(name, dt):
    system = system_of(*MOTION_EXAMPLES[name][:2])
    x = np.linspace(3, 20, system.plan.n)
    close(system.step(0, dt, x).F, derivatives(lambda state: system.step(0, dt, state).ahead, x, 1e-4), 1e-8)


@pytest.mark.parametrize("name", [name for name, (*_, density) in MOTION_EXAMPLES.items() if density])
def test_a_motions_noise_is_the_integral_of_its_density(name):
    """Q = the integral of F(s) density F(s)' over the step, at rest, where F does not depend on the state."""
    model, inputs, density = MOTION_EXAMPLES[name]
    system = system_of(model, inputs)
    rest = np.zeros(system.plan.n)

    def spread(s):
        F = system.step(0, s, rest).F
        return F @ np.diag(density) @ F.T

    step = system.step(0, 1.7, rest)
    close(step.G.T @ step.G + np.diag(step.drive), quad_vec(spread, 0, 1.7, epsrel=1e-11)[0])


@pytest.mark.parametrize(
    ("change", "path"),
    [
        ({"sensors": {"distance": {"sigam": 1}}}, "sensors.distance.sigam"),
        ({"sensors": {"distance": {"offset": {"sigma": 1, "linear": 1}}}}, "sensors.distance.offset.linear"),
        ({"sensors": {"distance": {"constant_jerk": 1}}}, "sensors.distance.constant_jerk"),
        ({"sensors": {"continuous": {}}}, "sensors.continuous"),
        ({"dynamics": {"type": "constant", "constant": 1}}, "dynamics.constant"),
        ({"biases": [{"name": "b", "sigma": 1, "continuous": 1}]}, "biases.0.continuous"),
    ],
)
def test_an_unknown_key_is_named_at_any_depth(change, path):
    with pytest.raises(FilterError) as refusal:
        Model.parse({"dynamics": {"type": "constant"}, **change})
    assert (refusal.value.path, refusal.value.message) == (path, f"unknown key {path.split('.')[-1]!r}")
