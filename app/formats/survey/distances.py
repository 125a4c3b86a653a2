"""What a column that is called only `distance` means: a slope, a horizontal length, or a levelling run."""

from __future__ import annotations

from navfilter.app.formats.notes import Notes
from navfilter.app.formats.survey.points import Known
from navfilter.app.formats.survey.sheet import Problem
from navfilter.filters.adjustment.network.schema import ANGULAR


def levelling_runs(problem: Problem, lines: list[int], known: dict[str, Known], notes: Notes) -> list[int]:
    """Turn distances into the `length` of their height differences, where nothing suggests a plan.

    Returns the lines of the observations that are left.
    """
    rows = list(zip(problem["observations"], lines, strict=False))
    rises = {line: o for o, line in rows if o["kind"] == "height_difference"}
    runs = [(o, line) for o, line in rows if o["kind"] == "distance"]
    if (
        len(rises) + len(runs) < len(rows)
        or any(
            line not in rises or o["sigma"] or rises[line]["length"] or o["value"] <= 0 for o, line in runs
        )
        or problem.get("axes") in (2, 3)
        or sum(point.in_plan for point in known.values()) >= 2
    ):
        return lines
    pairs = {frozenset((o["from"], o["to"])) for o, _ in runs}
    braced = len(pairs) > 2 * len(frozenset().union(*pairs)) - 3
    if braced and not known and problem.get("axes") != 1:  # so many could be meant to give a shape
        return lines
    for o, line in runs:
        rises[line]["length"] = o["value"]
    problem["observations"] = list(rises.values())
    notes.remark(
        "'distance' was taken as the length of each levelling run, and the sigma as that of 1 km; call the "
        "column length to say so, or slope_distance or horizontal_distance if it is an observation"
    )
    return list(rises)


def check_slopes(problem: Problem, notes: Notes) -> None:
    """Remark on distances that are taken as slopes in a survey that has no zenith angle for them."""
    observations, points = problem["observations"], problem["points"]
    kinds = {o["kind"] for o in observations}
    points = [p for p in points.values() if isinstance(p, dict)] if isinstance(points, dict) else []
    sizes = {len(p["at"]) if isinstance(p.get("at"), list) else 3 * ("height" in p) for p in points} - {0}
    spatial = 3 in sizes or (not sizes and kinds & {"height_difference", "zenith"})
    sloping = {frozenset((o["from"], o["to"])) for o in observations if o["kind"] == "zenith"}
    bare = any(
        o["kind"] == "distance" and frozenset((o["from"], o["to"])) not in sloping for o in observations
    )
    if bare and spatial and kinds & {*ANGULAR, "height_difference"}:
        runs = ", or length if it is that of a levelling run" if "height_difference" in kinds else ""
        notes.remark(
            "'distance' was taken as a slope distance, because the network has heights; call the column "
            f"slope_distance to say so, or horizontal_distance if it is horizontal{runs}"
        )
    elif bare and not spatial and sloping:
        notes.remark("a 'distance' with no zenith angle was taken as horizontal, and the others as slopes")
