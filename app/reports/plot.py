"""A network drawn as SVG: its lines, its points, their 95% ellipses and their shifts."""

from __future__ import annotations

import math
from html import escape

import numpy as np

from navfilter.app.reports.units import Units
from navfilter.filters.adjustment.results import Adjustment, ErrorEllipse

WIDTH, MARGIN, FOOT = 900, 70, 50
MOST_NAMES, MOST_RELATIVE = 150, 300  # beyond these the drawing would be too crowded to read
_ARROWHEAD = (
    '<marker id="tip" viewBox="0 0 6 6" refX="5" refY="3" markerWidth="5" markerHeight="5" orient="auto">'
    '<path d="M0,0L6,3L0,6z"/></marker>'
)

Line = tuple[str, str]


def _round_below(value: float) -> float:
    """1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(value))
    return power * max(step for step in (1, 2, 5) if step * power <= value * (1 + 1e-9))


def _bar(x: float, y: float, pixels: float, label: str, style: str) -> str:
    return (
        f'<path class="{style}" d="M{x},{y - 4}v4h{pixels:.1f}v-4"/><text x="{x}" y="{y + 16}">{label}</text>'
    )


def plan(result: Adjustment, lines: dict[Line, bool], k95: float, units: Units) -> str:
    """`lines` says of each whether it holds a suspect. `k95` turns a standard ellipse into a 95% one."""
    points = {name: p for name, p in result["points"].items() if len(p["at"]) > 1 and p["at"][0] is not None}
    if len(points) < 2:
        return ""
    at = np.array([p["at"][:2] for p in points.values()], dtype=float)
    extent = np.maximum(np.ptp(at, axis=0), 1e-9)
    zoom = min((WIDTH - 2 * MARGIN) / extent[0], 560 / extent[1])
    height = extent[1] * zoom + 2 * MARGIN + FOOT
    pixels = (at - (at.min(axis=0) + at.max(axis=0)) / 2) * [zoom, -zoom] + [WIDTH / 2, (height - FOOT) / 2]
    place = dict(zip(points, pixels, strict=True))
    drawn = {line: suspect for line, suspect in lines.items() if set(line) <= place.keys()}
    relative = [r for r in result.get("relative", []) if r["ellipse"] and set(r["points"]) <= place.keys()]
    shifts = {
        name: np.array(p["shift"][:2], dtype=float) for name, p in points.items() if any(p["shift"][:2])
    }

    typical = float(np.median([np.linalg.norm(place[a] - place[b]) for a, b in drawn])) if drawn else 200.0
    room = min(max(typical / 6, 6), 48)
    largest = max((k95 * p["ellipse"]["a"] for p in points.values() if p["ellipse"]), default=0)
    longest = max((float(np.linalg.norm(shift)) for shift in shifts.values()), default=0)
    magnified, stretched = room / (largest or 1), 1.2 * room / (longest or 1)

    def ellipse(centre: np.ndarray, shape: ErrorEllipse, style: str) -> str:
        a, b = (max(k95 * magnified * axis, 0.3) for axis in (shape["a"], shape["b"]))
        turned = f"translate({centre[0]:.1f},{centre[1]:.1f}) rotate({shape['bearing']:.1f})"
        return f'<ellipse class="{style}" rx="{b:.2f}" ry="{a:.2f}" transform="{turned}"/>'

    parts = [
        '<path class="{}" d="M{:.1f},{:.1f}L{:.1f},{:.1f}"/>'.format(
            "suspect" if bad else "line", *place[a], *place[b]
        )
        for (a, b), bad in sorted(drawn.items(), key=lambda item: item[1])
    ]
    for r in relative if largest and len(relative) <= MOST_RELATIVE else ():
        if shape := r["ellipse"]:
            parts.append(ellipse(np.mean([place[name] for name in r["points"]], axis=0), shape, "relative"))
    for name, point in points.items():
        x, y = place[name]
        if point["ellipse"] and largest:
            parts.append(ellipse(place[name], point["ellipse"], "absolute"))
        if name in shifts:
            e, n = shifts[name] * stretched
            parts.append(
                f'<path class="shift" d="M{x:.1f},{y:.1f}l{e:.1f},{-n:.1f}" marker-end="url(#tip)"/>'
            )
        mark = (
            "m0,-7l6.5,11h-13z"
            if point["ellipse"] is None
            else "m-2.5,0a2.5,2.5 0 1,0 5,0a2.5,2.5 0 1,0 -5,0"
        )
        parts.append(f'<path class="point" d="M{x:.1f},{y:.1f}{mark}"><title>{escape(name)}</title></path>')
        if len(points) <= MOST_NAMES:
            parts.append(f'<text class="name" x="{x + 9:.1f}" y="{y - 8:.1f}">{escape(name[:24])}</text>')

    foot, small = height - 30, 1e-3 if units.length == "m" else units.metres
    span = _round_below(180 / zoom / units.metres)
    parts.append(_bar(20, foot, span * units.metres * zoom, f"{span:g} {units.length}", "bar"))
    for x, scale, size, word, style in (
        (300, magnified, largest, "ellipses", "absolute"),
        (560, stretched, longest, "shifts", "shift"),
    ):
        if size:
            span = _round_below(100 / scale / small)
            parts.append(
                _bar(x, foot, span * small * scale, f"{span:g} {units.small_length}, {word}", f"bar {style}")
            )
    parts.append(
        f'<path class="point" d="M{WIDTH - 30},16l7,26l-7,-6l-7,6z"/><text x="{WIDTH - 35}" y="58">N</text>'
    )
    head = f'<svg viewBox="0 0 {WIDTH} {height:.0f}" role="img" aria-label="Plan of the network">'
    return f"{head}{_ARROWHEAD}{''.join(parts)}</svg>"
