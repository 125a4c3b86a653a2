"""Deakin (2015), Least Squares and Kalman Filtering; the ENGO 316 course notes on combinations of
models; and NIST's certified regressions. Deakin's residuals have the opposite sign to ours."""

import re

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from navfilter.filters.adjustment import adjust
from tests.filters.adjustment.surveys import network

METHODS = ["simultaneous", "summation", "sequential", "phase", "tienstra"]
X, Y = [-40, -15, 10, 38, 67], [-24, -24, -12, 15, 30]
LINE = {
    "type": "line",
    "x": X,
    "y": Y,
    "sigma_x": np.sqrt([2, 8, 8, 1, 6]),
    "sigma_y": np.sqrt([3, 5, 7, 2, 12]),
    "covariance_xy": [0.5, -4, -3, 0.5, 1],
}
RISES, RISE_SIGMAS = [1.450, 0.405, 0.655, 1.070, 0.145], [0.005, 0.002, 0.002, 0.002, 0.005]
BEACONS = {"A": [10000, 10000], "B": [13880, 11250], "C": [15550, 7160]}


def test_example_1_weighted_line():
    result = adjust({"type": "polynomial", "x": X, "y": Y, "degree": 1, "weights": [2, 5, 7, 3, 3]})
    assert result["parameters"] == approx([-12.669131, 0.592968], abs=1e-6)
    assert result["residuals"] == approx([12.387849, -2.436350, -5.260548, 5.136350, 2.940279], abs=1e-6)
    assert np.ravel(result["cofactors"]["parameters"]) == approx(
        [5.6554e-2, -5.699e-4, -5.699e-4, 4.9556e-5], 1e-4
    )


def test_example_2_as_deakin_linearises_it():
    result = adjust(LINE | {"linearize": "observed"})
    assert result["parameters"] == approx([0.520869, -6.082465], abs=1e-6)
    printed = [0.523, -2.645, -7.279, 6.313, -6.485, 7.748, 0.015, -1.281, 0.200, -1.080]
    assert result["residuals"] == approx(-np.array(printed), abs=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_example_2_true_minimum_is_the_default(method):
    result = adjust(LINE | {"method": method})
    assert result["parameters"] == approx([0.528762, -6.160761], abs=1e-6)
    assert result["variance_factor"] == approx(7.616571, abs=1e-6)


def check_level_network(result):
    assert result["residuals"] == approx([-0.000791, -0.003291, -0.003291, 0.003418, -0.000791], abs=1e-6)
    assert result["variance_factor"] == approx(4.193038, abs=1e-6)
    adjusted, residuals = result["cofactors"]["adjusted"][0], result["cofactors"]["residuals"][1]
    assert adjusted == approx([1.3133e-5, 6.3291e-7, 6.3291e-7, 1.2658e-6, -1.1867e-5], rel=1e-4)
    assert residuals == approx([-6.3291e-7, 1.3671e-6, 1.3671e-6, -1.2658e-6, -6.3291e-7], rel=1e-4)


def test_example_3_by_conditions():
    conditions = {"conditions": [[1, 0, 0, -1, 1], [0, 1, 1, -1, 0]], "constants": [0.530, 0]}
    check_level_network(
        adjust({"type": "condition", "observations": RISES, "sigmas": RISE_SIGMAS} | conditions)
    )


def test_example_3_levels_derived_from_the_adjusted_observations():
    rows = [[0, 0, 0, -1, 1], [0, 0, 0, 0, 1], [0, 0, -1, 0, 1]]
    problem = {"type": "condition", "observations": RISES, "sigmas": RISE_SIGMAS, "constants": [0.530, 0]}
    problem["conditions"] = [[1, 0, 0, -1, 1], [0, 1, 1, -1, 0]]
    levels = adjust(problem | {"derived": [{"observations": row, "constant": 23.130} for row in rows]})[
        "derived"
    ]
    assert levels["values"] == approx([22.209, 23.276, 22.617], abs=6e-4)
    assert levels["sigmas"] == approx([0.007421, 0.007421, 0.007797], abs=1e-6)
    assert np.array(levels["covariance"][0]) / 4.193038 == approx([1.313291e-5, 1.186709e-5, 1.25e-5], 1e-6)


def test_example_3_as_a_network():
    lines = [("A", "PM729"), ("A", "C"), ("C", "B"), ("A", "B"), ("PM731", "B")]
    observations = [
        {"kind": "height_difference", "from": a, "to": b, "value": value, "sigma": sigma}
        for (a, b), value, sigma in zip(lines, RISES, RISE_SIGMAS, strict=True)
    ]
    marks = {"PM729": {"at": [23.660], "fixed": True}, "PM731": {"at": [23.130], "fixed": True}}
    result = adjust(network(observations, marks))
    check_level_network(result)
    points = [result["points"][name] for name in "ABC"]
    assert [point["at"][0] for point in points] == approx([22.209209, 23.275791, 22.6175], abs=1e-6)
    assert [point["sigmas"][0] for point in points] == approx([0.007421, 0.007421, 0.007797], abs=1e-6)


@pytest.mark.parametrize("start", [[7875.0, 6319.392], None])
def test_example_4_position_fix(start):
    ranges = {"A": 4249.7, "B": 7768.6, "C": 7721.1}
    result = adjust({"type": "fix", "beacons": BEACONS, "ranges": ranges, "sigma": 1, "start": start})
    assert result["position"] == approx([7875.006, 6320.284], abs=5e-4)
    assert result["residuals"] == approx([0.4757, -0.7018, 0.3063], abs=1e-3)
    assert result["sigmas"] == approx([0.939, 1.179], abs=1e-3)
    # His ellipse is from the first iteration, 0.9 m from the fix.
    assert result["ellipse"] == approx({"a": 1.399, "b": 0.561, "bearing": 144.006}, rel=1e-4, abs=1e-3)


def test_exercise_2_index_error():
    lines = {"AB": 51.198, "BC": 111.745, "CD": 103.605, "AC": 162.910, "BD": 215.301, "AD": 266.460}
    observations = [{"from": a, "to": b, "value": value} for (a, b), value in lines.items()]
    result = adjust({"type": "baseline", "observations": observations})
    assert result["names"] == ["index", "A to B", "B to C", "C to D"]
    assert result["parameters"] == approx([-0.0440, 51.1580, 111.7025, 103.5570], abs=5e-5)


def test_exercise_4_position_fix():
    result = adjust({"type": "fix", "beacons": BEACONS, "ranges": {"A": 3518.4, "B": 6872.2, "C": 6857.6}})
    assert result["position"] == approx([8705.803, 6727.959], abs=5e-4)


@pytest.mark.parametrize("method", METHODS)
def test_course_notes_height_from_two_networks(method):
    heights = {"design": [[1]] * 4, "observations": [7 + 3.2, 9 + 0.9, 6 + 4.1, 8 + 1.8]}
    result = adjust({"type": "parametric", "method": method, "groups": [2, 2]} | heights)
    assert result["parameters"] == approx([10.0])
    assert result["cofactors"]["parameters"][0] == approx([0.25])


def test_course_notes_weighted_parameter():
    problem = {"type": "parametric", "design": [[1], [1]], "observations": [6.74, 6.76], "sigmas": 0.01}
    assert adjust(problem)["parameters"] == approx([6.75])
    result = adjust(problem | {"prior": {"values": [6.70], "sigmas": [0.1]}})
    assert result["parameters"] == approx([6.7498], abs=5e-5)
    assert result["cofactors"]["parameters"][0] == approx([1e-4 / 2.01])


def nist(data, name):
    text = (data / "nist" / f"{name}.dat").read_text()
    certified = np.array(re.findall(r"^\s+B\d+\s+(\S+)\s+(\S+)\s*$", text, re.MULTILINE), dtype=float)
    table = np.loadtxt(text.splitlines()[60:])
    return certified[:, 0], certified[:, 1], table[:, 0], table[:, 1:]


@pytest.mark.parametrize(
    ("name", "digits"), [("Norris", 11), ("Pontius", 10), ("Longley", 10), ("Wampler1", 8), ("Filip", 7)]
)
def test_nist_certified_digits(data, name, digits):
    parameters, sigmas, y, x = nist(data, name)
    if x.shape[1] == 1:
        problems = [
            {"type": "parametric", "design": x ** np.arange(len(parameters)), "observations": y},
            {"type": "polynomial", "x": x[:, 0], "y": y, "degree": len(parameters) - 1},
        ]
    else:
        problems = [{"type": "parametric", "design": np.insert(x, 0, 1, axis=1), "observations": y}]
    for problem in problems:
        result = adjust(problem)
        np.testing.assert_allclose(result["parameters"], parameters, rtol=10.0**-digits)
        np.testing.assert_allclose(result["sigmas"], sigmas, rtol=1e-6, atol=0 if sigmas.any() else 1e-8)
