"""Wide tables: t, and a column for each beacon, distance, coordinate or velocity.

A plain `sigma` column goes with the first kind of observation that is read.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from navfilter.app.formats import fixes, units
from navfilter.app.formats.batches import Floats, Observed, Rows
from navfilter.app.formats.header import Column
from navfilter.app.formats.tabular.roles import (
    COURSE,
    DISTANCE,
    EAST,
    LAT,
    LON,
    NAMES,
    NORTH,
    SPEED,
    TO_BEACON,
    UP,
    VELOCITY,
    Roles,
)
from navfilter.filters.errors import quote


def wide_rows(roles: Roles, t: Floats) -> Rows:
    """Beacons, and each other kind that the model has a sensor for; failing those, the first there is."""
    model, table = roles.model, roles.table
    observed = _to_beacons(roles)
    position = (EAST, NORTH, UP) if model.axes > 1 else (("position", *EAST, *UP),)
    present = {
        "distance": roles.find(*DISTANCE),
        "position": roles.find(*position[0], *LAT),
        "velocity": roles.find(*VELOCITY[0])
        or (model.axes > 1 and roles.find(*SPEED) and roles.find(*COURSE)),
    }
    found = [kind for kind, column in present.items() if column]
    kinds = [kind for kind in found if roles.declared(kind)] or ([] if observed else found[:1])

    if "distance" in kinds:
        distance = roles.numbers(roles.claim(*DISTANCE), "length")
        observed["distance"] = distance, roles.sigma("length", DISTANCE, plain=not observed)
    if "position" in kinds:
        if roles.find(*LAT) and (model.frame == "geodetic" or not roles.find(*EAST)):
            observed |= _geodetic(roles, plain=not observed)
        else:
            roles.check_metres()
            observed |= _vector(roles, "position", position, "length", plain=not observed)
    if "velocity" in kinds and roles.find(*VELOCITY[0]):
        observed |= _vector(roles, "velocity", VELOCITY, "speed", plain=not observed)
    elif "velocity" in kinds:
        speed, course = (
            roles.numbers(roles.claim(*SPEED), "speed"),
            roles.numbers(roles.claim(*COURSE), "angle"),
        )
        velocity = np.column_stack([speed * np.sin(np.radians(course)), speed * np.cos(np.radians(course))])
        observed |= fixes.velocities(model, velocity, table.notes)

    if not observed:
        wanted = ", ".join([*list(model.beacons)[:5], "distance", "e and n", "lat and lon"])
        cure = f"name columns {wanted}, or beacon and range, in the header or with --columns"
        raise table.source.fault(f"no column holds observations: {table.describe()}; {cure}")
    return Rows.from_columns(t, table.lines, observed)


def _to_beacons(roles: Roles) -> Observed:
    found = {column: role for column in roles.free if (role := _kind_and_beacon(roles, column))}
    kinds = [kind for kind in TO_BEACON if any(kind == role[0] for role in found.values())]
    observed: Observed = {}
    for column, (kind, name) in found.items():
        if f"{kind}:{name}" in observed:
            raise roles.table.source.fault(f"two columns hold the {kind} to {quote(name)}; rename one")
        del roles.free[column]
        first = kind == kinds[0]
        sigma = roles.sigma(TO_BEACON[kind], [column.name, *([name] if first else []), kind], plain=first)
        observed[f"{kind}:{name}"] = roles.numbers(column, TO_BEACON[kind]), sigma
    return observed


def _kind_and_beacon(roles: Roles, column: Column) -> tuple[str, str] | None:
    """What a column such as A, range_A or "A bearing" holds."""
    coordinate = column.key in NAMES and column.name not in roles.model.beacons and roles.declared("position")
    if not coordinate and (name := roles.beacon(column.name)):
        if column.unit and units.worth(column.unit, "angle"):
            return "bearing", name
        return next((kind for kind in TO_BEACON if roles.declared(kind)), "range"), name
    word = f"(?P<kind>{'|'.join((*TO_BEACON, *DISTANCE))})s?"
    for pattern in (f"{word}[ _.:-]+(?:to[ _])?(?P<name>.+)", f"(?P<name>.+?)[ _.:-]{word}"):
        if (match := re.fullmatch(pattern, column.name, re.IGNORECASE)) and (
            name := roles.beacon(match["name"])
        ):
            kind = match["kind"].lower()
            return kind if kind in TO_BEACON else "range", name
    return None


def _claim_axes(roles: Roles, axes: Sequence[Sequence[str]]) -> list[Column | None]:
    columns = [roles.claim(*names) for names in axes[: roles.model.axes]]
    if len(columns) > 1 and columns[1] is None:
        message = f"a column {axes[0][0]} needs a column {axes[1][0]}, but {roles.table.describe()}"
        raise roles.table.source.fault(message)
    return columns


def _vector(roles: Roles, kind: str, axes: Sequence[Sequence[str]], unit: str, plain: bool) -> Observed:
    return {
        f"{kind}:{axis}": (roles.numbers(column, unit), roles.sigma(unit, [*axes[axis], kind], plain))
        for axis, column in enumerate(_claim_axes(roles, axes))
        if column
    }


def _geodetic(roles: Roles, plain: bool) -> Observed:
    table = roles.table
    places = roles.fixes([*_claim_axes(roles, (LAT, LON, UP)), None, None][:3])
    sigma = np.full(places.shape, np.nan)
    for axis, names in enumerate(((*EAST, *LON), (*NORTH, *LAT), UP)[: roles.model.axes]):
        if (stated := roles.sigma("length", [*names, "position"], plain)) is not None:
            sigma[:, axis] = stated
    return fixes.positions(roles.model, places, sigma, table.source, table.notes)
