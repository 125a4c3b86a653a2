"""A position fix: a network of one unknown point (Deakin, Example 4)."""

from __future__ import annotations

from navfilter.filters.adjustment import fields, schema
from navfilter.filters.adjustment.arrays import invalid, vector
from navfilter.filters.adjustment.derived import coefficients
from navfilter.filters.adjustment.network.adjust import network
from navfilter.filters.adjustment.network.schema import NetworkProblem
from navfilter.filters.adjustment.results import Adjustment
from navfilter.filters.errors import FilterError, choices, quote

POINT = "the position"


def fix(problem: schema.FixProblem) -> Adjustment:
    """The position p that best fits ranges |beacon - p| and bearings from p to the beacons."""
    axes = len(next(iter(problem.beacons.values())))
    if POINT in problem.beacons:
        raise invalid("this name is kept for the point being fixed", f"beacons.{POINT}")
    if problem.height is not None and axes == 2:
        raise invalid("a known height needs beacons with three coordinates", "height")
    start = (
        problem.start and [*problem.start[:2], problem.height]
        if problem.height is not None
        else problem.start
    )
    points = {POINT: {"at": start and vector(start, axes, "start").tolist(), "height": problem.height}}
    for name, at in problem.beacons.items():
        points[name] = {"at": vector(at, axes, f"beacons.{name}").tolist(), "fixed": True}
    observations, labels = [], []
    for word, kind, readings, sigma in (
        ("range", "distance", problem.ranges, problem.sigma),
        ("bearing", "bearing", problem.bearings, problem.bearing_sigma),
    ):
        for name, given in readings.items():
            if name not in problem.beacons:
                message = f"unknown beacon {quote(name)}; {choices(name, problem.beacons)}"
                raise FilterError("unknown_beacon", message, f"{word}s.{name}")
            if given is None:
                continue
            value, own = (given.value, given.sigma) if isinstance(given, schema.FixReading) else (given, None)
            if kind == "distance" and value <= 0:
                raise invalid(f"a range must be above 0; got {value:g}", f"ranges.{name}")
            observations.append(
                {"kind": kind, "from": POINT, "to": name, "value": value, "sigma": own or sigma}
            )
            labels.append(f"{word}:{name}")
    if not observations:
        raise invalid("a fix needs ranges or bearings", "ranges")
    options = {key: getattr(problem, key) for key in (*fields.Options.model_fields, "previous")}
    options["derived"] = problem.derived and [_for_network(entry, labels) for entry in problem.derived]
    as_network = {"type": "network", "points": points, "observations": observations, **options}
    result = network(schema.parse(NetworkProblem, as_network), "give a rough 'start'")
    point = result.pop("points")[POINT]
    del (
        result["beacons"],
        result["datum"],
        result["datum_defect"],
        result["kinds"],
        result["variance_factors"],
    )
    result["type"], result["position"], result["ellipse"] = problem.type, point["at"], point["ellipse"]
    result["names"] = [name.removeprefix(f"{POINT}.") for name in result["names"]]
    result["labels"][: len(labels)] = labels
    return result


def _for_network(entry: fields.Derived, labels: list[str]) -> dict[str, object]:
    """A derived quantity, with the network's names in place of the fix's."""
    given = entry.model_dump(exclude_none=True)
    if isinstance(entry.parameters, dict):
        given["parameters"] = {f"{POINT}.{axis}": value for axis, value in entry.parameters.items()}
    if isinstance(entry.observations, dict):
        given["observations"] = coefficients(entry.observations, labels, "derived").tolist()
    return given
