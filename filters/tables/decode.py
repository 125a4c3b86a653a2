"""Epochs in their JSON form, validated and turned into columns. Each kind decodes its own key."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import numpy as np

from navfilter.filters import frames, matrices
from navfilter.filters.errors import FilterError, choices, quote
from navfilter.filters.limits import MAX_OBSERVATIONS
from navfilter.filters.matrices import Array
from navfilter.filters.model import Model
from navfilter.filters.model.layout import BY_KEY, INPUTS
from navfilter.filters.sensors.collector import Collector, check_count
from navfilter.filters.tables.columns import PER_OBSERVATION, Columns

C = TypeVar("C", bound=Columns)

KEYS = ("t", "seq", *BY_KEY, *INPUTS)
MAX_SEQ = 2**53
_PLAIN = (float, int)


def decode(model: Model, epochs: Iterable[Mapping[str, Any]]) -> Decoder:
    """Check a list of epochs. A refusal has the index of the one at fault."""
    if type(epochs) is not tuple and (
        isinstance(epochs, Mapping | str | bytes) or not isinstance(epochs, Iterable)
    ):
        raise FilterError("bad_epoch", f"expected a list of epochs, got {quote(epochs)}")
    decoder = Decoder(model)
    try:
        for epoch in epochs:
            decoder.take(epoch)
    except FilterError as error:
        raise FilterError(error.code, error.message, error.path, len(decoder.t)) from None
    return decoder


class Decoder(Collector):
    """The columns of some epochs, as lists."""

    __slots__ = ("bounds", "model", "seq", "t")

    def __init__(self, model: Model) -> None:
        layout = model._layout
        Collector.__init__(self, layout.context, layout.source, layout.plain)
        self.model = model
        self.t: list[float] = []
        self.seq: list[int] = []
        self.bounds = [0]

    def __len__(self) -> int:
        return len(self.t)

    def take(self, epoch: Any) -> None:
        """Check one epoch, and add it."""
        if type(epoch) is not dict and not isinstance(epoch, Mapping):
            raise FilterError(
                "bad_epoch", f"an epoch is an object with `t` and observations; got {quote(epoch)}"
            )
        for key, item in epoch.items():
            if kind := BY_KEY.get(key):
                if item is not None:
                    kind.decode(self, item)
            elif key in INPUTS:
                if item is not None:
                    self._input(key, item)
            elif key != "t" and key != "seq":
                raise FilterError(
                    "unknown_key", f"unknown key {quote(key)}; {choices(key, KEYS)}", str(key)[:60]
                )
        t, seq = epoch.get("t"), epoch.get("seq")
        if t is None:
            raise FilterError("bad_epoch", "an epoch needs `t`: seconds, or ISO 8601 text", "t")
        if seq is not None and not ((type(seq) is int or isinstance(seq, np.integer)) and 0 < seq <= MAX_SEQ):
            raise FilterError("bad_value", f"seq is a whole number from 1 to 2^53, got {quote(seq)}", "seq")
        if len(self.value) - self.bounds[-1] > MAX_OBSERVATIONS:
            check_count(len(self.value) - self.bounds[-1])
        self.t.append(t if type(t) in _PLAIN and abs(t) <= matrices.LATEST else matrices.seconds(t))
        self.seq.append(int(seq or 0))
        self.bounds.append(len(self.value))

    def _input(self, key: str, item: Any) -> None:
        each, first = self.model._layout.input(key)
        numbers = each.decode(self.context, item)
        self.sparse.setdefault("inputs", {}).setdefault(len(self.t), []).append((first, numbers))

    def optional(self) -> dict[str, Array]:
        """The optional columns that any epoch has a value in."""
        count, columns, sparse = len(self.value), {}, dict(self.sparse)
        if beacons := sparse.pop("beacon", None):
            placed = self.context.frame.place(frames.padded(list(beacons.values())))
            sparse["at"] = {**sparse.get("at", {}), **dict(zip(beacons, placed, strict=True))}
        if bands := sparse.pop("band", None):
            columns["band"] = np.zeros((count, max(map(len, bands.values()))))
            for j, band in bands.items():
                columns["band"][j, : len(band)] = band
        if inputs := sparse.pop("inputs", None):
            parts = [(k, first, numbers) for k, given in inputs.items() for first, numbers in given]
            columns["inputs"] = np.full(
                (len(self.t), max(first + len(numbers) for _, first, numbers in parts)), np.nan
            )
            for k, first, numbers in parts:
                columns["inputs"][k, first : first + len(numbers)] = numbers
        for name, rows in sparse.items():
            items = np.array(list(rows.values()))
            columns[name] = np.full((count, *items.shape[1:]), PER_OBSERVATION[name])
            columns[name][list(rows)] = items
        return columns

    def finish(self, made: type[C]) -> C:
        """The lists as arrays."""
        return made(
            self.model,
            np.array(self.t, float),
            np.array(self.seq, np.int64),
            np.array(self.bounds, np.int64),
            tuple(self.places),
            np.array(self.index, np.int64),
            np.array(self.value, float),
            **self.optional(),
        )
