"""The protocol's epochs, from JSON messages."""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from navfilter.app.formats import units
from navfilter.app.formats.batches import Objects
from navfilter.app.formats.header import key_of
from navfilter.app.formats.kinds import kinds_of, parse_id
from navfilter.app.formats.messages import SECONDS, Message
from navfilter.app.formats.notes import Notes
from navfilter.app.formats.options import NO_COLUMN, Options
from navfilter.app.formats.source import Source
from navfilter.app.formats.targets import target_key
from navfilter.filters.errors import FilterError, quote

if TYPE_CHECKING:
    from navfilter.filters import Epochs, Model

_TIME_KEYS = ("time", "timestamp", "ts")


class _Shape(NamedTuple):
    """What the keys of an object are for."""

    target: str | None
    time: str
    dropped: frozenset[str]
    observes: bool


class EpochDecoder:
    """Reads the protocol's epochs. Unless it is `strict`, keys that the protocol lacks are left out and named."""

    def __init__(
        self, model: Model, source: Source, notes: Notes, options: Options, strict: bool = False
    ) -> None:
        self._model, self._source, self._notes, self._options = model, source, notes, options
        self._strict = strict
        self._shape = lru_cache(maxsize=256)(self._shape_of)

    def fits(self, item: Any) -> bool:
        """Whether this is an epoch, and not a record of another shape."""
        if not isinstance(item, dict):
            return False
        shape = self._shape(tuple(item))
        keys = {key_of(key) for key in item}
        placed = not keys.isdisjoint(("lat", "latitude")) or {"x", "y"} <= keys
        nested = isinstance(item.get("position"), dict) and "x" in item["position"]
        long = not keys.isdisjoint(("beacon", "anchor", "anchor_id"))
        return not (nested or long) and (shape.observes or ("t" in item and not placed))

    def batches(self, messages: Sequence[Message]) -> Iterator[Objects]:
        """The epochs of these messages."""
        epochs, lines, times, names = [], [], [], []
        by_sender = self._options.by != NO_COLUMN
        for message in messages:
            for item in message.objects:
                try:
                    epoch, t, name = self._epoch(item, message.stamp)
                except FilterError as error:
                    raise self._source.blame(error, message.line) from None
                epochs.append(epoch)
                lines.append(message.line)
                times.append(t)
                names.append(name or (message.sender if by_sender else ""))
        if not epochs:
            return
        bare = not self._options.time_unit and not isinstance(epochs[0].get("t"), str)
        targets = np.array(names, object) if any(names) else None
        yield self._in_base_units(Objects(epochs, np.array(lines), np.array(times, float), targets, bare))

    def _epoch(self, item: Any, stamp: str | None) -> tuple[dict[str, Any], float, str]:
        if type(item) is not dict:
            self._decoded(item)  # which refuses it
        shape = self._shape(tuple(item))
        name, t = item.get(shape.target), item.get(shape.time)
        if name is not None and isinstance(name, dict | list):
            raise FilterError("bad_value", f"a target's name is text; got {quote(name)}", shape.target)
        if shape.dropped:
            item = {key: value for key, value in item.items() if key not in shape.dropped}
        if t is None and stamp:
            t = float(stamp) if re.fullmatch(SECONDS, stamp) else stamp.replace("Z+", "+").replace("Z-", "-")
        if t is not None and "t" not in item:
            item = {"t": t, **item}
        if type(t) not in (int, float) or not abs(t) < 1e20:
            absent = t in (None, "now") and not self._strict
            t = math.nan if absent else float(self._decoded({"t": t}).t[0])
        return item, t, "" if name is None else str(name)

    def _shape_of(self, keys: tuple[str, ...]) -> _Shape:
        if self._strict:
            return _Shape("target", "t", frozenset({"target"}.intersection(keys)), True)
        by = self._options.by
        target = None if by == NO_COLUMN else target_key(keys, by)
        time = "t" if "t" in keys else next((key for key in _TIME_KEYS if key in keys), "t")
        known = [key for key in keys[:100] if key != target and self._is_known(key)]
        observes = bool(set(known) - {"t", "seq"})
        absent = [kind.key for kind in kinds_of(self._model).values() if kind.key not in keys]
        # A misspelt key stays, to be refused with the right spelling.
        unused = [
            key
            for key in keys[:100]
            if key not in (*known, target, time)
            and (observes or key == "target")
            and not difflib.get_close_matches(key[:60].lower(), absent, cutoff=0.75)
        ]
        if unused:
            self._notes.remark(f"keys not used: {', '.join(map(quote, unused[:10]))}")
        return _Shape(target, time, frozenset({*unused, target or "t", time} - {"t"}), observes)

    def _decoded(self, epoch: Any) -> Epochs:
        from navfilter.filters import Epochs

        return Epochs.from_dicts(self._model, [epoch])

    def _is_known(self, key: str) -> bool:
        try:
            self._decoded({key: None, "t": 0})
        except FilterError as error:
            return error.code != "unknown_key"
        return True

    def _in_base_units(self, batch: Objects) -> Objects:
        """Apply --time-unit, --length-unit and --missing."""
        options, model = self._options, self._model
        if scale := options.time_unit and units.worth(options.time_unit, "time"):
            counted = np.array([not isinstance(epoch.get("t"), str) for epoch in batch.epochs])
            batch = batch.at_times(np.where(counted, batch.t * scale.numerator / scale.denominator, batch.t))
        if not (options.length_unit or options.codes):
            return batch
        readings, kinds = batch.readings(model), kinds_of(model)
        metre = float(units.worth(options.length_unit or "m", "length") or 1)
        lengths = [
            kind.components[0].unit == "length" and (kind.shape != "axes" or model.frame != "geodetic")
            for kind, _, _ in (parse_id(id, kinds) for id in readings.ids)
        ]
        factors = np.where(np.array(lengths, bool)[readings.index], metre, 1.0)
        if (coded := np.isin(readings.value, options.codes)).any():
            line = int(batch.lines[readings.owners[coded.argmax()]])
            self._notes.skip("value", "marked as missing", line, int(coded.sum()))
        return batch.scaled(model, np.where(coded, np.nan, factors))
