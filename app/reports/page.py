"""A network's report as one HTML page, with no script and nothing to fetch."""

from __future__ import annotations

import base64
import hashlib
import math
from collections.abc import Collection, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

from scipy import special

from navfilter.app.reports import plot
from navfilter.app.reports.text import Columns, derived_table, extras_table, facts, fixed, is_angular
from navfilter.app.reports.units import Units
from navfilter.filters.adjustment.results import Adjustment, ErrorEllipse


def page(
    result: Adjustment, problem: Mapping[str, Any], title: str, units: Units, remarks: Sequence[str]
) -> str:
    """The page for a network's `result`. `remarks` are the warnings of the reader and of the adjustment."""
    # With an estimated variance factor, a 95% ellipse follows Fisher's F and not chi-square.
    scaled = result["dof"] and not problem.get("a_priori")
    k95 = math.sqrt(2 * special.fdtri(2, result["dof"], 0.95) if scaled else special.chdtri(2, 0.05))
    summary = facts(result, problem) | {"Units": f"{units.length}, {units.angle}"}
    observations, suspects = _observations(result, units), result["suspects"]
    drawing = plot.plan(result, _lines(result, problem), k95, units)
    ellipses = f" Ellipses hold 95%, and are {k95:.2f} times the standard ones." if drawing else ""
    sections = [
        f"<h1>Network adjustment</h1><p>{escape(title)}</p>",
        _verdict(result),
        "<dl>" + "".join(f"<dt>{k}</dt><dd>{escape(str(v))}</dd>" for k, v in summary.items()) + "</dl>",
        drawing
        and "<h2>Plan</h2><p>Triangles are held in plan. Blue: 95% ellipses. Green: 95% relative ellipses of "
        f"the lines. Orange: shifts from the input coordinates. Red: lines with a suspect.</p>{drawing}",
        _table("Coordinates", f"Sigmas are standard deviations.{ellipses}", _points(result, units, k95)),
        _table("Shifts from the input coordinates", "Adjusted less given.", _shifts(result, units)),
        _table(
            "Suspects",
            f"These fail Baarda's test, |w| above {result['w_critical']:.2f}. The worst is first: one blunder "
            "also raises its neighbours. None was removed.",
            {key: [column[k] for k in suspects] for key, column in observations.items()},
        ),
        _table(
            "Variance factors by kind of observation",
            "Near 1, the stated sigmas fit. Multiply a kind's sigmas by its scale to make them fit; a scale "
            "that rests on a redundancy under 10 is only a rough guide.",
            _factors(result),
        ),
        _table(
            "Relative precision", "Of one end of each line from the other.", _relative(result, units, k95)
        ),
        _table("Derived quantities", "", derived_table(result, problem, units)),
        _table("Orientations and other parameters", "", extras_table(result, units)),
        _table(
            "Observations",
            "A residual is observed less adjusted. The MDB is the smallest blunder that the test would find "
            "four times in five.",
            observations,
            set(suspects),
        ),
        "<h2>Notes</h2><ul>" + "".join(f"<li>{escape(r)}</li>" for r in remarks) + "</ul>" if remarks else "",
    ]
    style = Path(__file__).with_name("page.css").read_text(encoding="utf-8")
    digest = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    body = "\n".join(filter(None, sections))
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'sha256-{digest}'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)} · network adjustment</title>
<style>{style}</style>
</head>
<body>
{body}
</body>
</html>
"""


def _table(title: str, note: str, columns: Columns, marked: Collection[int] = ()) -> str:
    """Nothing, if there are no rows."""
    rows = [
        ('<tr class="suspect">' if k in marked else "<tr>")
        + "".join(f"<td>{escape(c)}</td>" for c in row)
        + "</tr>"
        for k, row in enumerate(zip(*columns.values(), strict=True))
    ]
    head = "".join(f"<th>{escape(name)}</th>" for name in columns)
    table = f'<div class="table"><table><thead><tr>{head}</tr></thead><tbody>{"".join(rows)}</tbody></table></div>'
    return f"<h2>{title}</h2>{note and f'<p>{note}</p>'}{table}" if rows else ""


def _verdict(result: Adjustment) -> str:
    test, count = result["test"], len(result["suspects"])
    if test is None:
        return '<p class="verdict failed">There is no redundancy, so nothing is checked.</p>'
    large = (result["variance_factor"] or 0) > test["upper"]
    fit = "as well as" if test["passed"] else "worse than" if large else "better than"
    found = (
        f"{count} of them {'is a suspect' if count == 1 else 'are suspects'}."
        if count
        else "There are no suspects."
    )
    style = "verdict failed" if large or count else "verdict"
    return f'<p class="{style}">The observations fit {fit} their stated sigmas imply. {found}</p>'


def _lines(result: Adjustment, problem: Mapping[str, Any]) -> dict[plot.Line, bool]:
    """Each observed line, and whether one of its observations is a suspect."""
    lines: dict[plot.Line, bool] = {}
    suspects, row = set(result["suspects"]), 0
    for o in [*problem["observations"], *(problem.get("previous") or {}).get("observations", ())]:
        rows = range(row, row := row + (len(o["value"]) if o["kind"] == "vector" else 1))
        for a, b in [(o["at"], o["from"]), (o["at"], o["to"])] if o.get("at") else [(o["from"], o["to"])]:
            line = (min(a, b), max(a, b))
            lines[line] = lines.get(line, False) or not suspects.isdisjoint(rows)
    return lines


def _axes(result: Adjustment) -> list[str]:
    count = len(next(iter(result["points"].values()))["at"])
    return ["height"] if count == 1 else ["east", "north", "height"][:count]


def _precision(result: Adjustment, entries: Sequence[Any], units: Units, k95: float) -> Columns:
    """The sigmas and the 95% ellipses of points or of lines."""
    small, axes = units.small_length, _axes(result)
    table: Columns = {
        f"σ {axis} ({small})": [units.short(e["sigmas"][k] or None) for e in entries]
        for k, axis in enumerate(axes)
    }
    shapes: list[ErrorEllipse | None] = [e["ellipse"] for e in entries]
    if len(axes) > 1:
        table[f"95% a ({small})"] = [units.short(k95 * s["a"] if s else None) for s in shapes]
        table[f"95% b ({small})"] = [units.short(k95 * s["b"] if s else None) for s in shapes]
        turn = "gon" if units.angle == "gon" else "°"
        table[f"bearing of a ({turn})"] = [units.axis(s["bearing"] if s else None) for s in shapes]
    return table


def _points(result: Adjustment, units: Units, k95: float) -> Columns:
    points = list(result["points"].values())
    table: Columns = {
        "point": [f"{name} (held)" if p["fixed"] else name for name, p in result["points"].items()]
    }
    for k, axis in enumerate(_axes(result)):
        table[f"{axis} ({units.length})"] = [units.long(p["at"][k]) for p in points]
    return table | _precision(result, points, units, k95)


def _shifts(result: Adjustment, units: Units) -> Columns:
    moved = {name: p["shift"] for name, p in result["points"].items() if any(p["shift"])}
    table: Columns = {"point": list(moved)}
    for k, axis in enumerate(_axes(result)):
        table[f"{axis} ({units.small_length})"] = [units.short(shift[k]) for shift in moved.values()]
    lengths = [math.hypot(*(c or 0 for c in shift)) for shift in moved.values()]
    return table | {f"length ({units.small_length})": list(map(units.short, lengths))}


def _relative(result: Adjustment, units: Units, k95: float) -> Columns:
    lines = result.get("relative", [])
    table: Columns = {"line": [" to ".join(line["points"]) for line in lines]}
    if len(_axes(result)) == 1:
        return table | _precision(result, lines, units, k95)
    table[f"length ({units.length})"] = [units.long(line["distance"]) for line in lines]
    ratios = [
        1e6 * k95 * r["ellipse"]["a"] / r["distance"] if r["ellipse"] and r["distance"] else None
        for r in lines
    ]
    return table | _precision(result, lines, units, k95) | {"a (ppm)": fixed(ratios, 1)}


def _factors(result: Adjustment) -> Columns:
    kinds = result["variance_factors"]
    factors = [kind["variance_factor"] for kind in kinds.values()]
    return {
        "kind": [kind.replace("_", " ") for kind in kinds],
        "observations": [str(kind["count"]) for kind in kinds.values()],
        "redundancy": fixed([kind["redundancy"] for kind in kinds.values()], 1),
        "variance factor": fixed(factors, 2),
        "scale": fixed([factor and math.sqrt(factor) for factor in factors], 2),
    }


def _observations(result: Adjustment, units: Units) -> Columns:
    angular = is_angular(result)

    def whole(values: Sequence[float]) -> list[str]:
        pairs = zip(values, angular, strict=True)
        return [units.wide(v).replace("d", "°") if angle else units.long(v) for v, angle in pairs]

    def small(values: Sequence[float | None]) -> list[str]:
        return [
            units.narrow(v) if angle or v is None else f"{units.short(v)} {units.small_length}"
            for v, angle in zip(values, angular, strict=True)
        ]

    return {
        "observation": [
            label.replace(kind, kind.replace("_", " "), 1)
            for label, kind in zip(result["labels"], result["kinds"], strict=True)
        ],
        "observed": whole([a + v for a, v in zip(result["adjusted"], result["residuals"], strict=True)]),
        "adjusted": whole(result["adjusted"]),
        "σ adjusted": small(result["adjusted_sigmas"]),
        "residual": small(result["residuals"]),
        "redundancy": fixed(result["redundancy"], 2),
        "w": fixed(result["w"], 2),
        "MDB": small(result["mdb"]),
    }
