import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from navfilter.filters.adjustment import adjust
from tests.filters.adjustment.surveys import coordinates, every_line, fixed, network, observe, refusal, site

each_method = pytest.mark.parametrize("method", ["summation", "sequential", "phase", "tienstra"])
seeds, partitions = st.integers(0, 2**32), st.lists(st.integers(1, 6), min_size=3, max_size=7)
SAVED = Path(__file__).parent / "saved"


def assert_same(result, expected, keys=("parameters", "sigmas", "dof", "sum_squares")):
    for key in keys:
        assert_allclose(result[key], expected[key], rtol=1e-6, atol=1e-8, err_msg=key)
    assert_allclose(
        result["cofactors"]["parameters"], expected["cofactors"]["parameters"], rtol=1e-5, atol=1e-10
    )


def assert_parts_equal_whole(problem, method, groups):
    keys = ("parameters", "sigmas", "dof", "sum_squares", "residuals", "redundancy")
    assert_same(adjust(problem | {"method": method, "groups": groups}), adjust(problem), keys)


@each_method
@settings(max_examples=25)
@given(seeds, partitions, st.booleans(), st.booleans())
def test_parts_equal_the_whole_for_linear_models(method, seed, groups, implicit, weighted):
    rng, m = np.random.default_rng(seed), sum(groups)
    n, u = m + 3 * implicit, rng.integers(1, min(m, 6))
    root = rng.normal(size=(n, n))
    problem = {
        "type": "parametric",
        "design": rng.normal(size=(m, u)) * 10.0 ** rng.integers(-2, 3, u),
        "observations": rng.normal(size=n),
        "covariance": root @ root.T + np.eye(n),
    }
    if implicit:
        problem |= {"type": "combined", "conditions": rng.normal(size=(m, n))}
    if weighted:
        problem["prior"] = {"values": [1.0] + [None] * (u - 1), "sigmas": 0.5}
    assert_parts_equal_whole(problem, method, groups)


@each_method
@settings(max_examples=6)
@given(seeds, partitions)
def test_parts_equal_the_whole_for_a_nonlinear_implicit_model(method, seed, groups):
    rng, x = np.random.default_rng(seed), 10.0 * np.arange(sum(groups))
    noisy = {"x": rng.normal(x), "y": rng.normal(0.7 * x + 3), "sigma_x": rng.uniform(0.5, 2, len(x))}
    assert_parts_equal_whole({"type": "line"} | noisy, method, groups)


@each_method
@pytest.mark.parametrize("held", [(), ("P0", "P1")], ids=["free", "fixed"])
def test_parts_equal_the_whole_for_a_network(method, held):
    rng = np.random.default_rng(0)
    truth = site(rng, 5, 2)
    observations = observe(truth, every_line(truth, ["distance", "direction"]), rng)
    assert_parts_equal_whole(network(observations, fixed(truth, *held)), method, [10, 3, 17])


def test_parts_refuse_what_normal_equations_would_ruin():
    x = np.linspace(100, 101, 9)
    problem = {"type": "parametric", "design": np.vander(x, 5), "observations": x, "method": "summation"}
    assert refusal(problem).code == "ill_conditioned"


def continued(first, *later):
    result = adjust(first | {"save": True})
    for problem in later:
        result = adjust(problem | {"save": True, "previous": json.loads(json.dumps(result["solution"]))})
    return result


@settings(max_examples=20)
@given(seeds, partitions)
def test_a_saved_solution_continues_to_the_simultaneous_one(seed, groups):
    rng, ends = np.random.default_rng(seed), np.cumsum(groups) + 3
    columns = {"design": rng.normal(size=(ends[-1], 3)), "observations": rng.normal(size=ends[-1])}
    columns["sigmas"] = rng.uniform(0.5, 2, ends[-1])
    parts = [
        {"type": "parametric"} | {key: column[rows] for key, column in columns.items()}
        for rows in np.split(np.arange(ends[-1]), ends[:-1])
    ]
    assert_same(continued(*parts), adjust({"type": "parametric"} | columns))


def test_a_later_group_may_bring_new_parameters():
    first = {"type": "parametric", "design": [[1], [1]], "observations": [1, 1.2], "names": ["a"]}
    second = {
        "type": "parametric",
        "design": [[1, 0], [1, -1]],
        "observations": [3, 2.1],
        "names": ["b", "a"],
    }
    whole = second | {"design": [[0, 1], [0, 1], [1, 0], [1, -1]], "observations": [1, 1.2, 3, 2.1]}
    assert_same(continued(first, second), adjust(whole))


def test_a_polynomial_far_from_zero_continues_about_its_first_origin():
    x, y = 6e6 + 10.0 * np.arange(12), np.random.default_rng(0).normal(size=12)
    first, second, whole = (
        {"type": "polynomial", "degree": 3, "x": x[rows], "y": y[rows]} for rows in np.s_[:7, 7:, :]
    )
    assert_same(continued(first, second), adjust(whole))
    assert refusal(second | {"degree": 4, "previous": continued(first)["solution"]}).path == "degree"


def test_a_continued_line_is_within_a_small_part_of_a_sigma():
    rng, x = np.random.default_rng(0), np.arange(40.0)
    x, y = rng.normal(x, 0.1), rng.normal(2 * x, 0.1)
    first, second, whole = ({"type": "line", "x": x[rows], "y": y[rows]} for rows in np.s_[::2, 1::2, :])
    result, expected = continued(first, second), adjust(whole)
    assert np.all(
        np.abs(np.subtract(result["parameters"], expected["parameters"]))
        < 0.01 * np.array(expected["sigmas"])
    )


def test_a_saved_network_takes_new_points_and_new_set_ups():
    rng = np.random.default_rng(1)
    truth = site(rng, 6, 2)
    first = observe(truth, every_line(list(truth)[:5], ["distance", "direction"]), rng)
    second = observe(truth, every_line(list(truth)[2:], ["distance", "direction"]), rng)
    again = [o | {"set": "2"} if o["kind"] == "direction" else o for o in second]
    control = fixed(truth, "P0", "P1")
    result, expected = (
        continued(network(first, control), network(second)),
        adjust(network(first + again, control)),
    )
    assert_allclose(coordinates(result, truth), coordinates(expected, truth), atol=1e-8)
    assert (result["dof"], result["sum_squares"]) == (expected["dof"], pytest.approx(expected["sum_squares"]))


def test_a_saved_network_keeps_its_correlations():
    rise = {"kind": "height_difference", "from": "A", "to": "B"}
    first = network([rise | {"value": 1}] * 2, {"A": {"at": [0], "fixed": True}}, covariance=[[3, 1], [1, 3]])
    result = continued(first, network([rise | {"value": 4, "sigma": 1}]))
    assert result["points"]["B"]["at"] == pytest.approx([(1 / 2 + 4) / (1 / 2 + 1)])


def saved(name):
    return json.loads((SAVED / f"{name}.json").read_text())


def test_version_1_of_a_saved_solution_still_opens():
    """The file is of y = 1, 3, 5.5 at x = 10, 11, 12. Never write it again."""
    result = adjust(
        {"type": "polynomial", "degree": 1, "x": [13], "y": [7], "previous": saved("polynomial-v1")}
    )
    assert_allclose(result["parameters"], np.polyfit([10, 11, 12, 13], [1, 3, 5.5, 7], 1)[::-1])
    assert result["dof"] == 2


def test_version_2_of_a_saved_network_still_opens():
    rise = {"kind": "height_difference", "from": "A", "to": "B", "value": 1.53, "sigma": 0.01}
    result = adjust(network([rise], previous=saved("network-v2")))
    assert result["points"]["B"]["at"] == pytest.approx([30, 40, 11.51])


def test_version_1_of_a_saved_network_still_opens():
    """The file is of a rise of 1.0 ± 0.01 from A, fixed at 100, to B. Never write it again."""
    rise = {"kind": "height_difference", "from": "A", "to": "B", "value": 1.02, "sigma": 0.01}
    result = adjust(network([rise], previous=saved("network-v1")))
    assert result["points"]["B"]["at"] == pytest.approx([101.01])


@pytest.mark.parametrize(
    ("change", "path"),
    [
        ({"version": 2, "novelty": 1}, "previous.version"),
        ({"root": [[1.0]]}, "previous.root"),
        ({"type": "line"}, "previous.type"),
        ({"names": ["c0", "k"]}, "previous.names"),
        ({"origin": None}, "previous.origin"),
    ],
)
def test_a_damaged_or_foreign_solution_is_refused(change, path):
    problem = {"type": "polynomial", "degree": 1, "x": [13], "y": [7]}
    assert refusal(problem | {"previous": saved("polynomial-v1") | change}).path == path
