"""A network's known points, from a table, with as many axes as its observations can use."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from navfilter.app.formats.batches import Floats
from navfilter.app.formats.notes import Notes
from navfilter.app.formats.survey.sheet import EAST, NAME, NORTH, SIGMA, UP, Problem, Sheet, optional
from navfilter.filters.adjustment.arrays import listing
from navfilter.filters.adjustment.network.schema import VERTICAL
from navfilter.filters.errors import quote

# The axes that each word in the column `fixed` holds.
HELD = {
    word: axes
    for axes, words in {
        "enu": "yes y true 1 x fixed enu xyz",
        "": "no n false 0 free",
        "en": "plan en ne xy",
        "u": "height u z h",
    }.items()
    for word in words.split()
}


@dataclass
class Known:
    """East, north and up, with their sigmas; NaN where there is none. `held` are the letters of fixed axes."""

    at: Floats
    held: str = ""
    sigmas: Floats = field(default_factory=lambda: np.full(3, np.nan))

    @property
    def in_plan(self) -> bool:
        """Whether it has east and north."""
        return not np.isnan(self.at[0])


def _observations(problem: Problem) -> list[dict[str, Any]]:
    """Those that are objects. The problem has not been validated yet."""
    listed = problem.get("observations")
    return [o for o in listed if isinstance(o, dict)] if isinstance(listed, list) else []


def read_points(sheet: Sheet, problem: Problem) -> dict[str, Known]:
    """With no column `fixed`, a coordinate that has no sigma is fixed."""
    table, names = sheet.table, sheet.distinct_names(sheet.require(*NAME))
    east, north, up = sheet.find(*EAST), sheet.find(*NORTH), sheet.find(*UP)
    if not up or east or north:
        east, north = sheet.require(*EAST), sheet.require(*NORTH)
    at = np.column_stack([sheet.numbers(column) for column in (east, north, up)])
    # The sigmas in an adjustment's own table of points are correlated, so they are no weights.
    own = [() if table.find("ellipse_a") else axis for axis in (EAST, NORTH, UP)]
    spellings = [[key for a in axis for s in SIGMA for key in (f"{s}_{a}", f"{a}_{s}")] for axis in own]
    sigmas = np.column_stack([sheet.sigmas(sheet.find(*keys, *SIGMA), "length") for keys in spellings])
    flags = sheet.find("fixed", "fix")
    words = sheet.choice(flags, HELD, "yes, no, plan or height")
    observed = {str(o.get(end)) for o in _observations(problem) for end in ("at", "from", "to")}
    if unseen := [quote(name) for name in names if name not in observed]:
        table.notes.remark(f"no observation names {listing(unseen)}")
    known = {}
    for row, name in enumerate(names):
        empty, held = np.isnan(at[row]), words[row] or ""
        if (
            empty[0] != empty[1]
            or (held and empty.all())
            or (held in ("en", "u") and empty["enu".index(held[0])])
        ):
            column = (east, north, up)[2 if held == "u" else int(np.argmax(empty))]
            raise table.fault(row, column or table.columns[0], "a coordinate is missing")
        if not flags:
            held = "".join(
                a for a, sigma in zip("enu", sigmas[row], strict=True) if np.isnan(sigma) or sigma == 0
            )
        known[name] = Known(at[row], held, sigmas[row])
    return known


def as_points(known: dict[str, Known], problem: Problem, notes: Notes) -> Problem:
    """The `points` of a problem: heights for levelling, and a plan where heights can play no part."""
    kinds = {str(o.get("kind")) for o in _observations(problem)}
    with_height = [point for point in known.values() if not np.isnan(point.at[2])]
    plan_only = [name for name, point in known.items() if point.in_plan and np.isnan(point.at[2])]
    if not with_height or problem.get("axes") == 2:
        axes = [0, 1]
    elif kinds == {"height_difference"} and problem.get("axes") != 3:
        axes = [2]
    elif kinds & {*VERTICAL, "slope_distance"} or problem.get("axes") == 3:
        axes = [0, 1, 2]
    elif "distance" in kinds and plan_only:
        axes = [0, 1]
        problem.setdefault("height", float(np.mean([point.at[2] for point in with_height])))
        notes.remark(
            f"{listing(plan_only)} has no height and no observation gives one, so the network is a plan, "
            "and its distances are horizontal"
        )
    elif "distance" in kinds or problem.get("frame") or not all(point.in_plan for point in with_height):
        axes = [0, 1, 2]
    else:
        axes = [0, 1]
    if len(axes) == 3 and plan_only:
        problem.setdefault("axes", 3)
    return {name: _point(point, axes) for name, point in known.items()}


def _point(point: Known, axes: list[int]) -> Problem:
    at = point.at[axes]
    given = ~np.isnan(at)
    held = given & np.array(["enu"[axis] in point.held for axis in axes])
    sigmas = np.where(given & ~held, point.sigmas[axes], np.nan)
    weighted = not np.isnan(sigmas).all()
    if not given.any():
        return {}
    if given.tolist() == [False, False, True] and not weighted:
        return {"height": float(at[2])}
    entry: Problem = {
        "at": list(map(optional, at)),
        "sigma": list(map(optional, sigmas)) if weighted else None,
    }
    if held.tolist() == [False, False, True]:
        return entry | {"height": float(at[2])}
    letters = ["enu"[axis] for axis, hold in zip(axes, held, strict=True) if hold]
    return entry | {"fixed": bool((held == given).all()) or letters or False}
