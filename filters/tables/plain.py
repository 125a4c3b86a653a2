"""Epochs that are only plain numbers, in a layout that the decoder has accepted before.

Most epochs of a live track are, and have the layout of the one before. Compiled code then reads them in a tenth
of the decoder's time. It refuses nothing: any other epoch is left to the decoder.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np

from navfilter.filters.errors import FilterError
from navfilter.filters.limits import MAX_OBSERVATIONS
from navfilter.filters.matrices import LATEST
from navfilter.filters.model import Model
from navfilter.filters.model.layout import BY_KEY
from navfilter.filters.native import Indices, Items, Struct, Vector, inline, kernel, record, routine
from navfilter.filters.native.objects import Object, is_a, is_equal, item_at, length_of, next_item, number_of
from navfilter.filters.tables.decode import MAX_SEQ, Decoder

# What a key of an epoch holds: `count` numbers, of which none is larger than `largest`.
TIME, SEQ, NUMBER, LIST, NAMED = range(5)
ENTRY = record("largest", "holds count")

_TYPES = [dict, list, float, int, np.float64]
_DICT, _LIST, _FLOAT, _INT = range(4)

# For each key of an epoch, with its item's names if that is a dictionary, its length if a list, and else None.
Outline = tuple[tuple[Any, tuple[Any, ...] | int | None], ...]


class Layout(Struct):
    """The keys of an epoch, in their order, and what each holds."""

    keys: Object
    names: Object  # for each key, a list of the names in its item
    entries: Annotated[Any, Items(ENTRY, 1)]
    ids: Object  # of the readings
    types: Object  # _TYPES


class Row(Struct):
    """The columns of a batch of one epoch."""

    t: Vector
    seq: Indices
    value: Vector


def outline_of(epoch: Any) -> Outline:
    """What an epoch's layout depends on. It is empty for one that is surely not plain."""
    if type(epoch) is not dict or len(epoch) > len(BY_KEY) + 2:
        return ()
    outline: list[Any] = []
    for key, item in epoch.items():
        if type(item) is dict and len(item) <= MAX_OBSERVATIONS:
            outline.append((key, tuple(item)))
        else:
            outline.append((key, len(item) if type(item) is list else None))
    return tuple(outline)


def layout_of(model: Model, outline: Outline) -> Layout | None:
    """The layout of such epochs, if the decoder takes their numbers as they are."""
    entries: list[tuple[float, int, int]] = []
    ids: list[str] = []
    for key, inner in outline:
        if key in ("t", "seq") and inner is None:
            entries.append((LATEST, TIME, 1) if key == "t" else (MAX_SEQ - 1, SEQ, 1))
        elif found := _probe(model, key, inner):
            holds = NUMBER if inner is None else LIST if isinstance(inner, int) else NAMED
            entries.append((found[1], holds, len(found[0])))
            ids += found[0]
        else:
            return None
    if ("t", None) not in outline or len(ids) > MAX_OBSERVATIONS:
        return None
    return Layout(
        keys=[key for key, _ in outline],
        names=[list(inner) if isinstance(inner, tuple) else [] for _, inner in outline],
        entries=np.array(entries, ENTRY),
        ids=tuple(ids),
        types=_TYPES,
    )


def _probe(model: Model, key: Any, inner: tuple[Any, ...] | int | None) -> tuple[list[str], float] | None:
    """The ids of one item and the limit of its numbers, found by decoding an item like it."""
    count = 1 if inner is None else inner if isinstance(inner, int) else len(inner)
    if key not in BY_KEY or count > MAX_OBSERVATIONS:
        return None
    numbers, decoder = [1 / (3 + i) for i in range(count)], Decoder(model)
    item = dict(zip(inner, numbers, strict=True)) if isinstance(inner, tuple) else numbers
    try:
        BY_KEY[key].decode(decoder, numbers[0] if inner is None else item)
    except FilterError:
        return None
    if decoder.sparse or decoder.value != numbers or len(decoder.places) != count:
        return None
    return list(decoder.places), min((decoder.source(id).largest for id in decoder.places), default=math.inf)


@kernel
def _number(layout: Layout, item: Object) -> float:
    """NaN for anything but a number of a plain type."""
    for i in range(_FLOAT, length_of(layout.types)):
        if is_a(item, item_at(layout.types, i)):
            return number_of(item)
    return math.nan


@inline
def _has_length(layout: Layout, item: Object, kind: int, length: int) -> bool:
    return is_a(item, item_at(layout.types, kind)) and length_of(item) == length


@routine
def read(layout: Layout, epoch: Object, last: int, row: Row) -> int:
    """Write the epoch to the row, numbered on from `last` if need be. Returns its `seq`, or 0 if it does not fit."""
    if not _has_length(layout, epoch, _DICT, len(layout.entries)):
        return 0
    seq, j, outer = last + 1, 0, 0
    for i in range(len(layout.entries)):
        entry, inner = layout.entries[i], 0
        outer, key, item = next_item(epoch, outer)
        if not is_equal(key, item_at(layout.keys, i)):
            return 0
        if entry.holds >= LIST and not _has_length(
            layout, item, _LIST if entry.holds == LIST else _DICT, entry.count
        ):
            return 0
        for c in range(entry.count):
            given = item_at(item, c) if entry.holds == LIST else item
            if entry.holds == NAMED:
                inner, name, given = next_item(item, inner)
                if not is_equal(name, item_at(item_at(layout.names, i), c)):
                    return 0
            number = _number(layout, given)
            if not abs(number) <= entry.largest:
                return 0
            if entry.holds == TIME:
                row.t[0] = number
            elif entry.holds != SEQ:
                row.value[j], j = number, j + 1
            elif number > 0.0 and is_a(item, item_at(layout.types, _INT)):
                seq = int(number)
            else:
                return 0
    row.seq[0] = seq
    return seq


def decoder_of(model: Model, t: float, seq: int, ids: Sequence[str], values: Sequence[float]) -> Decoder:
    """A plain epoch, as if it had been decoded."""
    decoder, places = Decoder(model), range(len(ids))
    decoder.t, decoder.seq, decoder.bounds = [t], [seq], [0, len(ids)]
    decoder.places, decoder.index, decoder.value = dict(zip(ids, places, strict=True)), [*places], [*values]
    return decoder
