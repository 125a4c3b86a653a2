"""The dictionaries of estimates, built in compiled code. `encode.py` adds the keys that only some have."""

from __future__ import annotations

import math

from navfilter.filters.native import Cube, Indices, IntVar, Matrix, Struct, Vector, inline, kernel, routine
from navfilter.filters.native.objects import (
    Object,
    hold,
    item_at,
    item_of,
    new_dict,
    new_float,
    new_int,
    new_list,
    place,
    put,
    share,
)
from navfilter.filters.records import INCONSISTENT, STARTING, USED, Outcomes, Result, Results


class Group(Struct):
    """A dictionary of numbers: its keys, and the column that each is taken from."""

    blank: Object
    keys: Object
    columns: Indices


class Keys(Struct):
    """The words of an estimate. A blank is a dictionary with its keys in order, and their usual values or None."""

    blank: Object
    blank_observation: Object
    navigation_group: Group
    ellipse_group: Group

    # Each holds its own name, or None if that key is not wanted.
    seq: Object
    t: Object
    status: Object
    state: Object
    covariance: Object
    gain: Object
    correction: Object
    nis: Object
    dof: Object
    overall_test: Object
    observations: Object
    navigation: Object
    ellipse: Object
    id: Object
    reason: Object

    # Tuples of words: the keys of an observation's tests, and the values that codes stand for.
    tests: Object
    statuses: Object
    verdicts: Object
    reasons: Object
    results: Object  # of the overall test: passed, failed


class Table(Struct):
    """The columns of some estimates: see `results.py`."""

    keys: Keys
    seq: Indices
    t: Vector
    outcomes: Outcomes
    state: Matrix
    covariance: Cube
    correction: Matrix
    navigation: Matrix
    bounds: Indices
    index: Indices
    results: Results
    gains: Matrix
    marked: IntVar  # returned: how many are starting, or have a mark


@kernel
def _put_number(mapping: Object, key: Object, value: float) -> None:
    """One that is not finite stays None."""
    if math.isfinite(value):
        put(mapping, key, new_float(value))


@kernel
def _numbers(values: Vector) -> Object:
    items = new_list(len(values))
    for i in range(len(values)):
        place(items, i, new_float(values[i]))
    return items


@inline
def _covariance(P: Matrix) -> Object:
    """Its rows. The two halves share their numbers."""
    rows = new_list(len(P))
    for i in range(len(P)):
        row = new_list(len(P))
        for j in range(len(P)):
            twin = j < i and P[i, j] == P[j, i] != 0.0
            place(row, j, hold(item_at(item_at(rows, j), i)) if twin else new_float(P[i, j]))
        place(rows, i, row)
    return rows


@inline
def _gain(gains: Matrix, first: int, count: int, n: int) -> Object:
    rows = new_list(n)
    for i in range(n):
        row = new_list(count)
        for j in range(count):
            place(row, j, new_float(gains[first + j, i]))
        place(rows, i, row)
    return rows


@inline
def _observation(keys: Keys, id: Object, result: Result) -> Object:
    entry = new_dict(keys.blank_observation)
    share(entry, keys.id, id)
    if result.status != USED:
        share(entry, keys.status, item_of(keys.verdicts, result.status))
    tests = (result.innovation, result.sigma, result.residual, result.w, result.mdb)
    for i in range(5):
        _put_number(entry, item_of(keys.tests, i), tests[i])
    if result.reason:
        share(entry, keys.reason, item_of(keys.reasons, result.reason))
    return entry


@kernel
def _group(group: Group, row: Vector) -> Object:
    mapping = new_dict(group.blank)
    for i in range(len(group.columns)):
        _put_number(mapping, item_of(group.keys, i), row[group.columns[i]])
    return mapping


@routine
def build(table: Table, ids: Object) -> Object:
    """A list with a dictionary for each estimate. `ids` is the tuple that `index` refers to."""
    keys, dicts = table.keys, new_list(len(table.t))
    table.marked = 0
    for k in range(len(table.t)):
        item, outcome, first = new_dict(keys.blank), table.outcomes[k], table.bounds[k]
        count = table.bounds[k + 1] - first
        table.marked += outcome.marks != 0 or outcome.status == STARTING
        if keys.seq:
            put(item, keys.seq, new_int(table.seq[k]))
            put(item, keys.t, new_float(table.t[k]))
            share(item, keys.status, item_of(keys.statuses, outcome.status))
        if keys.state:
            put(item, keys.state, _numbers(table.state[k]))
        if keys.covariance:
            put(item, keys.covariance, _covariance(table.covariance[k]))
        if keys.gain:
            put(item, keys.gain, _gain(table.gains, first, count, len(table.state[k])))
        if keys.correction:
            put(item, keys.correction, _numbers(table.correction[k]))
        if keys.nis:
            _put_number(item, keys.nis, outcome.nis)
        if keys.dof:
            put(item, keys.dof, new_int(outcome.dof))
        failed = outcome.marks & INCONSISTENT != 0
        if keys.overall_test and (failed or outcome.dof > 0):
            share(item, keys.overall_test, item_of(keys.results, int(failed)))
        if keys.observations:
            entries = new_list(count)
            for j in range(first, first + count):
                place(entries, j - first, _observation(keys, item_of(ids, table.index[j]), table.results[j]))
            put(item, keys.observations, entries)
        if keys.navigation:
            navigation = _group(keys.navigation_group, table.navigation[k])
            if keys.ellipse:
                put(navigation, keys.ellipse, _group(keys.ellipse_group, table.navigation[k]))
            put(item, keys.navigation, navigation)
        place(dicts, k, item)
    return dicts
