"""Estimates in their JSON form."""

from __future__ import annotations

import copy
import functools
from collections.abc import Collection
from typing import Any

import numpy as np

from navfilter.filters import records
from navfilter.filters.records import INACCURATE, REVISED, STARTING, UNDETERMINED
from navfilter.filters.tables.beacons import add_beacons
from navfilter.filters.tables.dicts import Group, Keys, Table, build
from navfilter.filters.tables.results import (
    ALL_FIELDS,
    ALWAYS,
    FIELDS,
    TESTS,
    EstimateColumns,
    checked_fields,
    navigation_columns,
)

LOST_ACCURACY = {
    "type": "lost_accuracy",
    "message": "rounding has cost this form most digits of the covariance; a factored form such as ud keeps them",
}
_COMPARED = frozenset(("state", "covariance", "gain", "events"))
_LAGGED = frozenset(("seq", "t", "status", "state", "covariance", "navigation"))
_USUAL = FIELDS[: FIELDS.index("navigation") + 1]  # the keys that `dicts.build` writes


def encode(estimates: EstimateColumns, fields: Collection[str] | None) -> list[dict[str, Any]]:
    """The estimates as dictionaries, whole or trimmed to `fields`."""
    return Encoder(estimates, checked_fields(fields, estimates._fields)).dicts()


class Encoder:
    """Some estimates, bound for compiled code. `dicts` may be called again after their arrays are overwritten."""

    def __init__(self, estimates: EstimateColumns, wanted: frozenset[str] = ALL_FIELDS) -> None:
        model, lagged = estimates._model, estimates.lagged if "lagged" in wanted else None
        self._estimates, self._wanted, self._build = estimates, wanted, build.entry().short
        self._table = Table(
            keys=_keys(wanted, model._order, model.axes, model.frame != "local"),
            seq=estimates.seq,
            t=estimates.t,
            outcomes=estimates._outcomes,
            state=estimates.state,
            covariance=estimates.covariance,
            correction=estimates.correction,
            navigation=estimates._navigation,
            bounds=estimates._bounds,
            index=estimates._index,
            results=estimates._results if "observations" in wanted else None,
            gains=estimates._gains,
        )
        self._lagged = None if lagged is None else Encoder(lagged, _LAGGED)
        compare = estimates.compare if "compare" in wanted else {}
        self._compared = {name: Encoder(other, _COMPARED) for name, other in compare.items()}

    def dicts(self) -> list[dict[str, Any]]:
        """A dictionary for each estimate."""
        estimates, wanted = self._estimates, self._wanted
        dicts: list[dict[str, Any]] = self._build(self._table, estimates._ids)
        if self._table.marked:
            for item, (_, _, _, status, marks, _) in zip(dicts, estimates._outcomes.tolist(), strict=True):
                if marks or status == STARTING:
                    _annotate(item, status, marks)
        if estimates._at is not None and "beacons" in wanted:
            add_beacons(estimates, dicts)
        if estimates.modes is not None and "modes" in wanted:
            for item, modes in zip(dicts, estimates.modes.tolist(), strict=True):
                item["modes"] = modes
        if estimates._zones is not None:
            _add_zones(estimates._zones, tuple(estimates._model.zones), dicts)
        if estimates._events:
            for k, events in estimates._events.items():
                dicts[k]["events"] = [*copy.deepcopy(events), *dicts[k].get("events", ())]
        if self._lagged:
            for k, lagged in enumerate(self._lagged.dicts()):
                if lagged["seq"]:  # 0 until there are enough epochs
                    dicts[k]["lagged"] = lagged
        if self._compared:
            for name, other in self._compared.items():
                for k, compared in enumerate(other.dicts()):
                    dicts[k].setdefault("compare", {})[name] = compared
        if wanted is not ALL_FIELDS:
            for item in dicts:
                if not wanted.issuperset(item):
                    for key in item.keys() - wanted:
                        del item[key]
        return dicts


@functools.lru_cache(maxsize=256)
def _keys(wanted: frozenset[str], order: int, axes: int, earth: bool) -> Keys:
    """The words for these fields of a model with `order` states on each of its axes."""
    columns = {name: i for i, name in navigation_columns(order, axes, earth)}
    if "type" not in wanted:  # a lagged estimate has no distance run either
        columns.pop("distance_run", None)
    ellipse = {name[8:]: columns.pop(name) for name in list(columns) if name.startswith("ellipse_")}
    names = [name for name in _USUAL if name in wanted and (name != "navigation" or columns or ellipse)]
    return Keys(
        **{name: name for name in (*names, "id", "reason") if name != "type"},
        blank={name: "estimate" if name == "type" else None for name in names},
        blank_observation={"id": None, "status": records.VERDICTS[records.USED], **dict.fromkeys(TESTS)},
        navigation_group=_group(columns, *["ellipse"] * bool(ellipse)),
        ellipse_group=_group(ellipse),
        ellipse="ellipse" if ellipse else None,
        tests=TESTS,
        statuses=records.STATUSES,
        verdicts=records.VERDICTS,
        reasons=records.REASONS,
        results=("passed", "failed"),
    )


def _group(columns: dict[str, int], *more: str) -> Group:
    places = np.array(list(columns.values()), np.int64)
    return Group(blank=dict.fromkeys((*columns, *more)), keys=tuple(columns), columns=places)


def trimmed(estimate: dict[str, Any], fields: Collection[str] | None) -> dict[str, Any]:
    """Only these fields, and those that every estimate has."""
    if fields is None:
        return estimate
    return {key: value for key, value in estimate.items() if key in ALWAYS or key in fields}


def _defined(value: Any) -> Any:
    """Nested lists with None for each number that is not finite."""
    if isinstance(value, list):
        return [_defined(item) for item in value]
    return None if isinstance(value, float) and 0.0 * value != 0.0 else value


def _annotate(item: dict[str, Any], status: int, marks: int) -> None:
    """What follows from an estimate's marks, or from its having no state yet."""
    starting = status == STARTING
    if starting or marks & UNDETERMINED:
        for key in ("state", "covariance", "gain", "correction"):
            item[key] = None if starting else _defined(item.get(key))
    if starting and "navigation" in item:
        item["navigation"] = None
    if marks & INACCURATE:
        item["events"] = [dict(LOST_ACCURACY)]
    if marks & REVISED:
        item["revised"] = True


def _add_zones(flags: Any, names: tuple[str, ...], dicts: list[dict[str, Any]]) -> None:
    """Each estimate's `zones`, and its events: first the zones that it left, then those that it entered."""
    for item in dicts:
        item["zones"] = []
    entered = []
    for k, z in zip(*(each.tolist() for each in flags.nonzero()), strict=True):
        flag = flags.item(k, z)
        if flag & records.INSIDE:
            dicts[k]["zones"].append(names[z])
        if flag == records.CROSSED:
            dicts[k].setdefault("events", []).append({"type": "left", "zone": names[z]})
        elif flag & records.CROSSED:
            entered.append((k, names[z]))
    for k, name in entered:
        dicts[k].setdefault("events", []).append({"type": "entered", "zone": name})
