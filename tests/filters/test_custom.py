"""A user's own f and h: exact derivatives, refusals with their place, and Python functions."""

import math
import pickle
import random

import mpmath
import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter

from navfilter import Epochs, FilterError, Model, Track, replay
from tests.filters.support import FORMS, ROOM, as_epochs, close, constant_velocity, ranges_to, walk

RADAR = {
    "dynamics": {
        "type": "custom",
        "states": ["x", "v", "alt"],
        "inputs": ["a"],
        "constants": {"drag": 0.01},
        "next": ["x + v*dt", "v + (a - drag*v)*dt", "alt"],
        "Q": [0, "0.1*dt", 0.01],
    },
    "sensors": {
        "custom": {
            "slant": {"value": "hypot(x, alt)", "sigma": 5},
            "look": {"value": "degrees(atan2(x, alt))", "sigma": 1, "wrap": 360},
        }
    },
    "initial": {"t": 0, "state": [0, 100, 1000], "covariance": [50, 50, 50]},
}


def fly(x, dt, u):
    return np.array([x[0] + x[1] * dt, x[1] + (u[0] - 0.01 * x[1]) * dt, x[2]])


def sight(x):
    return np.array([math.hypot(x[0], x[2]), math.degrees(math.atan2(x[0], x[2]))])


def sight_jacobian(x):
    r = math.hypot(x[0], x[2])
    return np.array([[x[0] / r, 0, x[2] / r], np.degrees([x[2] / r**2, 0, -x[0] / r**2])])


def flight(count=40, seed=1):
    rng, x, epochs = np.random.default_rng(seed), np.array([5.0, 95, 1005]), []
    for k in range(count):
        x = fly(x, 0.5, [0.2])
        slant, look = sight(x) + rng.normal(size=2) * [5, 1]
        epochs.append({"t": 0.5 * (k + 1), "u": [0.2], "custom": {"slant": slant, "look": look}})
    return epochs


def with_functions(jacobians):
    dynamics, sensors = {**RADAR["dynamics"], "next": fly}, {}
    for i, (name, block) in enumerate(RADAR["sensors"]["custom"].items()):
        sensors[name] = {**block, "value": lambda x, i=i: sight(x)[i]}
        if jacobians:
            sensors[name]["jacobian"] = lambda x, i=i: sight_jacobian(x)[i]
            dynamics["jacobian"] = lambda x, dt, u: [[1, dt, 0], [0, 1 - 0.01 * dt, 0], [0, 0, 1]]
    return {**RADAR, "dynamics": dynamics, "sensors": {"custom": sensors}}


def small(next=("x", "y"), value="x", Q=(0, 0), state=(0.3, 0.7)):
    return {
        "dynamics": {"type": "custom", "states": ["x", "y"], "next": next, "Q": Q},
        "sensors": {"custom": {"z": {"value": value, "sigma": 1}}},
        "initial": {"t": 0, "state": state, "covariance": [1, 1]},
    }


def value_and_gradient(text):
    """With P = I and R = 1, the gain is h / sigma^2."""
    estimate = Track({**small(value=text), "iterations": 1}).step(t=0, custom={"z": 0})
    (seen,) = estimate["observations"]
    return -seen["innovation"], np.ravel(estimate["gain"]) * seen["sigma"] ** 2


@pytest.mark.parametrize("form", FORMS)
def test_the_radar_equals_filterpys_extended_filter(form):
    ekf, epochs = ExtendedKalmanFilter(3, 2), flight()
    ekf.x, ekf.P, ekf.R = np.array([0, 100, 1000.0]), 50 * np.eye(3), np.diag([25, 1.0])
    ekf.F, ekf.Q = np.array([[1, 0.5, 0], [0, 0.995, 0], [0, 0, 1]]), np.diag([0, 0.05, 0.01])
    ekf.B = np.array([0, 0.5, 0])
    out = replay({**RADAR, "filter": form}, epochs)
    for k, epoch in enumerate(epochs):
        ekf.predict(0.2)
        ekf.update(np.array(list(epoch["custom"].values())), sight_jacobian, sight)
        close(out.state[k], ekf.x)
        close(out.covariance[k], ekf.P)
        close(out.gain(k), ekf.K)
        close(out.log_likelihood[k], ekf.log_likelihood)


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize(("jacobians", "tolerance"), [(True, 1e-12), (False, 1e-7)])
def test_python_functions_equal_the_expressions(jacobians, tolerance, smooth):
    ours, written = (replay(each, flight(), smooth=smooth) for each in (with_functions(jacobians), RADAR))
    close(ours.state, written.state, tolerance)
    close(ours.covariance, written.covariance, tolerance)


@pytest.mark.parametrize("model", [RADAR, {**RADAR, "dynamics": {**RADAR["dynamics"], "next": fly}}])
def test_it_recovers_bit_for_bit(model):
    model, epochs = {**model, "lag": 2}, flight()
    track = Track(model)
    track.run(epochs[:17])
    expected = replay(model, epochs).to_dicts()[17:]
    assert Track.restore(model, track.snapshot()).run(epochs[17:]).to_dicts() == expected
    assert pickle.loads(pickle.dumps(track)).run(epochs[17:]).to_dicts() == expected
    assert Model.parse(Model.parse(model).to_dict()) == Model.parse(model)
    assert Model.parse(RADAR).to_dict() == RADAR


def test_two_functions_of_one_name_are_two_models():
    states = [Track(small(next=lambda x, dt, u, k=k: k * x)).step(t=1)["state"][0] for k in (1, 2)]
    assert states == [0.3, 0.6]


def test_arrays_equal_dicts_and_a_blunder_is_rejected():
    epochs, model = flight(), {**RADAR, "outliers": {"policy": "reject"}}
    epochs[20]["custom"]["slant"] += 200
    epochs[21]["custom"]["look"] -= 720
    z = [list(epoch["custom"].values()) for epoch in epochs]
    out = replay(model, Epochs.from_arrays(model, 0.5 * np.arange(1, 41), custom=z, u=np.full(40, 0.2)))
    assert out.to_dicts() == replay(model, epochs).to_dicts()
    assert np.flatnonzero(out.observations["status"] == "rejected").tolist() == [40]


def test_custom_sensors_read_the_built_in_states():
    t, positions = walk(50)
    model = {**ROOM, "initial": {"t": 0, "state": [21, 12, 0, 1], "covariance": [1, 1, 1, 1]}}
    epochs = as_epochs(ROOM, t, ranges_to(ROOM, positions, 1))
    own = {
        name: {"value": f"hypot(e - {e}, n - {n})", "sigma": 0.1} for name, (e, n) in ROOM["beacons"].items()
    }
    custom = [{"t": epoch["t"], "custom": epoch["ranges"]} for epoch in epochs]
    model["iterations"] = 1
    close(replay({**model, "sensors": {"custom": own}}, custom).state, replay(model, epochs).state)
    with pytest.raises(FilterError, match="give `initial`"):
        replay({"dynamics": ROOM["dynamics"], "sensors": {"custom": own}}, custom)


def test_the_sigmas_are_learned_from_an_initial_state():
    sensors = {name: {**each, "sigma": "auto"} for name, each in RADAR["sensors"]["custom"].items()}
    fitted = replay({**RADAR, "sensors": {"custom": sensors}}, flight(120)).fitted["sensors"]["custom"]
    assert [each["sigma"] for each in fitted.values()] == pytest.approx([5, 1], rel=0.2)


def test_a_whole_q_of_expressions():
    Q = [["2*dt**3/3", "2*dt**2/2"], ["dt**2", "2*dt"]]
    F, expected = constant_velocity(3, 2)
    close(Track(small(next=["x + y*dt", "y"], Q=Q)).step(t=3)["covariance"], F @ F.T + expected)


ONE = "sqrt exp expm1 log log1p log10 sin cos tan asin acos atan sinh cosh tanh asinh atanh erf erfc fabs"
TEXTS = [f"{name}(x * y + 0.1)" for name in f"{ONE} degrees radians floor ceil".split()] + [
    "acosh(1 + x + y) + log(x, y) + atan2(x, -y) + hypot(x, y)",
    "x ** y + y ** 2 + (x - y) ** 3 - 2 ** -x + pi * e",
    "(x - 2) % y + -x / +y",
    "x if 0 < x <= y and not y == x else sqrt(-y)",
    "(x > y or y >= 1 or x != x) + min(x, y, 5) * max(x, y) + abs(x - y)",
]


@pytest.mark.parametrize("text", TEXTS)
def test_values_and_derivatives_are_exact(text):
    def exact(x, y):
        return eval(text, {**vars(mpmath), "x": x, "y": y})

    with mpmath.workdps(40):
        at = mpmath.mpf(0.3), mpmath.mpf(0.7)
        value, gradient = value_and_gradient(text)
        close(value, float(exact(*at)), 1e-14)
        close(gradient, [float(mpmath.diff(exact, at, order)) for order in ((1, 0), (0, 1))], 1e-13)


@pytest.mark.parametrize(
    ("text", "code", "words"),
    [
        ("x + yy", "bad_expression", "'yy' at column 5 is an unknown name; did you mean 'y'"),
        ("2 * sine(x)", "bad_expression", "'sine' at column 5 is an unknown function; did you mean 'sin"),
        ("x +* y", "bad_expression", "at column 4"),
        ("x ^ 2", "bad_expression", "a power is written **"),
        ("atan2(x)", "bad_expression", "has 1 arguments, and atan2 takes 2"),
        ("x * dt", "bad_expression", "'dt' at column 5"),
        ("", "bad_expression", "at column 1"),
        ("x # y", "bad_expression", "column 3"),
        ("1e999", "bad_expression", "too large"),
        ("x.real", "bad_expression", "unknown name"),
        ("print(x)", "bad_expression", "unknown function"),
        *[
            (text, "bad_expression", "is not allowed")
            for text in ("x[0]", "'x'", "lambda: x", "(x, y)", "1j")
        ],
        ("x" + " " * 2000, "too_large", "limit is 2000"),
        ("-" * 1900 + "x", "too_large", "100 deep"),
        ("min(" + "x," * 400 + ")", "too_large", "750"),
    ],
)
def test_a_mistake_is_named_with_its_place(text, code, words):
    with pytest.raises(FilterError) as refusal:
        Model.parse(small(value=text))
    assert (refusal.value.code, refusal.value.path) == (code, "sensors.custom.z.value")
    assert words in refusal.value.message


@pytest.mark.parametrize(
    ("keys", "path", "words"),
    [
        ({"next": ["x", "y + sqrt(2 - dt)"]}, "dynamics.next.1", "'sqrt(2 - dt)' at column 5 is outside"),
        ({"next": ["x", "sqrt(y * (3 - dt) + y - y)"]}, "dynamics.next.1", "no finite derivative"),
        ({"Q": ["2 - dt", 0]}, "dynamics.Q.0", "negative at this epoch: -1"),
        ({"Q": [[1, "dt - 1"], ["dt - 1", 1]]}, "dynamics.Q", "positive semi-definite"),
        ({"next": ["x", "dt"], "value": "1 / (y - 3) > 0"}, "sensors.custom.z.value", "where it is given 0"),
        ({"next": lambda x, dt, u: [math.sqrt(2 - dt), 0]}, "dynamics.next", "math domain error"),
        (
            {"next": ["x", "dt"], "value": lambda x: math.nan if x[1] > 2 else 0},
            "sensors.custom.z.value",
            "finite",
        ),
    ],
)
def test_a_value_outside_the_domain_refuses_the_epoch(keys, path, words):
    track = Track(small(**keys))
    before = track.snapshot()
    with pytest.raises(FilterError) as refusal:
        track.run([{"t": 1, "custom": {"z": 1}}, {"t": 4, "custom": {"z": 1}}])
    assert (refusal.value.code, refusal.value.path, refusal.value.index) == ("out_of_domain", path, 1)
    assert words in refusal.value.message
    assert track.snapshot() == before
    assert track.step(t=1, custom={"z": 1})["status"] == "tracking"


def test_a_bug_in_a_function_is_raised_as_it_was():
    with pytest.raises(IndexError):
        Track(small(value=lambda x: x[2])).step(t=1, custom={"z": 1})
    with pytest.raises(FilterError, match="must return 2 numbers, got 1"):
        Track(small(next=lambda x, dt, u: x[0])).step(t=1)


def grown(rng, depth):
    if depth == 0 or rng.random() < 0.15:
        return rng.choice(["x", "y", "2.0", "0.5", "3.0", "pi"])
    shapes = [
        "({} + {})",
        "({} - {})",
        "{} * {}",
        "{} / {}",
        "-{}",
        "{} // 0.37",
        "({} if {} < {} else {})",
        "max({}, {})",
    ]
    shape = rng.choice(
        [*shapes, "sqrt({})", "log({})", "sin({})", "asin({})", "atan2({}, {})", "hypot({}, {})"]
    )
    return shape.format(*(grown(rng, depth - 1) for _ in range(4)))


def test_random_expressions_agree_with_python():
    rng, agreed = random.Random(5), 0
    for text in (grown(rng, 4) for _ in range(400)):
        try:
            expected = eval(text, {**vars(math), "x": 0.3, "y": 0.7})
        except (ValueError, ZeroDivisionError):
            with pytest.raises(FilterError, match="outside its domain"):
                value_and_gradient(text)
            continue
        assert value_and_gradient(text)[0] == pytest.approx(expected, rel=1e-9, abs=1e-12), text
        agreed += 1
    assert 150 < agreed < 380


def test_damaged_expressions_are_taken_or_refused_cleanly():
    rng, taken, places = random.Random(6), 0, set()
    pieces = [
        *"()[]{}.,:;=<>!+-*/%@&|~^'\"\\#_ \n\t\0é²πxy019",
        "**",
        "if",
        "else",
        "for",
        "in",
        "1e308",
        "\ud800",
    ]
    for _ in range(3000):
        text = grown(rng, 2)
        for _ in range(rng.randint(1, 3)):
            at = rng.randint(0, len(text))
            text = text[:at] + rng.choice(pieces) + text[at + rng.randint(0, 2) :]
        try:
            assert math.isfinite(value_and_gradient(text)[0])
            taken += 1
        except FilterError as error:
            places.add(error.path or error.code)
    assert places <= {"sensors.custom.z.value", "overflow"}
    assert taken > 50
