"""Wide tables: t, and a column for each beacon, reading, coordinate or input.

A plain `sigma` column goes with the first kind of observation that is read.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from navfilter.app.formats import fixes, units
from navfilter.app.formats.batches import Floats, Observed, Rows
from navfilter.app.formats.header import Column, key_of
from navfilter.app.formats.kinds import EAST, NO_OBSERVATIONS, NORTH, UP, Component, Kind
from navfilter.app.formats.plausibility.accuracy import RADIUS_68
from navfilter.app.formats.tabular.roles import (
    ACCURACY,
    COURSE,
    LAT,
    LON,
    SPEED,
    VERTICAL_ACCURACY,
    Roles,
    known_names,
)
from navfilter.filters.errors import quote


def wide_rows(roles: Roles, t: Floats) -> Rows:
    """Beacons, and each other kind that the model declares; failing those, the first there is."""
    model, table = roles.model, roles.table
    observed = _to_beacons(roles)
    found = [kind for kind in roles.kinds.values() if not kind.to_beacon and _is_present(roles, kind)]
    found.sort(key=lambda kind: not _is_fix(roles, kind))
    chosen = [kind for kind in found if kind.declared] or ([] if observed else found[:1])
    if [kind.name for kind in chosen] == [fixes.POSITION] and fixes.takes_velocity(model):
        chosen += [kind for kind in found if kind.name == fixes.VELOCITY]
    for kind in chosen:
        if _is_fix(roles, kind):
            observed |= _geodetic(roles, plain=not observed)
        elif _is_speed_and_course(roles, kind):
            observed |= _speed_and_course(roles)
        else:
            observed |= _components(roles, kind, plain=not observed)
    if not observed:
        wanted = ", ".join([*list(model.beacons)[:5], "distance", "e and n", "lat and lon"])
        cure = f"name columns {wanted}, or beacon and range, in the header or with --columns"
        raise table.source.fault(f"{NO_OBSERVATIONS}: {table.describe()}; {cure}")
    return Rows.from_columns(t, table.lines, observed)


def _is_present(roles: Roles, kind: Kind) -> bool:
    parts = kind.components[: 1 if kind.shape == "axes" else None]
    return (
        any(roles.find(*roles.names(kind, part)) for part in parts)
        or _is_fix(roles, kind)
        or _is_speed_and_course(roles, kind)
    )


def _is_fix(roles: Roles, kind: Kind) -> bool:
    """Whether this is the position, and it comes as a latitude and longitude."""
    return bool(
        kind.name == fixes.POSITION
        and roles.find(*LAT)
        and (roles.model.frame == "geodetic" or not roles.find(*EAST))
    )


def _is_speed_and_course(roles: Roles, kind: Kind) -> bool:
    """Whether this is the velocity, and it comes as a speed and a course."""
    return bool(
        kind.name == fixes.VELOCITY
        and len(kind.components) > 1
        and not roles.find(*kind.components[0].columns)
        and roles.find(*SPEED)
        and roles.find(*COURSE)
    )


def _to_beacons(roles: Roles) -> Observed:
    kinds = [kind for kind in roles.kinds.values() if kind.to_beacon]
    kinds.sort(key=lambda kind: kind.shape == "scalar" or not kind.declared)
    words: dict[str, tuple[Kind, Component]] = {}
    for kind in kinds:
        for part in kind.components:
            words = dict.fromkeys(part.columns, (kind, part)) | words
    reserved = known_names(roles.kinds) if roles.kinds[fixes.POSITION].declared else frozenset()
    found = {c: role for c in roles.free if (role := _role_and_beacon(roles, c, kinds, words, reserved))}
    first = next((kind for kind in kinds if any(kind is role[0] for role in found.values())), None)
    observed: Observed = {}
    for column, (kind, part, name) in found.items():
        if kind.id(part, name) in observed:
            raise roles.table.source.fault(
                f"two columns hold the {part.columns[0]} to {quote(name)}; rename one"
            )
        del roles.free[column]
        plain = kind is first and part is kind.components[0]
        sigma = roles.sigma(part.unit, [column.name, *([name] if plain else []), part.columns[0]], plain)
        observed[kind.id(part, name)] = roles.numbers(column, part.unit), sigma
    return observed


def _role_and_beacon(
    roles: Roles,
    column: Column,
    kinds: Sequence[Kind],
    words: dict[str, tuple[Kind, Component]],
    reserved: frozenset[str],
) -> tuple[Kind, Component, str] | None:
    """What a column such as A, range_A or "A bearing" holds. `reserved` keys are no beacon's other spelling."""
    if (column.key not in reserved or column.name in roles.model.beacons) and (
        name := roles.beacon(column.name)
    ):
        scalars = [kind for kind in kinds if kind.shape == "scalar"]
        fitting = [k for k in scalars if column.unit and units.worth(column.unit, k.components[0].unit)]
        kind = next((kind for kind in fitting or scalars if kind.declared), (fitting or scalars)[0])
        return kind, kind.components[0], name
    word = f"(?P<word>{'|'.join(map(re.escape, words))})s?"
    for pattern in (f"{word}[ _.:-]+(?:to[ _])?(?P<name>.+)", f"(?P<name>.+?)[ _.:-]{word}"):
        if (match := re.fullmatch(pattern, column.name, re.IGNORECASE)) and (
            name := roles.beacon(match["name"])
        ):
            return *words[key_of(match["word"])], name
    return None


def _claim_axes(roles: Roles, axes: Sequence[Sequence[str]]) -> list[Column | None]:
    columns = [roles.claim(*names) for names in axes[: roles.model.axes]]
    if len(columns) > 1 and columns[1] is None:
        message = f"a column {axes[0][0]} needs a column {axes[1][0]}, but {roles.table.describe()}"
        raise roles.table.source.fault(message)
    return columns


def _components(roles: Roles, kind: Kind, plain: bool) -> Observed:
    """Each component that has a column."""
    names = [roles.names(kind, part) for part in kind.components]
    if kind.name == fixes.POSITION:
        roles.check_metres()
    columns = _claim_axes(roles, names) if kind.shape == "axes" else [roles.claim(*own) for own in names]
    plain = plain and kind.shape != "named"  # its components may differ in their units
    return {
        kind.id(part): (roles.numbers(column, part.unit), roles.sigma(part.unit, [*own, kind.name], plain))
        for part, own, column in zip(kind.components, names, columns, strict=True)
        if column
    }


def _speed_and_course(roles: Roles) -> Observed:
    column = roles.claim(*SPEED)
    if column and column.key == "sog" and not column.unit:
        roles.table.notes.remark(
            f"{quote(column.name)} was read as m/s; if it is knots, put (kn) after its name"
        )
    speed, course = roles.numbers(column, "speed"), roles.numbers(roles.claim(*COURSE), "angle")
    return fixes.velocities(roles.model, fixes.velocity_of(speed, course), roles.table.notes)


def _geodetic(roles: Roles, plain: bool) -> Observed:
    table, axes = roles.table, roles.model.axes
    places = roles.fixes([*_claim_axes(roles, (LAT, LON, UP)), None, None][:3])
    sigma = np.full(places.shape, np.nan)
    for axis, names in enumerate(((*EAST, *LON), (*NORTH, *LAT), UP)[:axes]):
        if (stated := roles.sigma("length", [*names, fixes.POSITION], plain)) is not None:
            sigma[:, axis] = stated
    radius = roles.numbers(roles.claim(*ACCURACY), "length") / RADIUS_68
    vertical = roles.numbers(roles.claim(*VERTICAL_ACCURACY) if axes == 3 else None, "length")
    reported = np.column_stack([radius, radius, np.where(vertical > 0, vertical, 2 * radius)])
    sigma = np.where(np.isnan(sigma) & (reported > 0), reported, sigma)
    sea_level, separation = (
        roles.numbers(roles.claim(n), "length") for n in ("height_msl", "geoid_separation")
    )
    quality, hdop = (roles.numbers(roles.claim(name), "any") for name in ("gga_quality", "hdop"))
    separation = np.where(np.isnan(separation), places[:, 2] - sea_level, separation)
    found = fixes.Fixes(table.lines, places, sea_level, separation, sigma, quality, hdop)
    return fixes.positions(roles.model, found, table.source, table.notes)
