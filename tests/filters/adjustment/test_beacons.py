"""Surveying UWB beacons from the ranges between them."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.spatial.distance import pdist

from navfilter.filters.adjustment import adjust
from tests.filters.adjustment.surveys import coordinates, network, refusal

SIGMA = 0.05


def ranged(truth, rng, missing=0.0, sigma=SIGMA, noise=SIGMA):
    """The longest share `missing` of the pairs is out of range."""
    pairs, lengths = list(combinations(range(len(truth)), 2)), pdist(truth)
    return [
        {"kind": "distance", "from": str(a), "to": str(b), "value": rng.normal(length, noise), "sigma": sigma}
        for (a, b), length in zip(pairs, lengths, strict=True)
        if length <= np.quantile(lengths, 1 - missing)
    ]


def names(truth):
    return [str(k) for k in range(len(truth))]


def hall(rng, heights):
    """Ten beacons along the walls of a hall 30 m by 12 m."""
    plan = rng.normal([(x, y) for x in np.linspace(0, 30, 5) for y in (0, 12)], 1.0)
    return np.column_stack([plan, rng.uniform(*heights, len(plan))])


def test_the_frame_follows_the_first_three_points():
    truth = np.array([[0, 0], [8, 0], [7, 5], [-1, 6], [3, -4]])
    result = adjust(network(ranged(truth, np.random.default_rng(0), noise=0)))
    assert_allclose(list(result["beacons"].values()), truth, atol=1e-9)
    assert any("mirror" in warning for warning in result["warnings"])


@pytest.mark.parametrize("axes", [2, 3])
def test_missing_pairs_and_noise_reach_the_minimum_that_lies_by_the_truth(axes):
    rng = np.random.default_rng(0)
    truth = rng.uniform(0, [30, 20, 12][:axes], (12, axes))
    observations = [o for o in ranged(truth, rng) if rng.random() > 0.3]
    i, j, d = np.array([(int(o["from"]), int(o["to"]), o["value"]) for o in observations]).T

    def misfits(x):
        at = x.reshape(truth.shape)
        return (np.linalg.norm(at[i.astype(int)] - at[j.astype(int)], axis=1) - d) / SIGMA

    best = 2 * optimize.least_squares(misfits, truth.ravel()).cost
    assert adjust(network(observations, axes=axes))["sum_squares"] <= best + 1e-4


@pytest.mark.parametrize(("seed", "sigma"), [(0, SIGMA), (1, None)], ids=["sigma stated", "not stated"])
def test_nearly_coplanar_beacons_are_held_level_with_a_warning(seed, sigma):
    rng = np.random.default_rng(seed)
    truth = hall(rng, (2.4, 2.6))
    result = adjust(network(ranged(truth, rng, missing=0.15, sigma=sigma), axes=3))
    at = coordinates(result, names(truth))
    assert not at[:, 2].any()
    assert_allclose(pdist(at), pdist(truth), atol=4 * SIGMA)
    assert any("'height'" in warning for warning in result["warnings"])


def test_rough_coordinates_on_one_ceiling_keep_their_height():
    rng = np.random.default_rng(0)
    truth = hall(rng, (2.5, 2.5))
    rough = {name: {"at": [*np.round(at[:2]), 2.5]} for name, at in zip(names(truth), truth, strict=True)}
    at = coordinates(adjust(network(ranged(truth, rng), rough)), names(truth))
    assert at[:, 2].tolist() == [2.5] * 10
    assert_allclose(pdist(at), pdist(truth), atol=3 * SIGMA)


@pytest.mark.parametrize("known", [10, 5])
def test_measured_heights_are_kept_and_level_the_frame(known):
    rng = np.random.default_rng(1)
    truth = hall(rng, (0.5, 6))
    heights = {name: {"height": at[2]} for name, at in zip(names(truth)[:known], truth, strict=False)}
    result = adjust(network(ranged(truth, rng, noise=0, sigma=0.001), heights))
    at = coordinates(result, names(truth))
    assert result["datum_defect"] == 3
    assert_allclose(at[:, 2], truth[:, 2], atol=1e-6)
    assert_allclose(pdist(at), pdist(truth), atol=1e-6)


def test_a_beacon_on_two_ranges_is_reported_as_ambiguous():
    truth = np.array([[0, 0], [10, 0], [10, 8], [0, 8], [14, 3]])
    observations = ranged(truth, np.random.default_rng(0))
    seen = [o for o in observations if o["to"] != "4" or o["from"] in "12"]
    assert any("more than one position fits 4." in warning for warning in adjust(network(seen))["warnings"])


def test_two_groups_with_no_range_between_them_are_refused():
    observations = ranged(np.random.default_rng(0).uniform(0, 20, (8, 2)), np.random.default_rng(1))
    error = refusal(network([o for o in observations if (o["from"] < "5") == (o["to"] < "5")]))
    assert error.code == "rank_defect"
    assert "determine 5.e, 5.n, 6.e, 6.n, 7.e, 7.n;" in error.message
