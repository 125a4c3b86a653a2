"""A track as bytes.

Format 2: the magic `NAVF`, then four little-endian 32-bit words: the format, the CRC-32 of all after the third
word, the length of a JSON document, and the estimator's revision. Then the document, and the bytes of its arrays
in order. The document names every array's fields, so a later release can fill in fields that it adds.

Format 1 has no revision, and another document: see `checkpoint_1.py`.
"""

from __future__ import annotations

import dataclasses
import functools
import json
import math
import struct
import zlib
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from navfilter.filters import records
from navfilter.filters.errors import FilterError
from navfilter.filters.model import Model
from navfilter.filters.revision import REVISION
from navfilter.filters.runtime.memory import Past, joined
from navfilter.filters.runtime.plan import Plan
from navfilter.filters.state import checkpoint_1, rebuild
from navfilter.filters.state.fold import Fold
from navfilter.filters.state.history import History, Stretch

VERSION = 2
_HEADER = struct.Struct("<4sIII")
_WORD = struct.Struct("<I")


def pack(model: Model, seq: int, history: History) -> bytes:
    """The snapshot of a track whose last epoch had this `seq`."""
    writer, stretches = _Writer(), history.stretches
    document = {"model": model.to_dict(), "seq": seq, "fold": writer.fold(history.fold)}
    if stretches:  # the later stretches' folds are left out: a rewind then begins from the first
        past = tuple(part for stretch in stretches for part in stretch.epochs)
        document["late"] = {"before": writer.fold(stretches[0].before), "epochs": writer.epochs(past)}
    text = orjson.dumps(document)
    body = b"".join([_WORD.pack(REVISION), text, *writer.arrays])
    return _HEADER.pack(b"NAVF", VERSION, zlib.crc32(body), len(text)) + body


class _Writer:
    def __init__(self) -> None:
        self.arrays: list[bytes] = []

    def array(self, array: Any) -> dict[str, Any]:
        self.arrays.append(array.tobytes())
        return {"$": "array", "shape": array.shape, "dtype": _describe(array.dtype)}

    def epochs(self, past: Past, last: int = 0) -> dict[str, Any]:
        epochs = joined(past)[-last:]
        columns = {field.name: getattr(epochs, field.name) for field in dataclasses.fields(epochs)}
        return {name: self.array(each) for name, each in columns.items() if isinstance(each, np.ndarray)} | {
            "ids": epochs.ids
        }

    def fold(self, fold: Fold) -> dict[str, Any]:
        memories = [
            {
                "fields": self.array(memory.fields),
                "tally": self.array(memory.tally),
                "ids": memory.ids.names,
                "window": self.epochs(memory.window, int(memory.fields["now"]["window"][0]))
                if memory.window
                else None,
            }
            for memory in fold.memories
        ]
        if not fold.tail:
            return {"memories": memories}
        kinds: dict[str, Any] = {
            "outcome": records.OUTCOME,
            "correction": float,
            "results": records.RESULT,
            "gains": float,
        }
        tail = {
            name: self.array(np.frombuffer(b"".join(getattr(each, name) for each in fold.tail), kind))
            for name, kind in kinds.items()
        }
        return {"memories": memories, "tail": {**tail, "ids": [each.ids for each in fold.tail]}}


@functools.lru_cache(maxsize=256)
def _describe(dtype: np.dtype[Any]) -> Any:
    """numpy's name of a type or, for a record, each field's name, type and any shape. Records have no padding."""
    if not dtype.names:
        return dtype.str
    parts = [(name, dtype[name]) for name in dtype.names]
    return [[name, _describe(part.base), *([part.shape] if part.shape else [])] for name, part in parts]


def _dtype(description: Any) -> Any:
    if not isinstance(description, list):
        return np.dtype(description)
    return np.dtype([(name, _dtype(kind), *map(tuple, shape)) for name, kind, *shape in description])


def unpack(plan: Plan, blob: bytes) -> tuple[int, History]:
    """The `seq` and the history in a snapshot of any format so far."""
    magic, version, checksum, length = _HEADER.unpack_from(bytes(blob[: _HEADER.size]).ljust(_HEADER.size))
    body = bytes(blob[_HEADER.size :])
    if magic == b"NAVF" and version > VERSION:
        message = (
            f"the checkpoint has format {version}, and this release reads up to {VERSION}: upgrade navfilter"
        )
        raise FilterError("bad_checkpoint", message)
    if magic != b"NAVF" or zlib.crc32(body) != checksum or not 0 < length <= len(body) or not version:
        raise FilterError("bad_checkpoint", "the checkpoint is damaged: its checksum does not match")
    start = _WORD.size if version > 1 else 0
    try:
        document = json.loads(body[start : start + length], object_hook=_Reader(body, start + length))
        if document["model"] != plan.model.to_dict() and Model.parse(document["model"]) != plan.model:
            raise FilterError("bad_checkpoint", "the checkpoint belongs to another model")
        if version == 1:
            document = checkpoint_1.migrated(plan, document)
        stretches: tuple[Stretch, ...] = ()
        if late := document.get("late"):
            epochs = rebuild.epochs(plan, late["epochs"])
            stretches = (Stretch(rebuild.fold(plan, late["before"]), (epochs,), len(epochs)),)
        return int(document["seq"]), History(rebuild.fold(plan, document["fold"]), stretches)
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError) as error:
        if isinstance(error, FilterError) and error.code == "bad_checkpoint":
            raise
        raise FilterError(
            "bad_checkpoint", "the checkpoint is damaged: its parts do not fit together"
        ) from None


class _Reader:
    """Puts each array in the place of its description, as the document is parsed."""

    def __init__(self, body: bytes, position: int) -> None:
        self._body, self._position = body, position

    def __call__(self, item: dict[str, Any]) -> dict[str, Any] | NDArray[Any]:
        if item.get("$") != "array":
            return item
        dtype = _dtype(item["dtype"])
        array = np.frombuffer(self._body, dtype, math.prod(item["shape"]), self._position).reshape(
            item["shape"]
        )
        self._position += array.nbytes
        return array
