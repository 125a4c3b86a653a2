"""What a total station records, against exact geometry and a dense adjustment by scipy."""

import json
from itertools import permutations

import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from navfilter.filters.adjustment import adjust
from tests.filters.adjustment.surveys import coordinates, every_line, fixed, network, observe, refusal, site

SIGMAS = {"distance": 0.002, "direction": 0.001, "angle": 0.001, "height_difference": 0.002, "vector": 0.003}
KINDS = ("direction", "zenith", "slope_distance")


def flat(truth, a, b, hi, ht):
    return truth[b] - truth[a] + [0, 0, ht - hi]


def sights(truth, pairs, kinds=KINDS, line=flat, refraction=0.0):
    """Exact readings. `line` gives east, north and up from the instrument to the target."""
    observations = []
    for a, b in pairs:
        hi, ht = 1.4 + 0.1 * int(a[1:]), 1.9 - 0.1 * int(b[1:])
        e, n, u = line(truth, a, b, hi, ht)
        slope, rise = np.sqrt(e * e + n * n + u * u), truth[b][2] - truth[a][2]
        values = {
            "direction": (np.degrees(np.arctan2(e, n)) - 37 * int(a[1:])) % 360,
            "zenith": np.degrees(np.arccos(u / slope) - refraction * np.hypot(e, n) / 2 / 6.371e6),
            "slope_distance": slope,
            "horizontal_distance": np.sqrt(slope**2 - (rise + ht - hi) ** 2),
            "vector": [e, n, u],
        }
        observations += [
            {"kind": k, "from": a, "to": b, "value": values[k], "hi": hi, "ht": ht} for k in kinds
        ]
    return observations


def noisy(observations, rng):
    sigma = SIGMAS | {"zenith": 0.001, "slope_distance": 0.002, "horizontal_distance": 0.002}
    return [o | {"value": rng.normal(o["value"], sigma[o["kind"]])} for o in observations]


def in_face_two(o, collimation=0.0, index=0.0):
    turned = {"direction": (o["value"] + 180 - collimation) % 360, "zenith": 360 - o["value"] + index}
    return o | {"value": turned.get(o["kind"], o["value"])}


@pytest.fixture
def truth():
    return site(np.random.default_rng(0), 5, 3)


def test_every_kind_matches_a_dense_adjustment(truth):
    kinds, pairs = (*KINDS, "horizontal_distance", "vector"), list(permutations(truth, 2))
    observations = noisy(sights(truth, pairs, kinds), np.random.default_rng(1))
    lines = [
        {"kind": "slope_distance", "from": "P2", "to": "P4"},
        {"kind": "bearing", "from": "P2", "to": "P4"},
    ]
    result = adjust(
        network(
            observations, fixed(truth, "P0", "P1"), sigmas=SIGMAS, a_priori=True, relative=True, derived=lines
        )
    )

    def misfits(x):
        at = truth | dict(zip(("P2", "P3", "P4"), x[:9].reshape(3, 3), strict=True))
        found = []
        for o, computed in zip(observations, sights(at, pairs, kinds), strict=True):
            misfit = np.subtract(o["value"], computed["value"])
            if o["kind"] == "direction":
                misfit = (misfit + x[9 + int(o["from"][1:])] + 180) % 360 - 180
            found.append(
                misfit / {"vector": 0.003, "direction": 0.001, "zenith": 0.001}.get(o["kind"], 0.002)
            )
        return np.hstack(found)

    dense = optimize.least_squares(
        misfits, [*truth["P2"], *truth["P3"], *truth["P4"], *[0] * 5], "3-point", xtol=1e-14
    )
    Q = np.linalg.inv(dense.jac.T @ dense.jac)
    assert_allclose(result["parameters"][:9], dense.x[:9], rtol=0, atol=1e-6)
    assert_allclose(result["sigmas"], np.sqrt(np.diag(Q)), rtol=1e-4)
    redundancy = 1 - np.diag(dense.jac @ Q @ dense.jac.T)
    for kind, found in result["variance_factors"].items():
        rows = np.array(result["kinds"]) == kind
        assert found["variance_factor"] == pytest.approx(
            (dense.fun[rows] ** 2).sum() / redundancy[rows].sum(), 1e-3
        )
    between = np.eye(14)[6:9] - np.eye(14)[:3]
    C, (e, n, u) = between @ Q @ between.T, between @ dense.x
    relative = next(r for r in result["relative"] if r["points"] == ["P2", "P4"])
    assert_allclose(relative["sigmas"], np.sqrt(np.diag(C)), rtol=1e-4)
    assert relative["ellipse"]["a"] == pytest.approx(np.linalg.eigvalsh(C[:2, :2])[-1] ** 0.5, 1e-4)
    J = np.array([np.array([e, n, u]) / np.linalg.norm([e, n, u]), np.degrees([n, -e, 0]) / (e * e + n * n)])
    assert_allclose(result["derived"]["covariance"], J @ C @ J.T, rtol=1e-3)
    assert_allclose(
        result["derived"]["values"],
        [np.linalg.norm([e, n, u]), np.degrees(np.arctan2(e, n)) % 360],
        atol=1e-6,
    )


FIGURES = {
    "polar": (["01", "02", "03", "04"], KINDS),
    "traverse": (["10", "12", "21", "23", "32", "34"], KINDS),
    "free station": (["20", "21", "23", "24"], KINDS),
    "horizontal distances": (["01", "02", "03", "04"], ("direction", "zenith", "horizontal_distance")),
    "intersection": (["01", "02", "03", "04", "10", "12", "13", "14"], ("direction", "zenith")),
    "vectors": (["02", "23", "43", "14"], ("vector",)),
}


@pytest.mark.parametrize("figure", FIGURES)
@pytest.mark.parametrize("seed", range(3))
def test_no_approximate_coordinates_are_needed(figure, seed):
    truth, (pairs, kinds) = site(np.random.default_rng(seed), 5, 3), FIGURES[figure]
    observations = sights(truth, [(f"P{a}", f"P{b}") for a, b in pairs], kinds)
    result = adjust(network(observations, fixed(truth, "P0", "P1"), sigmas=SIGMAS))
    assert_allclose(coordinates(result, truth), list(truth.values()), rtol=0, atol=1e-6)


def test_in_a_plan_slope_distances_are_reduced_by_their_zenith_angles(truth):
    observations = sights(truth, permutations(truth, 2))
    observations += map(in_face_two, list(observations))
    plan = {name: at[:2] for name, at in truth.items()}
    result = adjust(network(observations, fixed(plan, "P0", "P1"), sigmas=SIGMAS))
    assert_allclose(coordinates(result, plan), list(plan.values()), rtol=0, atol=1e-6)


@pytest.mark.parametrize("kinds", [KINDS, ("direction", "horizontal_distance")])
def test_two_faces_give_the_instruments_errors(truth, kinds):
    errors, observations = {"direction": 0.004, "zenith": -0.003}, []
    for k, o in enumerate(sights(truth, permutations(truth, 2), kinds)):
        pair = [o | {"value": o["value"] + errors.get(o["kind"], 0)}, in_face_two(o, *errors.values())]
        observations += pair[::-1] if "zenith" in kinds and k // 3 % 2 else pair
    result = adjust(network(observations, fixed(truth, "P0", "P1"), sigmas=SIGMAS))
    found = dict(zip(result["names"], result["parameters"], strict=True))
    assert (found["collimation"], found.get("vertical_index", -0.003)) == pytest.approx((0.004, -0.003))
    assert_allclose(result["residuals"], 0, atol=1e-7)
    assert_allclose(result["adjusted"], [o["value"] for o in observations], atol=1e-7)


@pytest.mark.parametrize("wrong", range(0, 20, 3))
@pytest.mark.parametrize("kinds", [["direction"], ["direction", "distance"]])
def test_one_direction_in_face_two_is_found_and_named(wrong, kinds):
    rng = np.random.default_rng(wrong)
    truth = site(rng, 5, 2)
    observations = observe(truth, every_line(truth, kinds), rng)
    right = adjust(network(observations, fixed(truth, "P0", "P1")))
    observations[wrong] = in_face_two(observations[wrong])
    result = adjust(network(observations, fixed(truth, "P0", "P1")))
    assert_allclose(coordinates(result, truth), coordinates(right, truth), atol=1e-7)
    assert any(
        f"(observations.{wrong})" in sentence and "face two" in sentence for sentence in result["warnings"]
    )


def test_a_pair_of_faces_that_nothing_checks_is_warned_of(truth):
    observations = sights(truth, [("P0", "P1"), ("P0", "P2")], ("direction", "horizontal_distance"))
    result = adjust(network([*observations, *map(in_face_two, observations)], fixed(truth, "P0", "P1")))
    assert any("first direction to P2 was taken as face one" in sentence for sentence in result["warnings"])


def on_the_earth(code):
    """Lines in the instrument's horizon, by PROJ's own topocentric conversion."""
    crs = pyproj.CRS.from_epsg(code)
    grid, shape = (
        pyproj.Proj(crs, preserve_units=False),
        f"+a={crs.ellipsoid.semi_major_metre} +b={crs.ellipsoid.semi_minor_metre}",
    )

    def line(truth, a, b, hi, ht):
        lon, lat = grid(*truth[a][:2], inverse=True)
        origin = f"+lon_0={lon} +lat_0={lat} +h_0={truth[a][2] + hi}"
        steps = f"+step +proj=cart {shape} +step +proj=topocentric {shape} {origin}"
        return pyproj.Transformer.from_pipeline(f"+proj=pipeline {steps}").transform(
            *grid(*truth[b][:2], inverse=True), truth[b][2] + ht
        )

    return line


GRIDS = {
    32633: [280_000, 5_200_000],
    27700: [150_000, 850_000],
    2263: [330_000, 70_000],
    3035: [4_000_000, 3_000_000],
}


@pytest.mark.parametrize("code", GRIDS)
@pytest.mark.parametrize("kinds", [KINDS, ("vector",), ("direction", "horizontal_distance", "zenith")])
def test_ground_observations_are_reduced_to_a_grid(truth, code, kinds):
    truth = {name: at * 10 + [*GRIDS[code], 900] for name, at in truth.items()}
    observations = sights(
        truth, [p for p in permutations(truth, 2) if p[0] < "P3"], kinds, on_the_earth(code), 0.2
    )
    result = adjust(
        network(observations, fixed(truth, "P0", "P1"), sigmas=SIGMAS, frame=f"EPSG:{code}", refraction=0.2)
    )
    assert_allclose(coordinates(result, truth), list(truth.values()), rtol=0, atol=2e-5)
    assert result["sum_squares"] < 1e-4


def test_angles_in_a_plan_are_reduced_at_the_projects_height(truth):
    truth = {name: np.array([*(at[:2] * 20 + GRIDS[32633]), 700]) for name, at in truth.items()}
    read = sights(truth, permutations(truth, 2), ("direction", "horizontal_distance"), on_the_earth(32633))
    angles = [
        {"kind": "angle", "at": a["from"], "from": a["to"], "to": b["to"], "value": b["value"] - a["value"]}
        for a, b in zip(read[::2], read[2::2], strict=False)
        if a["from"] == b["from"]
    ]
    plan = {name: at[:2] for name, at in truth.items()}
    problem = network(angles + read[1::2], fixed(plan, "P0", "P1"), sigmas=SIGMAS, frame="EPSG:32633")
    assert_allclose(
        coordinates(adjust(problem | {"height": 700}), plan), list(plan.values()), rtol=0, atol=2e-5
    )
    assert any("No height is known" in sentence for sentence in adjust(problem)["warnings"])


def test_curvature_and_refraction_raise_a_level_sight_by_68_mm_at_1_km():
    sight = [("bearing", 0), ("zenith", 90), ("horizontal_distance", 1000)]
    observations = [{"kind": kind, "from": "A", "to": "B", "value": value} for kind, value in sight]
    result = adjust(network(observations, {"A": {"at": [0, 0, 0], "fixed": True}}, refraction=0.13))
    assert result["points"]["B"]["at"] == pytest.approx([0, 1000, 0.87 * 1000**2 / (2 * 6.371e6)], abs=1e-6)


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        ("EPSG:4326", "not a map grid"),
        ("UTM", "such as"),
        ("EPSG:9999999", "such as"),
        ("EPSG:99999", "not a known"),
        ("EPSG:3857", "true to scale"),
    ],
)
def test_a_frame_that_cannot_be_used_is_refused(truth, frame, words):
    truth = {name: at + [5e5, 6e6, 0] for name, at in truth.items()}
    error = refusal(network(sights(truth, permutations(truth, 2)), fixed(truth, "P0", "P1"), frame=frame))
    assert (error.path, words in error.message) == ("frame", True)


def test_ppm_and_centring_match_a_simulation_of_the_set_up():
    rng, at = np.random.default_rng(0), {"A": 0j, "B": 40 + 0j, "C": 20 + 25j}
    i, b, c = (
        at[k] + [1, 1j] @ rng.normal(0, sigma, (2, 40_000))
        for k, sigma in zip("ABC", (0.002, 0.003, 0.003), strict=True)
    )
    spread = [
        np.degrees(np.angle((c - i) / (b - i))).std(),
        np.degrees(np.angle(c - i)).std(),
        abs(b - i).std(),
    ]
    observations = [
        {"kind": "angle", "at": "A", "from": "C", "to": "B", "value": 51.34, "sigma": 0.003},
        {"kind": "bearing", "from": "A", "to": "C", "value": 38.66, "sigma": 0.003},
        {"kind": "distance", "from": "A", "to": "B", "value": 40, "sigma": 0.001},
        {
            "kind": "vector",
            "from": "A",
            "to": "B",
            "value": [40, 0],
            "covariance": [[4e-6, 1e-6], [1e-6, 4e-6]],
        },
    ]
    points = {name: {"at": [z.real, z.imag], "fixed": True} for name, z in at.items()}
    result = adjust(network(observations, points, ppm=50, centring=[0.002, 0.003], a_priori=True))
    assert_allclose(
        result["residual_sigmas"],
        np.hypot([0.003, 0.003, 0.003, 0.002, 0.002], spread + spread[-1:] * 2),
        rtol=0.01,
    )


def test_control_may_be_held_in_some_axes(truth):
    points = {
        "P0": {"at": truth["P0"][:2], "fixed": True},
        "P1": {"at": truth["P1"] + [0, 0, 3], "fixed": ["e", "n"]},
        "P2": {"at": truth["P2"] + [2, 2, 0], "fixed": ["u"]},
    }
    result = adjust(network(sights(truth, permutations(truth, 2)), points, sigmas=SIGMAS))
    assert_allclose(coordinates(result, truth), list(truth.values()), rtol=0, atol=1e-6)
    assert result["points"]["P0"]["shift"] == [0, 0, None]
    assert result["points"]["P2"]["shift"] == pytest.approx([-2, -2, 0])


def test_a_coordinate_that_no_observation_involves_is_null(truth):
    observations = sights(truth, [("P0", "P1"), ("P0", "P2")]) + sights(
        truth, [("P0", "P3")], ("direction", "horizontal_distance")
    )
    observations.append({"kind": "height_difference", "from": "P2", "to": "BM", "value": 1.0})
    result = adjust(network(observations, fixed(truth, "P0", "P1"), sigmas=SIGMAS, relative=True))
    assert result["points"]["P3"]["at"] == pytest.approx([*truth["P3"][:2], None])
    assert result["points"]["BM"]["at"] == pytest.approx([None, None, truth["P2"][2] + 1])
    assert list(result["beacons"]) == ["P0", "P1", "P2"]
    json.dumps(result, allow_nan=False)


@pytest.mark.parametrize("control", [{"fixed": True}, {"sigma": 0.001}])
def test_a_free_datum_releases_control_that_would_bend_the_network(truth, control):
    observations = sights(truth, permutations(truth, 2))
    rough = {"P0": {"at": truth["P0"]}, "P1": {"at": truth["P1"] + 0.05}}
    free = adjust(network(observations, rough, sigmas=SIGMAS))
    problem = network(observations, {name: p | control for name, p in rough.items()}, sigmas=SIGMAS)
    result = adjust(problem | {"datum": "free"})
    assert_allclose(coordinates(result, truth), coordinates(free, truth), atol=1e-9)
    assert "not held: P0, P1" in result["warnings"][-1]
    assert adjust(problem | {"datum": "inner"})["datum"] != "free"


def test_a_reference_object_links_two_sets_with_no_coordinates():
    readings = [("B", 10, "1"), ("RO", 70, "1"), ("RO", 200, "2"), ("P", 230, "2")]
    observations = [
        {"kind": "direction", "from": "A", "to": to, "value": v, "set": s} for to, v, s in readings
    ]
    observations.append({"kind": "distance", "from": "A", "to": "P", "value": 50})
    result = adjust(
        network(observations, {"A": {"at": [0, 0], "fixed": True}, "B": {"at": [0, 9], "fixed": True}})
    )
    assert (list(result["points"]), result["points"]["P"]["at"]) == (
        ["A", "B", "P"],
        pytest.approx([50, 0], abs=1e-7),
    )


def test_a_saved_survey_continues_with_its_frame_and_weights(truth):
    truth = {name: at + [*GRIDS[32633], 0] for name, at in truth.items()}
    kinds, rng = (*KINDS, "vector"), np.random.default_rng(0)
    observations = noisy(sights(truth, permutations(truth, 2), kinds, on_the_earth(32633)), rng)
    weights = {"sigmas": SIGMAS, "ppm": 2, "centring": 0.001}
    control = {"points": ["P0", "P1"], "covariance": 1e-5 * (np.eye(6) + 0.5)}
    first = network(
        observations[:32],
        {n: {"at": truth[n]} for n in control["points"]},
        control=control,
        frame="EPSG:32633",
        **weights,
    )
    saved = json.loads(json.dumps(adjust(first | {"save": True})["solution"], default=list))
    both, whole = (
        adjust(network(observations[32:], previous=saved, **weights)),
        adjust(first | {"observations": observations}),
    )
    assert (saved["version"], both["dof"]) == (2, whole["dof"])
    assert_allclose(coordinates(both, truth), coordinates(whole, truth), rtol=0, atol=1e-7)


@pytest.mark.parametrize("method", ["sequential", "summation"])
def test_groups_count_a_vector_as_one_observation(truth, method):
    observations = noisy(sights(truth, permutations(truth, 2), ("vector",)), np.random.default_rng(0))
    problem = network(observations, fixed(truth, "P0"), sigmas=SIGMAS)
    assert_allclose(
        adjust(problem | {"method": method, "groups": [12, 8]})["parameters"], adjust(problem)["parameters"]
    )


def test_derived_quantities_may_mix_parameters_and_observations():
    problem = {"type": "polynomial", "degree": 1, "x": [10, 11, 13], "y": [1, 2.2, 3.9], "sigmas": 0.1}
    at_13 = {"parameters": {"c0": 1, "c1": 13}}
    result = adjust(problem | {"derived": [at_13, at_13 | {"observations": {"y2": -1}}]})
    assert result["derived"]["values"] == pytest.approx([result["adjusted"][2], 0], abs=1e-12)
    assert result["derived"]["sigmas"] == pytest.approx([result["adjusted_sigmas"][2], 0], abs=1e-7)
    assert refusal(problem | {"derived": [{"parameters": {"c2": 1}}]}).path == "derived.0.parameters"
