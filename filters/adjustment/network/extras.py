"""The parameters of a network that are not coordinates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from navfilter.filters.adjustment.arrays import Mask, invalid
from navfilter.filters.adjustment.network.schema import ANGULAR, SLOPE, NetworkProblem
from navfilter.filters.adjustment.network.survey import Extras, Survey

INSTRUMENT_ERRORS = {"direction": "collimation", "zenith": "vertical_index"}


def with_extras(survey: Survey, problem: NetworkProblem) -> Survey:
    """The survey with these parameters, as far as its observations have them:

    - an orientation for each set: direction = bearing - orientation;
    - the bearing of each azimuth mark;
    - in a plan, the zenith angle of each line, which reduces its slope distances to the horizontal;
    - where a line was read in both faces, the collimation c and the vertical index error i. A direction is
      off by +c in face one and -c in face two, and a zenith angle by i in both.
    """
    places: dict[str, int] = {}
    entries: list[tuple[int, int, float]] = []
    turning, names, sign = set(), survey.names, np.where(survey.face_two, -1.0, 1.0)

    def add(k: int, name: str, value: float) -> int:
        entries.append((k, places.setdefault(name, len(places)), value))
        return places[name]

    directions = np.flatnonzero(survey.of("direction"))
    for k, place in zip(directions.tolist(), survey.places[directions].tolist(), strict=True):
        o = problem.observations[place]
        turning.add(add(k, f"{o.from_}.orientation" + (f"[{o.set}]" if o.set else ""), -1))
    marked = survey.marks[survey.start] | survey.marks[survey.end] | survey.marks[survey.back]
    for k in np.flatnonzero(marked & survey.of(*ANGULAR)).tolist():
        p, q, back = survey.start[k], survey.end[k], survey.back[k]
        if survey.marks[p]:  # a bearing from the mark, for which `Survey` adds the half turn
            p, q, back = q, p, q
        for mark, value in ((q, 1), (back, -1)):
            if survey.marks[mark]:
                turning.add(add(k, f"{names[p]}.bearing[{names[mark]}]", value))

    zenith = np.full(len(sign), -1)
    if survey.axes == 2:
        lines: dict[tuple[int, int, float], int] = {}
        for k in np.flatnonzero(survey.of("zenith")).tolist():
            p, q, lift = survey.start[k], survey.end[k], survey.lift[k]
            name = f"{names[p]}.zenith[{names[q]}{f', {lift:+g}' if lift else ''}]"
            lines[p, q, lift] = add(k, name, sign[k])
        for k in np.flatnonzero(survey.of(*SLOPE)).tolist():
            p, q, lift = survey.start[k], survey.end[k], survey.lift[k]
            zenith[k] = lines.get((p, q, lift), lines.get((q, p, -lift), -1))
            if zenith[k] < 0 and survey.kinds[k] == "slope_distance":
                message = "in a plan, a slope distance needs a zenith angle with the same 'hi' and 'ht'"
                raise invalid(f"{message}; or give the points heights", f"observations.{survey.places[k]}")

    count = len(places)
    for kind, name in INSTRUMENT_ERRORS.items():
        if _in_both_faces(survey, survey.of(kind)):
            for k in np.flatnonzero(survey.of(kind)).tolist():
                add(k, name, sign[k] if kind == "direction" else 1)
    rows, columns, values = np.array(entries).reshape(-1, 3).T
    design = sparse.csr_array(
        (values, (rows.astype(int), columns.astype(int))), shape=(len(sign), len(places))
    )
    order = np.arange(len(places))
    return replace(
        survey,
        extras=Extras(
            list(places), design, np.isin(order, list(turning)).astype(float), order >= count, zenith
        ),
    )


def _in_both_faces(survey: Survey, rows: Mask) -> bool:
    if not survey.face_two[rows].any():
        return False
    lines = np.column_stack([survey.start, survey.end, survey.sets, survey.lift * survey.of("zenith")])
    one, two = ({*map(tuple, lines[rows & face].tolist())} for face in (~survey.face_two, survey.face_two))
    return bool(one & two)
