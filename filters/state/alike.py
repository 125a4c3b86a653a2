"""Decoding a list of numbered epochs, in a third of the time if all are plain and have the layout of the first."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from navfilter.filters.model import Model
from navfilter.filters.runtime.plan import plan_of
from navfilter.filters.tables import plain
from navfilter.filters.tables.epochs import Epochs


def decode_numbered(model: Model, epochs: Sequence[Any]) -> Epochs:
    """The same as `Epochs.from_dicts`, for one epoch or more."""
    if (layout := plan_of(model).layout_of(plain.outline_of(epochs[0]))) is None:
        return Epochs.from_dicts(model, epochs)
    count, width = len(epochs), len(layout.ids)
    numbers, rows = np.zeros(2 + width), bytearray()
    row = plain.Row(t=numbers[:1], seq=numbers[1:2].view(np.int64), value=numbers[2:])
    read, written = plain.read.entry().short, numbers.data
    for epoch in epochs:
        if not read(layout, epoch, -1, row):  # after -1, an epoch with no seq does not fit
            return Epochs.from_dicts(model, epochs)
        rows += written
    table = np.frombuffer(rows).reshape(count, -1)
    t, seq, value = table[:, 0].copy(), table.view(np.int64)[:, 1].copy(), table[:, 2:].flatten()
    index = np.arange(width)[None].repeat(count, 0).ravel()
    return Epochs(model, t, seq, np.arange(count + 1) * width, layout.ids, index, value)
