import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from navfilter.filters.adjustment import collocate
from tests.filters.adjustment.surveys import refusal

FUNCTIONS = {
    "gaussian": lambda d: 2 * np.exp(-((d / 30) ** 2)),
    "exponential": lambda d: 2 * np.exp(-d / 30),
    "hirvonen": lambda d: 2 / (1 + (d / 30) ** 2),
}
PROFILE = {
    "points": [0, 10, 20, 30],
    "observations": [1, 2, 4, 3],
    "sigmas": 0.1,
    "signal": {"type": "gaussian", "variance": 1, "length": 10},
}


def field(seed, n, kind, trend=1):
    rng = np.random.default_rng(seed)
    return {
        "points": rng.uniform(0, 100, (n, 2)),
        "new_points": rng.uniform(0, 100, (4, 2)),
        "observations": rng.normal(size=n),
        "sigmas": rng.uniform(0.1, 0.5, n),
        "signal": {"type": kind, "variance": 2, "length": 30},
        "trend": trend,
    }


def assert_same(result, expected):
    for key in ("parameters", "covariance", "sum_squares"):
        assert_allclose(result[key], expected[key], rtol=1e-6, atol=1e-8)
    for where in ("observed", "new"):
        for key, value in expected[where].items():
            assert_allclose(result[where][key], value, rtol=1e-6, atol=1e-8, err_msg=key)


@pytest.mark.parametrize("kind", FUNCTIONS)
def test_cross_covariances_are_those_of_the_joint_adjustment(kind):
    problem, n = field(1, 9, kind), 9
    result = collocate(problem)
    places = np.vstack([problem["points"], problem["new_points"]])
    value = np.hstack([np.insert(places - problem["points"].mean(axis=0), 0, 1, axis=1), np.eye(n + 4)])
    N = value[:n].T @ np.diag(problem["sigmas"] ** -2) @ value[:n]
    N[3:, 3:] += np.linalg.inv(FUNCTIONS[kind](cdist(places, places)))
    Q, (trend, old, new) = np.linalg.inv(N), np.split(np.eye(n + 7), [3, 3 + n])
    for where, key, left, right in (
        ("new", "signal_cross", new, old),
        ("new", "value_cross", value[n:], value[:n]),
        ("new", "signal_noise", new, -value[:n]),
        ("new", "signal_parameter", new, trend),
        ("observed", "signal_noise", old, -value[:n]),
        ("observed", "signal_parameter", old, trend),
    ):
        assert_allclose(result[where][f"{key}_covariance"], left @ Q @ right.T, atol=1e-8, err_msg=key)


@pytest.mark.parametrize("kind", FUNCTIONS)
def test_collocation_is_the_adjustment_with_the_signal_as_weighted_parameters(kind):
    problem, n = field(0, 9, kind), 9
    result = collocate(problem)
    places = np.vstack([problem["points"], problem["new_points"]])
    trend = np.insert(places - problem["points"].mean(axis=0), 0, 1, axis=1)
    value, P = np.hstack([trend, np.eye(n + 4)]), np.diag(problem["sigmas"] ** -2)
    N = value[:n].T @ P @ value[:n]
    N[3:, 3:] += np.linalg.inv(FUNCTIONS[kind](cdist(places, places)))
    Q = np.linalg.inv(N)
    x = Q @ value[:n].T @ P @ problem["observations"]
    assert_allclose(result["parameters"], x[:3], atol=1e-9)
    assert_allclose(result["covariance"], Q[:3, :3], atol=1e-9)
    assert_allclose(result["observed"]["noise"], problem["observations"] - value[:n] @ x, atol=1e-9)
    for where, rows in (("observed", np.s_[:n]), ("new", np.s_[n:])):
        for key, pick in (("signal", np.eye(n + 7)[3:][rows]), ("value", value[rows])):
            assert_allclose(result[where][key], pick @ x, atol=1e-9)
            assert_allclose(result[where][f"{key}_covariance"], pick @ Q @ pick.T, atol=1e-9)
            assert_allclose(result[where][f"{key}_sigmas"], np.sqrt(np.diag(pick @ Q @ pick.T)), atol=1e-9)


@given(
    st.integers(0, 2**32),
    st.lists(st.integers(1, 6), min_size=4, max_size=8),
    st.sampled_from(list(FUNCTIONS)),
    st.sampled_from([None, 0, 1]),
)
def test_stepwise_equals_plain(seed, groups, kind, trend):
    problem = field(seed, sum(groups), kind, trend)
    assert_same(collocate(problem | {"groups": groups}), collocate(problem))


def test_given_matrices_equal_the_function_they_came_from():
    problem = field(1, 8, "hirvonen", trend=0)
    old, new = problem["points"], problem["new_points"]
    pairs = {"observed": (old, old), "cross": (new, old), "new": (new, new)}
    matrices = {
        "observations": problem["observations"],
        "covariance": np.diag(problem["sigmas"] ** 2),
        "signal": {"type": "matrices"}
        | {key: FUNCTIONS["hirvonen"](cdist(*pair)) for key, pair in pairs.items()},
        "design": np.ones((8, 1)),
        "new_design": np.ones((4, 1)),
    }
    assert_same(collocate(matrices), collocate(problem))


def test_grid_coordinates_change_nothing():
    problem, shift = field(2, 12, "gaussian", trend=2), [5e5, 6e6]
    moved = problem | {key: problem[key] + shift for key in ("points", "new_points")}
    assert_same(collocate(moved), collocate(problem))


def test_without_noise_it_interpolates_and_far_away_it_gives_the_trend():
    result = collocate(PROFILE | {"sigmas": 0, "new_points": [20, 1000]})
    assert result["new"]["value"] == pytest.approx([4, result["parameters"][0]])
    assert result["new"]["value_sigmas"] == pytest.approx([0, np.hypot(1, result["sigmas"][0])], abs=1e-7)


@pytest.mark.parametrize(
    ("change", "path"),
    [
        ({"points": [0, 10, 10, 30], "sigmas": 0}, "observations.2"),
        ({"points": [0, 10]}, "points"),
        ({"points": None}, "points"),
        ({"new_points": [[1, 2]]}, "new_points.0"),
        ({"sigmas": None}, "sigmas"),
        ({"signal": {"type": "gaussian", "variance": 1, "length": 0}}, "signal.length"),
        ({"signal": {"type": "matrices", "observed": -np.eye(4)}}, "signal"),
        ({"design": [[1]] * 4, "new_points": [5]}, "new_design"),
        ({"groups": [3]}, "groups"),
        ({"observations": [0] * 2001}, "observations"),
    ],
)
def test_bad_input_is_refused_by_name(change, path):
    assert refusal(PROFILE | change, collocate).path == path


def test_a_trend_of_too_high_a_degree_is_a_rank_defect():
    assert refusal(PROFILE | {"trend": 5}, collocate).code == "rank_defect"
