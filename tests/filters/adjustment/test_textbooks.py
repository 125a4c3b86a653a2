"""Networks from textbooks, with the results in F. Krumm, Geodetic Network Adjustment Examples (Stuttgart,
rev. 3.5, 2020), as GNU Gama's test data gives them. Sigmas of results are in centimetres, as there.
No point to be found is given approximate coordinates, except on a free datum."""

import numpy as np
import pytest

from navfilter.filters.adjustment import adjust
from tests.filters.adjustment.surveys import network

GON = 0.9


def held(**points):
    return {name: {"at": at, "fixed": True} for name, at in points.items()}


def line(kind, ends, value, sigma=None, **more):
    *at, start, end = ends.split()
    return {
        "kind": kind,
        "from": start,
        "to": end,
        "value": value,
        "sigma": sigma,
        "at": at[0] if at else None,
    } | more


def dms(degrees, minutes, seconds):
    return degrees + minutes / 60 + seconds / 3600


def check(problem, **published):
    points = adjust(problem)["points"]
    for name, (at, sigmas) in published.items():
        assert points[name]["at"] == pytest.approx(at, abs=6e-5)
        assert 100 * np.array(points[name]["sigmas"]) == pytest.approx(sigmas, abs=6e-4)


def test_baumann_1995_a_free_station_with_heights_of_instrument_and_targets():
    sights = [
        ("1", 0, 95.9015, 223.6428, 1.572),
        ("2", 160.1838, 94.0450, 190.2878, 1.650),
        ("3", 320.7884, 92.8390, 205.1894, 1.588),
    ]
    observations = []
    for to, direction, zenith, slope, ht in sights:
        observations += [
            line("direction", f"N {to}", direction * GON, 0.002 * GON),
            line("zenith", f"N {to}", zenith * GON, 0.0025 * GON, hi=1.6, ht=ht),
            line("slope_distance", f"N {to}", slope, 0.005, hi=1.6, ht=ht),
        ]
    control = {
        "1": [1000, 1201.171, 108.680],
        "2": [1371.217, 1072.895, 111.974],
        "3": [1016.437, 952.352, 117.312],
    }
    check(network(observations, held(**control)), N=([1181.7645, 1071.6795, 94.2598], [0.348, 0.396, 0.526]))


def test_caspary_2013_distances_a_zenith_angle_and_a_vector():
    control = {"1": [4000, -10000, 1600], "2": [3000, 11000, 1500], "3": [700, -700, 800], "4": [0, 0, 700]}
    slopes = [(12043.305, 0.0375), (9224.404, 0.0294), (5174.910, 0.0185), (5496.402, 0.0198)]
    observations = [line("slope_distance", f"{k} N", *slope) for k, slope in enumerate(slopes, 1)]
    observations += [
        line("zenith", "4 N", 87.1726 * GON, 0.0003 * GON),
        line("vector", "4 N", [5000.02, 1999.98, 1099.94], [0.016, 0.016, 0.062]),
    ]
    check(
        network(observations, held(**control)), N=([5000.0148, 1999.9923, 1799.9868], [1.720, 1.856, 3.450])
    )


def test_wolf_1979_distances_and_vertical_angles():
    control = {"1": [1200, 900, 900], "2": [900, 600, 900], "3": [600, 900, 900], "4": [900, 1200, 900]}
    angles = [59.0332716049383, 59.0333024691358, 59.0333333333333, 59.0333641975309]
    observations = [
        line("zenith", f"{k} P", 90 - v * GON, 0.0127323954473516 * GON) for k, v in enumerate(angles, 1)
    ]
    observations += [line("slope_distance", f"{k} P", 499.98 + 0.01 * k, 0.01) for k in (1, 2, 3, 4)]
    check(network(observations, held(**control)), P=([900.0164, 899.9836, 1300.0062], [0.543, 0.543, 0.290]))


def test_wolf_1979_a_traverse_in_space():
    observations = [
        *(line("zenith", ends, 90 - 29.5167 * GON, 0.002 * GON) for ends in ("A S1", "B S2")),
        line("angle", "S1 S2 A", 100 * GON, 0.001 * GON),
        line("angle", "S2 B S1", 300 * GON, 0.001 * GON),
        *(line("slope_distance", ends, 2236.06798, 0.03512) for ends in ("A S1", "B S2")),
        line("slope_distance", "S1 S2", 2000, 0.03142),
        line("slope_distance", "A S2", 3000, 0.04712),
    ]
    check(
        network(observations, held(A=[-2000, 1000, 0], B=[2000, -1000, 0])),
        S1=([0.0001, 1000, 999.9995], [0.026, 0.022, 0.049]),
        S2=([0, -1000, 999.9996], [0.023, 0.021, 0.043]),
    )


# Each vector, then the upper triangle of its covariance in mm².
GHILANI = """
A C 11644.2232 3601.2165 3399.2550 988.4 -9.58 9.52 937.7 -9.52 982.7
A E -5321.7164 3634.0754 3173.6652 215.8 -2.10 2.16 191.9 -2.10 200.5
B C 3960.5442 -6681.2467 -7279.0148 230.5 -2.23 2.07 254.6 -2.23 225.2
B D -11167.6076 -394.5204 -907.9593 270.0 -2.75 2.85 272.1 -2.72 267.0
D C 15128.1647 -6286.7054 -6371.0583 146.1 -1.43 1.34 161.4 -1.44 130.8
D E -1837.7459 -6253.8534 -6596.6697 123.1 -1.19 1.22 127.7 -1.21 128.3
F A -1116.4523 -4596.1610 -4355.9062 74.75 -0.79 0.88 65.93 -0.81 76.16
F C 10527.7852 -994.9377 -956.6246 256.7 -2.25 2.40 216.3 -2.27 239.7
F E -6438.1364 -962.0694 -1182.2305 94.42 -0.92 1.04 99.59 -0.89 88.26
F D -4600.3787 5291.7785 5414.4311 93.30 -0.99 0.90 98.75 -0.99 120.4
F B 6567.2311 5686.2926 6322.3917 66.43 -0.65 0.69 74.65 -0.64 60.48
B F -6567.2310 -5686.3033 -6322.3807 55.12 -0.63 0.61 74.72 -0.63 66.29
A F 1116.4577 4596.1553 4355.9141 66.19 -0.80 0.90 81.08 -0.82 93.76
"""


def test_ghilani_2010_gnss_baselines():
    observations = []
    for row in GHILANI.strip().splitlines():
        numbers = np.array(row.split()[2:], dtype=float)
        covariance = 1e-6 * numbers[[[3, 4, 5], [4, 6, 7], [5, 7, 8]],]
        observations.append(line("vector", row[:3], numbers[:3].tolist(), covariance=covariance.tolist()))
    control = held(
        A=[402.35087, -4652995.30109, 4349760.77753], B=[8086.03178, -4642712.84739, 4360439.08326]
    )
    check(
        network(observations, control),
        C=([12046.5808, -4649394.0826, 4353160.0644], [0.608, 0.612, 0.597]),
        D=([-3081.5831, -4643107.3692, 4359531.1233], [0.494, 0.506, 0.514]),
        E=([-4919.3391, -4649361.2199, 4352934.4548], [0.523, 0.526, 0.517]),
        F=([1518.8012, -4648399.1453, 4354116.6914], [0.267, 0.282, 0.280]),
    )


def test_krumm_levelling_by_length_on_correlated_control():
    runs = [
        ("2 8", 5.128, 700),
        ("3 6", 2.183, 500),
        ("3 7", 12.254, 500),
        ("6 7", 10.071, 800),
        ("8 7", 2.824, 800),
    ]
    observations = [line("height_difference", ends, rise, 1, length=length) for ends, rise, length in runs]
    control = {"points": ["2", "3"], "covariance": [[0.0025, -0.0015], [-0.0015, 0.0036]]}
    result = adjust(
        network(observations, {"2": {"at": [107.7541]}, "3": {"at": [103.4535]}}, control=control)
    )
    points = [result["points"][name] for name in "678"]
    assert result["datum"] == "weighted"
    assert [p["at"][0] for p in points] == pytest.approx([105.6364, 115.7072, 112.8826], abs=6e-5)
    assert [1000 * p["sigmas"][0] for p in points] == pytest.approx([0.43, 0.39, 0.48], abs=6e-3)


TRAVERSE = [
    *(line("distance", ends, d, 0.016) for ends, d in (("B C", 281.832), ("C D", 271.3), ("D E", 274.1))),
    line("angle", "C B D", dms(185, 22, 14), 10 / 3600),
    line("angle", "D C E", dms(208, 26, 19), 10 / 3600),
    line("angle", "B A C", dms(172, 53, 34), 10 / 3600),
    line("angle", "E D F", dms(205, 13, 51), 10 / 3600),
    line("bearing", "B A", dms(68, 15, 20.7), 1e-8),
    line("bearing", "E F", dms(300, 11, 30.5), 1e-8),
]
ENDS = held(B=[8478.139, 2483.826], E=[7709.336, 2263.411])


def test_krumm_a_traverse_between_azimuth_marks():
    check(
        network(TRAVERSE, ENDS),
        C=([8231.2745, 2347.8218], [1.403, 0.999]),
        D=([7982.4237, 2239.7178], [1.503, 0.860]),
    )


def test_krumm_the_same_traverse_on_a_free_datum():
    rough = {"C": [8231.2898089314, 2347.83058429498], "D": [7982.4553931562, 2239.73283443029]}
    check(
        network(TRAVERSE, ENDS | {name: {"at": at} for name, at in rough.items()}, datum="free"),
        B=([8478.1305, 2483.8145], [0.869, 0.910]),
        C=([8231.2794, 2347.8226], [0.548, 0.466]),
        E=([7709.3684, 2263.4314], [0.875, 0.885]),
    )


def test_ghilani_2010_distances_and_angles():
    sides = {"A B": (3111.291, 10), "B C": (3726.220, 12), "C D": (3237.783, 10), "D A": (3662.372, 12)}
    sides |= {"A C": (5193.471, 16), "B D": (4524.471, 14)}
    angles = {"A B C": (45, 12, 34), "A C D": (38, 10, 54), "B C D": (44, 55, 43), "B D A": (53, 31, 23)}
    angles |= {"C D A": (44, 21, 59), "C A B": (36, 20, 26), "D A B": (43, 6, 11), "D B C": (54, 22, 0)}
    observations = [line("horizontal_distance", ends, d, mm / 1000) for ends, (d, mm) in sides.items()]
    observations += [line("angle", ends, dms(*angle), 2.1 / 3600) for ends, angle in angles.items()]
    check(
        network(observations, held(A=[5600.544, 4966.236], B=[6061.624, 8043.173])),
        C=([9787.8250, 8038.5354], [9.523, 16.778]),
        D=([9260.8604, 4843.9341], [9.761, 15.117]),
    )
