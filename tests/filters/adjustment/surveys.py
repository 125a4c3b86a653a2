"""Simulated surveys, and a plain dense adjustment of them to compare with."""

from itertools import combinations

import numpy as np
import pytest

from navfilter import FilterError
from navfilter.filters.adjustment import adjust

SIGMAS = {
    "distance": 0.003,
    "direction": 0.001,
    "angle": 0.0015,
    "bearing": 0.002,
    "height_difference": 0.002,
}


def refusal(problem, call=adjust):
    with pytest.raises(FilterError) as caught:
        call(problem)
    return caught.value


def reading(at, o, zeros=None):
    """What the observation would read, were the points `at`."""

    def bearing(a, b):
        return np.degrees(np.arctan2(at[b][0] - at[a][0], at[b][1] - at[a][1]))

    a, b = o["from"], o["to"]
    match o["kind"]:
        case "distance":
            return np.linalg.norm(at[b] - at[a])
        case "height_difference":
            return at[b][-1] - at[a][-1]
        case "angle":
            return (bearing(o["at"], b) - bearing(o["at"], a)) % 360
        case "direction":
            return (bearing(a, b) - zeros[a]) % 360
    return bearing(a, b) % 360


def observe(truth, lines, rng, noise=1.0):
    """Observations from (kind, from, to) or ("angle", from, to, at)."""
    zeros = {name: rng.uniform(0, 360) for name in truth}
    observations = [dict(zip(("kind", "from", "to", "at"), line, strict=False)) for line in lines]
    for o in observations:
        o["sigma"] = SIGMAS[o["kind"]]
        o["value"] = float(reading(truth, o, zeros) + noise * rng.normal(0, o["sigma"]))
    return observations


def site(rng, count, axes, offset=0.0):
    spread = [500, 500, 60][:axes]
    return {f"P{k}": rng.uniform(0, spread) + offset for k in range(count)}


def every_line(names, kinds):
    lines = []
    for kind in kinds:
        if kind == "angle":
            lines += [(kind, *triple[k:], *triple[:k]) for triple in combinations(names, 3) for k in (0, 1)]
        elif kind == "direction":
            lines += [(kind, a, b) for a in names for b in names if a != b]
        else:
            lines += [(kind, a, b) for a, b in combinations(names, 2)]
    return lines


def network(observations, points=(), **options):
    return {"type": "network", "points": dict(points), "observations": observations, **options}


def fixed(truth, *names):
    return {name: {"at": truth[name].tolist(), "fixed": True} for name in names}


def design(result, observations):
    """The design matrix at the result, by central differences."""
    at = {name: np.array(point["at"]) for name, point in result["points"].items()}
    A = np.zeros((len(observations), len(result["names"])))
    for j, parameter in enumerate(result["names"]):
        name, part = parameter.split(".")
        for sign in (1, -1):
            moved, zeros = {**at, name: at[name].copy()}, dict.fromkeys(at, 0.0)
            if part == "orientation":
                zeros[name] = sign * 1e-3
            else:
                moved[name][-1 if part == "u" else "en".index(part)] += sign * 1e-3
            for i, o in enumerate(observations):
                if name in (o["from"], o["to"], o.get("at")):
                    change = reading(moved, o, zeros) - reading(at, o, dict.fromkeys(at, 0.0))
                    A[i, j] += sign * ((change + 180) % 360 - 180) / 2e-3
    return A


def coordinates(result, names):
    return np.array([result["points"][name]["at"] for name in names])
