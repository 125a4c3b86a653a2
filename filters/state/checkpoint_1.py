"""The document of a snapshot in format 1, rewritten as that of format 2."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np

from navfilter.filters.runtime.plan import Plan
from navfilter.filters.smoothing.trace import trace_fields
from navfilter.filters.tracking import phases

_SIGHTED = 2  # the last of the numbers of the kinds that were observed to a beacon


def migrated(plan: Plan, document: dict[str, Any]) -> dict[str, Any]:
    """The document, with its arrays already in their places."""
    new = {"seq": document["seq"], "fold": _fold(plan, *document["fold"])}
    for before, epochs in document["stretches"]:
        new["late"] = {"before": _fold(plan, *before), "epochs": _epochs(plan, epochs)}
    return new


def _epochs(plan: Plan, old: dict[str, Any]) -> dict[str, Any]:
    new = {
        name: old[name]
        for name in ("t", "seq", "bounds", "ids", "index", "value", "sigma", "at", "design", "band")
    }
    for key, name in (("u", "u"), ("F", "step_F"), ("Q", "step_G")):
        if old[name] is not None:
            numbers, first = old[name].reshape(len(old["t"]), -1), plan.layout.inputs[key].first
            inputs = new.setdefault("inputs", np.full((len(numbers), plan.layout.width), np.nan))
            inputs[:, first : first + numbers.shape[1]] = numbers
    return new


def _phase(head: Any) -> int:
    seeking, running, _ = (head["phase"] == number for number in range(3))
    if running:
        return phases.LOCKED_OUT if head["lost"] else phases.CHALLENGED if head["due"] else phases.RUNNING
    return phases.SEEKING if seeking else phases.ADRIFT if head["due"] else phases.ASTRAY


def _memory(plan: Plan, old: dict[str, Any]) -> dict[str, Any]:
    head = {name: old["head"][name] for name in old["head"].dtype.names}
    head |= {"lost": head["lost_epochs"], "window": head["trouble"], "phase": [_phase(old["head"][0])]}
    head["mapped"] = [old["origin"] is not None]
    fields = dict.fromkeys(("head", "now", "odometer", "hearing", "standing"), head)
    fields |= {name: old[name] for name in ("x", "S", "s", "origin") if old[name] is not None}
    tally = {name: old["tally"][name] for name in old["tally"].dtype.names}
    return {
        "fields": fields,
        "tally": {**tally, "samples": old["samples"], "sighted": tally["kind"] <= _SIGHTED},
        "ids": list(old["slots"]),
        "window": old["window"] and _epochs(plan, old["window"]),
    }


def _fold(plan: Plan, memories: list[dict[str, Any]], tail: list[dict[str, Any]] | None) -> dict[str, Any]:
    new: dict[str, Any] = {"memories": [_memory(plan, each) for each in memories]}
    if tail:
        epochs, out = _epochs(plan, tail[0]), tail[1]
        new["memories"][0]["fields"]["trace"] = _ring(plan, epochs, out)
        names, bounds = [out["_ids"][i] for i in out["_index"]], out["_bounds"]
        new["tail"] = {
            "ids": [names[a:b] for a, b in pairwise(bounds)],
            **{name: out[f"_{name}"] for name in ("results", "gains")},
            "outcome": out["_outcomes"],
            "correction": out["correction"],
        }
    return new


def _ring(plan: Plan, epochs: dict[str, Any], out: dict[str, Any]) -> dict[str, Any]:
    ring = {
        name: np.zeros(shape, dtype)
        for name, dtype, shape in trace_fields(plan.model.lag + 1, plan.n, plan.layout.width)
    }
    count = ring["written"]["epochs"] = len(out["t"])
    entries = {"t": out["t"], "seq": out["seq"], "count": np.diff(out["_bounds"])}
    for name, column in (
        entries | {name: out["_outcomes"][name] for name in ("status", "marks", "back")}
    ).items():
        ring["entries"][name][:count] = column
    columns = {"x": out["state"], "change": out["correction"], "S": out["_trace"][0], "s": out["_trace"][1]}
    columns |= {
        "variances": np.diagonal(out["covariance"], axis1=1, axis2=2),
        "inputs": epochs.get("inputs", np.nan),
    }
    for name, column in columns.items():
        ring[name][:count] = column
    return ring
