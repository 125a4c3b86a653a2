"""Long tables: t, beacon, and what was measured to it, with an optional sigma and place."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from navfilter.app.formats.batches import Floats, Integers, Observed, Rows
from navfilter.app.formats.fixes import coordinates
from navfilter.app.formats.header import Column
from navfilter.app.formats.kinds import EAST, NORTH, UP, Component, Kind
from navfilter.app.formats.tabular.roles import BEACON, LAT, LON, Roles
from navfilter.filters.errors import choices, quote


def long_rows(roles: Roles, t: Floats) -> Rows | None:
    """The rows, or None if the table is not long."""
    chosen = _measured(roles)
    beacon = roles.find(*BEACON)
    # With one beacon, such as a total station, a kind with several components needs no column to name it.
    lone = len(roles.model.beacons) == 1 and any(kind.shape == "named" for kind, _ in chosen)
    if not chosen or not (beacon or lone):
        return None
    roles.claim(*BEACON)
    observed: Observed = {}
    parts = []
    for kind, part in chosen:
        names = roles.names(kind, part)
        if column := roles.claim(*names):
            values = roles.numbers(column, part.unit)
            observed[kind.id(part)] = values, roles.sigma(part.unit, names, plain=not observed)
            parts.append((kind, part))
    measured = ~np.isnan([values for values, _ in observed.values()]).all(axis=0)
    inputs = _inputs(roles)
    rows = Rows.from_columns(t, roles.table.lines, observed | inputs)
    at = _places(roles)
    if beacon:
        beacons, which = _beacons(roles, beacon, np.asarray(measured), at)
    else:
        beacons, which = list(roles.model.beacons), np.zeros(len(t), dtype=np.int64)
    sighted = rows.index < len(parts)  # the inputs' ids come after those of the last beacon
    return replace(
        rows,
        ids=[*(kind.id(part, name) for name in beacons for kind, part in parts), *inputs],
        index=np.where(sighted, np.repeat(which, rows.counts), len(beacons) - 1) * len(parts) + rows.index,
        at=None if at is None else np.where(sighted[:, None], np.repeat(at, rows.counts, axis=0), np.nan),
        joins=True,
    )


def _inputs(roles: Roles) -> Observed:
    """The columns of the model's inputs, such as the weather or odometry."""
    found: Observed = {}
    for kind in filter(None, map(roles.kinds.get, roles.model._layout.inputs)):
        for part in kind.components:
            if column := roles.claim(*roles.names(kind, part)):
                found[kind.id(part)] = roles.numbers(column, part.unit), None
    return found


def _measured(roles: Roles) -> list[tuple[Kind, Component]]:
    """What the table holds of the declared kinds; failing those, of the first kind with the most columns."""
    found = [
        [(kind, part) for part in kind.components if roles.find(*roles.names(kind, part))]
        for kind in roles.kinds.values()
        if kind.to_beacon
    ]
    declared = [(kind, part) for parts in found for kind, part in parts if kind.declared]
    whole = [parts for parts in found if parts and len(parts) == len(parts[0][0].components)]
    return declared or max(whole, key=len, default=[])


def _beacons(
    roles: Roles, column: Column, measured: NDArray[np.bool_], at: Floats | None
) -> tuple[list[str], Integers]:
    """The names of the beacons that were measured, and which of them each row has."""
    cells = roles.table.cells(column).str.normalize("NFC")
    roles.refuse((cells == "").to_numpy() & measured, column, "the beacon has no name; fill it in")
    texts = cells.filter(pl.Series(measured)).unique(maintain_order=True)
    spelled = {text: roles.beacon(text) or text for text in texts}
    unlisted = [text for text, name in spelled.items() if name not in roles.model.beacons]
    nowhere = cells.is_in(unlisted).to_numpy() & (measured if at is None else measured & np.isnan(at[:, 0]))
    if nowhere.any() and not roles.options.skip_unknown:
        name = cells[int(nowhere.argmax())]
        message = f"{quote(name)} is not a beacon of the model; add it there, give its x, y and z here"
        known = choices(name, roles.model.beacons)
        roles.refuse(nowhere, column, f"{message}, or give --skip-unknown; {known}", "unknown_beacon")
    if not spelled:
        return [], np.zeros(len(cells), dtype=np.int64)
    places = {name: place for place, name in enumerate(dict.fromkeys(spelled.values()))}
    which = {text: places[name] for text, name in spelled.items()}
    return list(places), cells.replace_strict(which, default=0, return_dtype=pl.Int64).to_numpy()


def _places(roles: Roles) -> Floats | None:
    """Where each row's beacon is, if the table says."""
    if roles.find(*LAT) and roles.find(*LON):
        columns = [roles.claim(*names) for names in (LAT, LON, UP)]
        at = coordinates(roles.model, roles.fixes(columns), roles.table.source, roles.table.notes)
    elif roles.find(*EAST) and roles.find(*NORTH):
        roles.check_metres()
        # Not "elevation", which for a satellite is an angle.
        columns = [roles.claim(*names) for names in (EAST, NORTH, UP[:5])]
        at = np.column_stack([roles.numbers(column, "length") for column in columns])
    else:
        return None
    at = at if columns[2] else at[:, :2]
    for axis, column in enumerate(filter(None, columns)):
        partial = np.isnan(at[:, axis]) & ~np.isnan(at).all(axis=1)
        roles.refuse(partial, column, "a coordinate of the beacon is missing; give all of them, or none")
    return at
