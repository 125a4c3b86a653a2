"""Long tables: t, beacon, and a range, pseudorange or bearing, with an optional sigma and place."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from navfilter.app.formats.batches import Floats, Integers, Observed, Rows
from navfilter.app.formats.fixes import coordinates
from navfilter.app.formats.header import Column
from navfilter.app.formats.tabular.roles import BEACON, DISTANCE, EAST, LAT, LON, NORTH, TO_BEACON, UP, Roles
from navfilter.filters.errors import choices, quote


def long_rows(roles: Roles, t: Floats) -> Rows | None:
    """The rows, or None if the table is not long."""
    names = {kind: [kind] for kind in TO_BEACON}
    if roles.model.beacons and not roles.declared("distance"):
        names["range"] += DISTANCE
    found = [kind for kind in TO_BEACON if roles.find(*names[kind])]
    if not found or (beacon := roles.claim(*BEACON)) is None:
        return None
    kinds = [kind for kind in found if roles.declared(kind)] or found[:1]
    observed: Observed = {
        kind: (
            roles.numbers(roles.claim(*names[kind]), TO_BEACON[kind]),
            roles.sigma(TO_BEACON[kind], names[kind], plain=kind == kinds[0]),
        )
        for kind in kinds
    }
    rows = Rows.from_columns(t, roles.table.lines, observed)
    at = _places(roles)
    beacons, which = _beacons(roles, beacon, rows.counts > 0, at)
    return replace(
        rows,
        ids=[f"{kind}:{name}" for name in beacons for kind in kinds],
        index=np.repeat(which, rows.counts) * len(kinds) + rows.index,
        at=None if at is None else np.repeat(at, rows.counts, axis=0),
        joins=True,
    )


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
    if nowhere.any():
        name = cells[int(nowhere.argmax())]
        message = f"{quote(name)} is not a beacon of the model; add it there, or give its x, y and z here"
        roles.refuse(nowhere, column, f"{message}; {choices(name, roles.model.beacons)}", "unknown_beacon")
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
        columns = [
            roles.claim(*names) for names in (EAST, NORTH, UP[:5])
        ]  # a satellite's elevation is an angle
        at = np.column_stack([roles.numbers(column, "length") for column in columns])
    else:
        return None
    at = at if columns[2] else at[:, :2]
    for axis, column in enumerate(filter(None, columns)):
        partial = np.isnan(at[:, axis]) & ~np.isnan(at).all(axis=1)
        roles.refuse(partial, column, "a coordinate of the beacon is missing; give all of them, or none")
    return at
