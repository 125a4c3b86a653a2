from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose

from navfilter.filters.adjustment import adjust
from tests.filters.adjustment.surveys import refusal

CEILING = {"A": [0, 0, 4], "B": [4.5, 0, 4], "C": [4.5, 9.6, 4], "D": [0, 9.6, 4]}
PILLARS = {"N": 0.0, "K": 21.3, "Z": 84.9, "B": 197.2, "M": 425.6, "A": 611.7}


def test_a_fix_does_not_stop_in_the_false_minimum_near_the_centroid():
    beacons = {"A": [0, 0], "B": [10, 0], "C": [-7, -4.2]}
    ranges = {name: np.hypot(e - 5, n - 5) for name, (e, n) in beacons.items()}
    assert adjust({"type": "fix", "beacons": beacons, "ranges": ranges})["position"] == pytest.approx([5, 5])


def test_a_fix_under_a_ceiling_names_both_sides_and_takes_a_hint():
    problem = {"type": "fix", "beacons": CEILING, "ranges": dict.fromkeys(CEILING, 6.09), "sigma": 0.05}
    error = refusal(problem)
    assert error.code == "ambiguous"
    assert "(2.25, 4.80, 1.00)" in error.message
    assert "(2.25, 4.80, 7.00)" in error.message
    for hint in ({"start": [1, 1, 0]}, {"height": 1.002}):
        assert adjust(problem | hint)["position"] == pytest.approx([2.25, 4.8, 1.002], abs=1e-3)


def test_a_fix_from_a_range_and_a_bearing_passes_over_a_missing_value():
    readings = {"ranges": {"A": {"value": 10, "sigma": 0.1}, "B": None}, "bearings": {"A": 270}}
    result = adjust({"type": "fix", "beacons": {"A": [0, 0], "B": [5, 5]}} | readings)
    assert (result["position"], result["labels"]) == (
        pytest.approx([10, 0], abs=1e-9),
        ["range:A", "bearing:A"],
    )


def test_a_fix_names_an_unknown_beacon():
    error = refusal({"type": "fix", "beacons": CEILING, "ranges": {"E": 1}})
    assert (error.code, error.path) == ("unknown_beacon", "ranges.E")


@pytest.mark.parametrize("slope", [0, 0.6, -300])
@pytest.mark.parametrize("offset", [0, 6e6])
def test_a_line_with_equal_errors_is_the_principal_axis(slope, offset):
    direction = np.array([1, slope]) / np.hypot(1, slope)
    points = np.random.default_rng(0).normal(np.outer(np.arange(20), direction), 0.05)
    axis = np.linalg.svd(points - points.mean(axis=0))[2][0]
    result = adjust({"type": "line", "x": points[:, 0] + offset, "y": points[:, 1] + offset})
    assert result["parameters"][0] == pytest.approx(axis[1] / axis[0], rel=1e-6)


def test_a_line_with_exact_x_is_the_ordinary_regression():
    x, y = [0, 1, 2, 4], [1, 2.2, 2.9, 5.3]
    assert_allclose(adjust({"type": "line", "x": x, "y": y, "sigma_x": 0})["parameters"], np.polyfit(x, y, 1))


def test_a_vertical_line_has_no_slope():
    assert refusal({"type": "line", "x": [2, 2, 2], "y": [1, 2, 3]}).code in ("rank_defect", "no_convergence")


def lines(scale=0.0, cyclic=0.0):
    for a, b in combinations(sorted(PILLARS), 2):
        true = value = abs(PILLARS[b] - PILLARS[a])
        for _ in range(5):
            value = true - 0.012 - scale * 1e-6 * true - cyclic * np.sin(2 * np.pi * value / 10)
        yield {"from": a, "to": b, "value": value, "known": true}


def test_a_baseline_finds_the_order_of_its_pillars_with_lines_missing():
    observations = [line | {"known": None} for line in lines() if {line["from"], line["to"]} != {"N", "K"}]
    result = adjust({"type": "baseline", "observations": observations})
    assert result["names"] == ["index", "A to M", "M to B", "B to Z", "Z to K", "K to N"]
    assert_allclose(result["parameters"], [0.012, *np.diff(list(PILLARS.values()))[::-1]])


def test_certified_distances_give_the_scale_and_the_cyclic_error():
    result = adjust({"type": "baseline", "observations": list(lines(7.0, 0.002)), "unit_length": 10})
    found = dict(zip(result["names"], result["parameters"], strict=True))
    assert found == pytest.approx(
        {"index": 0.012, "scale_ppm": 7, "cyclic_sin": 0.002, "cyclic_cos": 0}, abs=1e-7
    )
    assert_allclose(result["adjusted"], [line["value"] for line in lines(7.0, 0.002)])


def test_a_baseline_of_sections_alone_cannot_give_the_index():
    observations = [{"from": "A", "to": "B", "value": 50}, {"from": "B", "to": "C", "value": 70}]
    problem = {"type": "baseline", "observations": observations}
    assert refusal(problem).path == "pillars"
    assert "index" in refusal(problem | {"pillars": ["A", "B", "C"]}).message


def test_the_sigma_of_a_baseline_grows_by_its_ppm():
    lines = [{"from": "A", "to": to, "value": d, "known": d} for to, d in (("B", 500), ("C", 1500))]
    result = adjust({"type": "baseline", "observations": lines, "sigma": 0.001, "ppm": 2})
    assert result["adjusted_sigmas"] == pytest.approx([0.002, 0.004])
