"""Epochs that are only plain numbers, in a layout that the decoder has accepted before.

Most epochs of a live track are. Their ids are then looked up, which takes a third of the time of decoding them.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from navfilter.filters.errors import FilterError
from navfilter.filters.limits import MAX_OBSERVATIONS
from navfilter.filters.matrices import LATEST
from navfilter.filters.model import Model
from navfilter.filters.model.layout import BY_KEY
from navfilter.filters.tables.decode import MAX_SEQ, Decoder

Plain = tuple[float, int, tuple[str, ...], tuple[float, ...]]  # t, seq or 0, ids and values

_NUMBERS = frozenset((float, int, np.float64))


class PlainReader:
    """Reads the plain epochs of one model. It refuses nothing: any other epoch is left to the decoder."""

    def __init__(self, model: Model) -> None:
        self._known = functools.lru_cache(maxsize=1024)(functools.partial(_probe, model))

    def read(self, epoch: Any) -> Plain | None:
        """What the decoder would make of this epoch, or None if it is not plain."""
        if type(epoch) is not dict:
            return None
        t, seq = None, 0
        ids: tuple[str, ...] = ()
        values: tuple[float, ...] = ()
        for key, item in epoch.items():
            if key == "t":
                t = item
                continue
            if type(item) is dict:
                if len(item) > MAX_OBSERVATIONS:
                    return None
                numbers, known = tuple(item.values()), self._known(key, dict, *item)
            elif type(item) is list:
                numbers, known = tuple(item), self._known(key, list, len(item))
            elif key != "seq":
                numbers, known = (item,), self._known(key, float)
            elif type(seq := item) is int and 0 < seq <= MAX_SEQ:
                continue
            else:
                return None
            if known is None:
                return None
            more, largest = known
            for number in numbers:
                if type(number) not in _NUMBERS or not -largest <= number <= largest:
                    return None
            ids, values = ids + more, values + numbers
        if t is None or type(t) not in _NUMBERS or not -LATEST <= t <= LATEST or len(ids) > MAX_OBSERVATIONS:
            return None
        return t, seq, ids, values


def _probe(model: Model, key: Any, container: type, *names: Any) -> tuple[tuple[str, ...], float] | None:
    """The ids of such an item and the limit of its numbers, if the decoder takes those as they are."""
    count = len(names) if container is dict else names[0] if container is list else 1
    if key not in BY_KEY or count > MAX_OBSERVATIONS:
        return None
    numbers, decoder = [1 / (3 + i) for i in range(count)], Decoder(model)
    item = dict(zip(names, numbers, strict=True)) if container is dict else numbers
    try:
        BY_KEY[key].decode(decoder, numbers[0] if container is float else item)
    except FilterError:
        return None
    if decoder.sparse or decoder.value != numbers or len(decoder.places) != count:
        return None
    return tuple(decoder.places), min((decoder.source(id).largest for id in decoder.places), default=math.inf)


def decoder_of(model: Model, plain: Plain) -> Decoder:
    """A plain epoch, as if it had been decoded."""
    decoder, (t, seq, ids, values) = Decoder(model), plain
    places = range(len(ids))
    decoder.t, decoder.seq, decoder.bounds = [t], [seq], [0, len(ids)]
    decoder.places, decoder.index, decoder.value = dict(zip(ids, places, strict=True)), [*places], [*values]
    return decoder
