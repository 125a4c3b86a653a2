import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

from navfilter import FilterError
from navfilter.filters.adjustment import adjust, solve
from tests.filters.adjustment.surveys import refusal

MEAN = {"type": "parametric", "design": [[1], [1], [1]], "observations": [1.0, 1.2, 1.1]}


def covariance(rng, n):
    root = rng.normal(size=(n, n))
    return root @ root.T / n + 0.2 * np.eye(n)


@given(st.integers(0, 2**32))
def test_combined_case_with_a_prior_matches_the_textbook_formulas(seed):
    rng = np.random.default_rng(seed)
    A, B, c, l = rng.normal(size=(6, 3)), rng.normal(size=(6, 9)), rng.normal(size=6), rng.normal(size=9)
    Q, Qx, x0 = covariance(rng, 9), covariance(rng, 2), rng.normal(size=2)
    problem = {"design": A, "conditions": B, "constants": c, "observations": l, "covariance": Q}
    result = adjust({"type": "combined", "prior": {"values": [*x0, None], "covariance": Qx}} | problem)

    P, W, Px = np.linalg.inv(Q), np.linalg.inv(B @ Q @ B.T), np.pad(np.linalg.inv(Qx), (0, 1))
    Qxx = np.linalg.inv(A.T @ W @ A + Px)
    x = Qxx @ (A.T @ W @ (c - B @ l) + Px @ [*x0, 0])
    v = Q @ B.T @ W @ (A @ x + B @ l - c)
    Qvv = Q @ B.T @ (W - W @ A @ Qxx @ A.T @ W) @ B @ Q
    factor = (v @ P @ v + (x[:2] - x0) @ Px[:2, :2] @ (x[:2] - x0)) / 5
    strength = np.sqrt(np.diag(P @ Qvv @ P))
    expected = {
        "parameters": x,
        "residuals": v,
        "adjusted": l - v,
        "dof": 5,
        "variance_factor": factor,
        "sigmas": np.sqrt(factor * np.diag(Qxx)),
        "residual_sigmas": np.sqrt(factor * np.diag(Qvv)),
        "adjusted_sigmas": np.sqrt(factor * np.diag(Q - Qvv)),
        "redundancy": np.diag(Qvv @ P),
        "w": P @ v / strength,
        "mdb": (stats.norm.isf(0.0005) + stats.norm.ppf(0.8)) / strength,
    }
    for key, value in expected.items():
        assert_allclose(result[key], value, rtol=1e-7, atol=1e-9, err_msg=key)
    for key, value in {"parameters": Qxx, "residuals": Qvv, "adjusted": Q - Qvv}.items():
        assert_allclose(result["cofactors"][key], value, atol=1e-9)


def test_parametric_case_is_the_combined_case_with_b_minus_one():
    rng = np.random.default_rng(1)
    shared = {
        "design": rng.normal(size=(7, 2)),
        "observations": rng.normal(size=7),
        "covariance": covariance(rng, 7),
    }
    special, general = (
        adjust(shared | own)
        for own in ({"type": "parametric"}, {"type": "combined", "conditions": -np.eye(7)})
    )
    for key in ("parameters", "sigmas", "residuals", "redundancy", "w", "mdb", "adjusted_sigmas"):
        assert_allclose(special[key], general[key], rtol=1e-9)


def test_tests_have_their_stated_size_and_an_mdb_its_power():
    rng = np.random.default_rng(2)
    problem = {"type": "parametric", "design": rng.normal(size=(8, 3)), "sigmas": 0.1, "cofactors": False}
    mdb = adjust(problem | {"observations": np.zeros(8)})["mdb"][0]
    passed = found = 0
    for noise in rng.normal(0, 0.1, (100, 8)):
        for errors in (noise, -noise):
            found += 0 in adjust(problem | {"observations": errors + mdb * np.eye(8)[0]})["suspects"]
        passed += adjust(problem | {"observations": noise})["test"]["passed"]
    assert passed / 100 == pytest.approx(0.95, abs=0.05)
    assert found / 200 == pytest.approx(0.8, abs=0.07)


def test_a_blunder_is_named_first():
    result = adjust(
        {"type": "parametric", "design": [[1]] * 6, "observations": [5, 5, 5, 6, 5, 5], "sigmas": 0.01}
    )
    assert result["suspects"][0] == 3
    assert not result["test"]["passed"]
    assert "check l3" in result["warnings"][-1]


def test_without_redundancy_the_undefined_is_null():
    result = adjust({"type": "parametric", "design": [[2]], "observations": [4], "sigmas": [0.5]})
    assert (result["parameters"], result["sigmas"], result["dof"]) == ([2], [0.25], 0)
    assert (result["variance_factor"], result["test"], result["w"], result["mdb"]) == (
        None,
        None,
        [None],
        [None],
    )


def test_a_priori_sigmas_are_not_scaled():
    assert adjust(MEAN)["sigmas"] == pytest.approx([0.1 / np.sqrt(3)])
    assert adjust(MEAN | {"a_priori": True})["sigmas"] == pytest.approx([1 / np.sqrt(3)])


@pytest.mark.parametrize(
    ("design", "undetermined"),
    [
        ([[1, 0.1, 0.3], [0, 0.7, 2.1], [3, 0.2, 0.6], [1, 1.1, 3.3]], "b, c"),
        ([[1, 0, 1], [2, 0, 1], [3, 0, 1], [4, 0, 1]], "b"),
        ([[1, 0, 0], [0, 1, 1]], "b, c"),
        ([[0, 0, 0]] * 3, "a, b, c"),
    ],
)
def test_a_rank_defect_names_only_the_undetermined(design, undetermined):
    error = refusal(
        {"type": "parametric", "design": design, "observations": [1] * len(design), "names": list("abc")}
    )
    assert error.code == "rank_defect"
    assert f"determine {undetermined};" in error.message


def test_a_very_heavy_weight_acts_as_a_constraint():
    problem = {"design": [[1, 0], [0, 1], [1, 1]], "observations": [1, 2, 4], "sigmas": [1, 1, 1e-16]}
    assert adjust({"type": "parametric"} | problem)["parameters"] == pytest.approx([1.5, 2.5], rel=1e-12)


def test_a_repeated_condition_is_named():
    conditions = [[1, 1, 0], [0, 1, 1], [1, 2, 1]]
    error = refusal({"type": "condition", "conditions": conditions, "observations": [1, 2, 3]})
    assert (error.code, error.message[:10]) == ("dependent_conditions", "equation 2")


@pytest.mark.parametrize("start", [[1, -0.1], [0, 0], [50, -3]])
def test_a_nonlinear_function_converges_even_from_a_singular_start(start):
    t = np.linspace(0, 4, 12)
    y = 3 * np.exp(-0.7 * t) + np.random.default_rng(3).normal(0, 0.02, 12)
    expected, C = optimize.curve_fit(
        lambda t, a, b: a * np.exp(b * t), t, y, [3, -0.7], xtol=1e-14, ftol=1e-14
    )
    result = solve(lambda x: x[0] * np.exp(x[1] * t), y, start, sigmas=0.02)
    assert_allclose(result["parameters"], expected, rtol=1e-7)
    assert_allclose(result["sigmas"], np.sqrt(np.diag(C)), rtol=1e-5)


@pytest.mark.parametrize("offset", [0, 6.2e6])
def test_an_implicit_circle_is_the_orthogonal_fit(offset):
    rng = np.random.default_rng(4)
    angles = np.linspace(0, 4, 9)
    points = 5 * np.column_stack([np.cos(angles), np.sin(angles)]) + rng.normal(0, 0.1, (9, 2))
    gaps = lambda x: np.linalg.norm(points - x[:2], axis=1) - x[2]  # noqa: E731
    expected = optimize.least_squares(gaps, [0, 0, 5], xtol=1e-14, ftol=1e-14).x

    def circle(x, l):
        return np.linalg.norm(l.reshape(-1, 2) - x[:2], axis=1) - x[2]

    result = solve(circle, points.ravel() + offset, [offset + 1, offset - 1, 4], implicit=True, sigmas=0.1)
    assert_allclose(np.subtract(result["parameters"], [offset, offset, 0]), expected, atol=1e-6)


def test_a_nonlinear_condition_holds_at_the_adjusted_observations():
    def jacobian(_, l):
        return np.zeros((1, 0)), [2 * l * [1, 1, -1]]

    result = solve(lambda _, l: [l**2 @ [1, 1, -1]], [3.1, 4.1, 4.8], implicit=True, jacobian=jacobian)
    side = (np.hypot(3.1, 4.1) + 4.8) / 2  # the nearest point of a right circular cone
    assert_allclose(
        result["adjusted"], [*(side * np.array([3.1, 4.1]) / np.hypot(3.1, 4.1)), side], rtol=1e-9
    )


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: solve(lambda x: x**3, [8], [100], max_iterations=3),
        lambda: solve(lambda x: x**2, [4], [1], jacobian=lambda x: [-2 * x]),
        lambda: solve(lambda _, l: l**2 + 1, [0.7], implicit=True),
    ],
    ids=["too few iterations", "wrong derivative", "no solution"],
)
def test_failure_to_converge_is_an_error(attempt):
    with pytest.raises(FilterError, match="no convergence"):
        attempt()


@pytest.mark.parametrize(
    ("change", "path"),
    [
        ({"type": "parametrc"}, "type"),
        ({"sigma": 1}, "sigma"),
        ({"sigmas": [1, 1]}, "sigmas"),
        ({"sigmas": [1, 0, 1]}, "sigmas.1"),
        ({"sigmas": 1e308}, "sigmas"),
        ({"sigmas": {}}, "sigmas"),
        ({"sigmas": 1, "weights": 1}, "weights"),
        ({"observations": [1, float("nan"), 1]}, "observations.1"),
        ({"observations": [1, "2", 1]}, "observations.1"),
        ({"observations": [1, True, 1]}, "observations.1"),
        ({"design": [[1], [1, 2], [1]]}, "design.1"),
        ({"design": [[1]]}, "design"),
        ({"design": [[1] * 501] * 3}, "design.0"),
        ({"covariance": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]}, "covariance"),
        ({"covariance": [[1, 0.5, 0], [0, 1, 0], [0, 0, 1]]}, "covariance"),
        ({"names": ["a", "b"]}, "names"),
        ({"groups": [1, 1]}, "groups"),
        ({"prior": {"values": [1]}}, "prior.sigmas"),
        ({"prior": {"values": [1, 2], "sigmas": 1}}, "prior.values"),
    ],
)
def test_bad_input_is_refused_by_name(change, path):
    assert refusal(MEAN | change).path == path


def test_overflow_is_an_error_and_never_a_nan():
    problem = {"type": "parametric", "design": [[1e-200], [1e-200]], "observations": [1e60, -1e59]}
    assert refusal(problem).code in ("overflow", "rank_defect")
