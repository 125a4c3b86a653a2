from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from navfilter.filters.adjustment import adjust
from tests.filters.adjustment.surveys import (
    coordinates,
    design,
    every_line,
    fixed,
    network,
    observe,
    refusal,
    site,
)

GRID = np.array([512_345.678, 6_234_567.891, 300.0])
MIXES = {
    "levelling": (1, ["height_difference"], 1),
    "distances on a line": (1, ["distance"], 1),
    "trilateration": (2, ["distance"], 3),
    "triangulation": (2, ["direction"], 4),
    "angles": (2, ["angle"], 4),
    "bearings": (2, ["bearing"], 3),
    "everything in plan": (2, ["distance", "direction", "angle", "bearing"], 2),
    "distances in space": (3, ["distance"], 6),
    "levelled distances": (3, ["distance", "height_difference"], 4),
    "levelled directions": (3, ["direction", "height_difference"], 5),
    "total station": (3, ["distance", "direction", "height_difference"], 4),
}


def simulated(mix, seed=0, count=7, offset=0.0):
    axes, kinds, _ = MIXES[mix]
    rng = np.random.default_rng(seed)
    truth = site(rng, count, axes)
    observations = observe(truth, every_line(truth, kinds), rng)
    return {name: at + offset for name, at in truth.items()}, observations


def check_against_dense_algebra(result, observations, defect, P=None):
    P = np.diag([o["sigma"] ** -2 for o in observations]) if P is None else P
    A, v = design(result, observations), np.array(result["residuals"])
    N = A.T @ P @ A
    W = np.linalg.eigh(N)[1][:, :defect]
    W[["orientation" in name for name in result["names"]]] = 0
    W *= np.sqrt(N.max())
    Q = np.linalg.inv(np.block([[N, W], [W.T, np.zeros((defect, defect))]]))[: len(N), : len(N)]
    assert np.abs(Q @ A.T @ P @ v).max() < 1e-7  # a further step would change nothing
    assert result["dof"] == len(v) - len(N) + defect
    assert_allclose(result["cofactors"]["parameters"], Q, atol=1e-4 * Q.max())
    assert_allclose(result["sigmas"], np.sqrt(result["variance_factor"] * np.diag(Q)), rtol=1e-4)
    QvvP = np.eye(len(v)) - A @ Q @ A.T @ P
    assert_allclose(result["redundancy"], np.diag(QvvP), atol=1e-5)
    assert_allclose(result["w"], P @ v / np.sqrt(np.diag(P @ QvvP)), atol=1e-4)
    last = [j for j, name in enumerate(result["names"]) if name.startswith("P6.") and "orient" not in name]
    C, point = result["variance_factor"] * Q[np.ix_(last, last)], result["points"]["P6"]
    assert_allclose(point["covariance"], C, atol=1e-4 * C.max())
    if len(last) > 1:
        values, vectors = np.linalg.eigh(C[:2, :2])
        expected = [*np.sqrt(values[::-1]), np.degrees(np.arctan2(*vectors[:, 1])) % 180]
        assert_allclose(list(point["ellipse"].values()), expected, rtol=1e-3)


@pytest.mark.parametrize("mix", MIXES)
def test_a_fixed_network_finds_its_points_and_matches_dense_algebra(mix):
    truth, observations = simulated(mix)
    result = adjust(network(observations, fixed(truth, "P0", "P1", "P2", "P3")))
    check_against_dense_algebra(result, observations, 0)
    sigmas = np.array([point["sigmas"] for point in result["points"].values()])
    assert np.all(np.abs(coordinates(result, truth) - list(truth.values())) <= 5 * sigmas)


@pytest.mark.parametrize("mix", MIXES)
@pytest.mark.parametrize("rough", [True, False], ids=["with approximations", "without"])
def test_a_free_network_has_inner_constraints(mix, rough):
    truth, observations = simulated(mix, seed=1)
    rng = np.random.default_rng(2)
    start = {name: {"at": rng.normal(at, 0.2)} for name, at in truth.items() if rough}
    result = adjust(network(observations, start, axes=MIXES[mix][0]))
    assert (result["datum"], result["datum_defect"]) == ("free", MIXES[mix][2])
    assert result["variance_factor"] < 3
    check_against_dense_algebra(result, observations, MIXES[mix][2])
    if rough:
        before, after = np.array([point["at"] for point in start.values()]), coordinates(result, truth)
        assert_allclose(after.mean(axis=0), before.mean(axis=0), atol=1e-9)
        if mix == "trilateration":
            turn = linalg.orthogonal_procrustes(after - after.mean(axis=0), before - before.mean(axis=0))[0]
            assert_allclose(turn, np.eye(2), atol=1e-10)


@pytest.mark.parametrize("mix", ["trilateration", "total station"])
@pytest.mark.parametrize("control", [{"fixed": True}, {"sigma": 0.01}, {}], ids=["fixed", "weighted", "free"])
def test_grid_coordinates_only_shift_the_result(mix, control):
    results = []
    for offset in (0, GRID[: MIXES[mix][0]]):
        truth, observations = simulated(mix, offset=offset)
        result = adjust(
            network(observations, {name: {"at": truth[name]} | control for name in list(truth)[:4]})
        )
        results.append([*(coordinates(result, truth) - offset).ravel(), *result["sigmas"]])
    assert_allclose(*results, atol=1e-6)


def test_correlated_observations():
    truth, observations = simulated("trilateration")
    Q = 9e-6 * 0.6 ** np.abs(np.subtract.outer(*[np.arange(len(observations))] * 2))
    bare = [o | {"sigma": None} for o in observations]
    result = adjust(network(bare, fixed(truth, "P0", "P1", "P2"), covariance=Q))
    check_against_dense_algebra(result, observations, 0, np.linalg.inv(Q))


def test_a_sparse_chain_of_many_fronts_matches_dense_algebra():
    rng = np.random.default_rng(3)
    truth = {f"P{k}": rng.normal([100 * (k // 3), 100 * (k % 3)], 10) for k in range(24)}
    near = [(a, b) for a in truth for b in truth if 0 < np.linalg.norm(truth[a] - truth[b]) < 170]
    observations = observe(truth, [(kind, *pair) for pair in near for kind in ("distance", "direction")], rng)
    check_against_dense_algebra(
        adjust(network(observations, fixed(truth, "P0", "P23"), cofactors=True)), observations, 0
    )


def test_weighted_points_are_observations_too():
    rise = {"kind": "height_difference", "from": "A", "to": "B", "value": 1.3, "sigma": 0.1}
    result = adjust(
        network([rise], {"A": {"at": [100], "sigma": 0.1}, "B": {"at": [101], "covariance": [[0.01]]}})
    )
    assert result["datum"] == "weighted"
    assert result["labels"][1:] == ["coordinate A.u", "coordinate B.u"]
    assert result["adjusted"] == pytest.approx([1.2, 99.9, 101.1])


def test_each_weighted_coordinate_is_adjusted_on_its_own_axis():
    points = {"A": {"at": [1000, 5000], "sigma": 0.1}, "B": {"at": [1010, 5000], "sigma": 0.1}}
    line = {"kind": "distance", "from": "A", "to": "B", "value": 10.3, "sigma": 0.1}
    result = adjust(network([line], points))
    assert result["adjusted"] == pytest.approx([10.2, 999.9, 5000, 1010.1, 5000])


def test_fixed_points_alone_test_the_observations():
    points = {"A": {"at": [0, 0], "fixed": True}, "B": {"at": [3, 4], "fixed": True}}
    result = adjust(
        network([{"kind": "distance", "from": "A", "to": "B", "value": 5.2, "sigma": 0.1}], points)
    )
    assert (result["dof"], result["w"]) == (1, pytest.approx([2]))


def test_bearings_either_side_of_north_average_to_north():
    sight = {"from": "A", "to": "B", "sigma": 0.1}
    readings = [("bearing", 359.9), ("bearing", 0.1), ("distance", 10)]
    observations = [sight | {"kind": kind, "value": value} for kind, value in readings]
    result = adjust(network(observations, {"A": {"at": [0, 0], "fixed": True}}))
    assert result["points"]["B"]["at"] == pytest.approx([0, 10], abs=1e-9)
    assert result["residuals"] == pytest.approx([-0.1, 0.1, 0], abs=1e-9)


NAMES = [f"P{k}" for k in range(6)]
LEGS = [("distance", a, b) for a, b in pairwise(NAMES)]
TURNS = [("angle", a, c, b) for a, b, c in zip(NAMES, NAMES[1:], NAMES[2:], strict=False)]
RANGES = every_line(NAMES, ["distance"])
FIGURES = {
    "open traverse": (LEGS + TURNS, "01"),
    "traverse with no backsight": (LEGS + TURNS, "05"),
    "traverse on a bearing": ([*LEGS, *TURNS, ("bearing", "P2", "P3")], "0"),
    "intersection": ([("angle", "P0", "P2", "P1"), ("angle", "P1", "P2", "P0")], "01"),
    "resection by directions": ([("direction", "P3", p) for p in NAMES[:3]], "012"),
    "resection by angles": ([("angle", "P0", "P1", "P3"), ("angle", "P1", "P2", "P3")], "012"),
    "free station": ([(k, "P2", p) for p in NAMES if p != "P2" for k in ("direction", "distance")], "01"),
    "distances with one angle": ([*RANGES, ("angle", "P2", "P3", "P4")], "01"),
    "distances with two bearings": ([*RANGES, ("bearing", "P1", "P2"), ("bearing", "P3", "P4")], "0"),
}


@pytest.mark.parametrize("figure", FIGURES)
@pytest.mark.parametrize("seed", range(2))
def test_classical_figures_need_no_approximate_coordinates(figure, seed):
    rng = np.random.default_rng(seed)
    truth, (lines, held) = site(rng, 6, 2, GRID[:2]), FIGURES[figure]
    result = adjust(network(observe(truth, lines, rng, noise=0), fixed(truth, *(f"P{k}" for k in held))))
    for name, point in result["points"].items():
        assert_allclose(point["at"], truth[name], rtol=0, atol=1e-5)


@pytest.mark.parametrize("held", [("P0", "P1", "P2"), ()], ids=["fixed", "free"])
def test_a_point_on_one_distance_is_named_alone(held):
    truth, observations = simulated("trilateration")
    spur = {"kind": "distance", "from": "P3", "to": "X", "value": 900.0, "sigma": 0.01}
    error = refusal(network([*observations, spur], fixed(truth, *held)))
    assert (error.code, "determine X.e, X.n;" in error.message) == ("rank_defect", True)


def test_a_point_with_no_observation_is_named():
    truth, observations = simulated("levelling")
    assert "determine X.u;" in refusal(network(observations, fixed(truth, "P0") | {"X": {}})).message


def test_one_fixed_point_leaves_a_turn_unless_the_datum_is_free():
    truth, observations = simulated("trilateration")
    problem = network(observations, {name: {"at": at} for name, at in truth.items()} | fixed(truth, "P0"))
    assert refusal(problem).code == "rank_defect"
    result = adjust(problem | {"datum": "free"})
    assert (result["datum_defect"], result["points"]["P0"]["at"]) == (1, truth["P0"].tolist())


def test_a_mirror_image_is_refused_until_a_rough_position_chooses():
    truth, observations = simulated("trilateration")
    control = fixed(truth, "P0", "P1")
    assert refusal(network(observations, control)).code == "ambiguous"
    result = adjust(network(observations, control | {"P4": {"at": truth["P4"] + 20}}))
    assert_allclose(coordinates(result, truth), list(truth.values()), atol=0.05)


def test_a_blunder_in_a_network_is_named():
    truth, observations = simulated("everything in plan")
    observations[4]["value"] += 0.05
    result = adjust(network(observations, fixed(truth, "P0")))
    assert result["labels"][result["suspects"][0]] == "distance P0 to P5"


@pytest.mark.parametrize(
    ("observation", "points", "path"),
    [
        ({"kind": "zenith"}, {}, "observations.0.kind"),
        ({"kind": "slope_distance"}, {"A": {"at": [0, 0]}}, "observations.0"),
        ({"kind": "vector"}, {}, "observations.0.value"),
        ({"length": 400}, {}, "observations.0.length"),
        ({}, {"A": {"at": [0, 0], "fixed": ["u"]}}, "points.A.fixed"),
        ({"to": "A"}, {}, "observations.0.to"),
        ({"value": -1}, {}, "observations.0.value"),
        ({"kind": "angle"}, {}, "observations.0.at"),
        ({"from": "A\n"}, {}, "observations.0.from"),
        ({"kind": "height_difference"}, {"A": {"at": [0, 0]}}, "observations.0.kind"),
        ({}, {"A": {"fixed": True}}, "points.A.at"),
        ({}, {"A": {"at": [0, 0]}, "B": {"at": [1, 2, 3]}}, "points.B.at"),
        ({}, {"A": {"at": [0, 0]}, "B": {"at": [0, 0]}}, "observations.0"),
    ],
)
def test_bad_input_is_refused_by_name(observation, points, path):
    line = {"kind": "distance", "from": "A", "to": "B", "value": 5} | observation
    assert refusal(network([line], points)).path == path
