"""Estimates in their JSON form."""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Callable, Collection
from typing import Any

from navfilter.filters import records
from navfilter.filters.errors import FilterError, choices, quote
from navfilter.filters.model import Model
from navfilter.filters.records import INACCURATE, INCONSISTENT, REVISED, STARTING, UNDETERMINED
from navfilter.filters.tables.results import FIELDS, EstimateColumns, navigation_columns

LOST_ACCURACY = {
    "type": "lost_accuracy",
    "message": "rounding has cost this form most digits of the covariance; a factored form such as ud keeps them",
}
_ALL = frozenset(FIELDS)
_ALWAYS = frozenset(("type", "seq", "t", "status"))
_COMPARED = frozenset(("state", "covariance", "gain", "events"))
_LAGGED = frozenset(("state", "covariance", "navigation"))
_UNWANTED = itertools.repeat(None)


def encode(estimates: EstimateColumns, fields: Collection[str] | None) -> list[dict[str, Any]]:
    """This is most of what a streamed epoch costs, hence one loop, and columns converted whole."""
    wanted = _ALL
    if fields is not None:
        wanted = _ALWAYS.union(fields)
        for name in wanted - _ALL:
            raise FilterError(
                "unknown_key", f"unknown field {quote(name)}; {choices(name, FIELDS)}", "fields"
            )
    gains = estimates._gains.T.tolist() if "gain" in wanted else []
    observations = _observations(estimates) if "observations" in wanted else []
    navigation = _navigation(estimates._model) if "navigation" in wanted else None
    dicts, start, statuses = [], 0, records.STATUSES
    for seq, t, (nis, _, dof, status, marks, _back), stop, state, covariance, correction, row in zip(
        estimates.seq.tolist(),
        estimates.t.tolist(),
        estimates._outcomes.tolist(),
        estimates._bounds.tolist()[1:],
        estimates.state.tolist() if "state" in wanted else _UNWANTED,
        estimates.covariance.tolist() if "covariance" in wanted else _UNWANTED,
        estimates.correction.tolist() if "correction" in wanted else _UNWANTED,
        estimates._navigation.tolist() if navigation else _UNWANTED,
        strict=False,
    ):
        item = {
            "type": "estimate",
            "seq": seq,
            "t": t,
            "status": statuses[status],
            "state": state,
            "covariance": covariance,
            "gain": [column[start:stop] for column in gains],
            "correction": correction,
            "nis": nis if 0.0 * nis == 0.0 else None,
            "dof": dof,
            "overall_test": "failed" if marks & INCONSISTENT else "passed" if dof else None,
            "observations": observations[start:stop],
        }
        if navigation and row is not None:
            item["navigation"] = navigation(row if 0.0 * sum(row) == 0.0 else _defined(row))
        if marks or status == STARTING:
            _annotate(item, marks)
        dicts.append(item)
        start = stop
    if estimates._zones is not None:
        _add_zones(estimates._zones, tuple(estimates._model.zones), dicts)
    if estimates._events or estimates.compare or estimates.lagged is not None:
        _add_occasional(estimates, dicts, wanted)
    return dicts if wanted is _ALL else [trimmed(item, wanted) for item in dicts]


def trimmed(estimate: dict[str, Any], fields: Collection[str] | None) -> dict[str, Any]:
    """Only these fields, and those that every estimate has."""
    if fields is None:
        return estimate
    return {key: value for key, value in estimate.items() if key in _ALWAYS or key in fields}


def _defined(value: Any) -> Any:
    """Nested lists with None for each number that is not finite."""
    if isinstance(value, list):
        return [_defined(item) for item in value]
    return None if isinstance(value, float) and 0.0 * value != 0.0 else value


def _annotate(item: dict[str, Any], marks: int) -> None:
    starting = item["status"] == "starting"
    if starting or marks & UNDETERMINED:
        for key in ("state", "covariance", "gain", "correction"):
            item[key] = None if starting else _defined(item[key])
    if starting and "navigation" in item:
        item["navigation"] = None
    if marks & INACCURATE:
        item["events"] = [dict(LOST_ACCURACY)]
    if marks & REVISED:
        item["revised"] = True


def _observations(estimates: EstimateColumns) -> list[dict[str, Any]]:
    ids, verdicts, entries = estimates._ids, records.VERDICTS, []
    for i, (innovation, sigma, residual, w, mdb, _, status, reason) in zip(
        estimates._index.tolist(), estimates._results.tolist(), strict=True
    ):
        entry = {
            "id": ids[i],
            "status": verdicts[status],
            "innovation": innovation,
            "sigma": sigma,
            "residual": residual,
            "w": w,
            "mdb": mdb,
        }
        if 0.0 * (innovation + sigma + residual + w + mdb) != 0.0:
            entry = {key: _defined(value) for key, value in entry.items()}
            if reason:
                entry["reason"] = records.REASONS[reason]
        entries.append(entry)
    return entries


def _navigation(model: Model) -> Callable[[list[Any]], dict[str, Any]] | None:
    return _navigation_for(model._order, model.axes, model.frame != "local")


@functools.cache
def _navigation_for(order: int, axes: int, earth: bool) -> Callable[[list[Any]], dict[str, Any]] | None:
    """What turns a row of navigation into its JSON form, or None if nothing applies."""
    columns = navigation_columns(order, axes, earth)
    plain = [(name, i) for i, name in columns if not name.startswith("ellipse")]

    def convert(row: list[Any]) -> dict[str, Any]:
        navigation = {name: row[i] for name, i in plain}
        if axes > 1:
            navigation["ellipse"] = {"a": row[3], "b": row[4], "bearing": row[5]}
        return navigation

    return convert if columns else None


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


def _add_occasional(estimates: EstimateColumns, dicts: list[dict[str, Any]], wanted: frozenset[str]) -> None:
    """The keys that are present only when they apply."""
    for k, events in estimates._events.items():
        dicts[k]["events"] = [*copy.deepcopy(events), *dicts[k].get("events", ())]
    if estimates.lagged is not None and "lagged" in wanted:
        for item, lagged in zip(dicts, encode(estimates.lagged, _LAGGED), strict=True):
            if lagged["seq"]:  # 0 until there are enough epochs
                del lagged["type"]
                (lagged.get("navigation") or {}).pop("distance_run", None)
                item["lagged"] = lagged
    if "compare" in wanted:
        for name, other in estimates.compare.items():
            for item, compared in zip(dicts, encode(other, _COMPARED), strict=True):
                item.setdefault("compare", {})[name] = {
                    key: compared[key] for key in compared if key in _COMPARED
                }
