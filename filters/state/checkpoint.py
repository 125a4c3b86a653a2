"""A track as bytes.

Format 1: the magic `NAVF`, then the version, the CRC-32 of all that follows and the length of a JSON
document, as little-endian 32-bit words; then the document; then the bytes of its arrays, in order. The
document names every array's fields, so a later release can fill in fields that it adds.
"""

from __future__ import annotations

import dataclasses
import json
import struct
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from navfilter.filters.errors import FilterError
from navfilter.filters.inputs.epochs import Epochs
from navfilter.filters.kernels import records
from navfilter.filters.model import Model
from navfilter.filters.outputs.estimates import Estimates
from navfilter.filters.state.fold import Fold
from navfilter.filters.state.history import History, Stretch
from navfilter.filters.state.memory import Memory
from navfilter.filters.state.plan import Plan

VERSION = 1
_HEADER = struct.Struct("<4sIII")
_RECORDS = {
    "head": records.HEAD,
    "tally": records.TALLY,
    "_outcomes": records.OUTCOME,
    "_results": records.RESULT,
}
_SHARED = ("plan", "model", "_model", "last_slots")  # given or worked out again when a checkpoint is opened


def pack(model: Model, seq: int, history: History) -> bytes:
    arrays: list[bytes] = []

    def plain(item: Any) -> Any:
        if isinstance(item, np.ndarray):
            arrays.append(item.tobytes())
            return {"$": "array", "shape": item.shape, "dtype": _describe(item.dtype)}
        if dataclasses.is_dataclass(item):
            fields = {
                f.name: plain(getattr(item, f.name))
                for f in dataclasses.fields(item)
                if f.name not in _SHARED
            }
            return {"$": type(item).__name__, **fields}
        return [plain(part) for part in item] if isinstance(item, tuple) else item

    # The later stretches' folds are left out: a rewind then begins from the first.
    past = history.stretches and (
        (history.stretches[0].before, Epochs.concat([s.epochs for s in history.stretches])),
    )
    document = {"model": model.to_dict(), "seq": seq, "fold": plain(history.fold), "stretches": plain(past)}
    text = json.dumps(document, separators=(",", ":")).encode()
    body = b"".join([text, *arrays])
    return _HEADER.pack(b"NAVF", VERSION, zlib.crc32(body), len(text)) + body


def unpack(plan: Plan, blob: bytes) -> tuple[int, History]:
    magic, version, checksum, length = _HEADER.unpack_from(blob.ljust(_HEADER.size))
    body = bytes(blob[_HEADER.size :])
    if magic == b"NAVF" and version > VERSION:
        message = (
            f"the checkpoint has format {version}, and this release reads up to {VERSION}: upgrade navfilter"
        )
        raise FilterError("bad_checkpoint", message)
    if magic != b"NAVF" or zlib.crc32(body) != checksum or not 0 < length <= len(body) or not version:
        raise FilterError("bad_checkpoint", "the checkpoint is damaged: its checksum does not match")
    try:
        document = json.loads(body[:length])
    except ValueError:
        raise FilterError("bad_checkpoint", "the checkpoint is damaged: its length does not match") from None
    if document["model"] != plan.model.to_dict() and Model.parse(document["model"]) != plan.model:
        raise FilterError("bad_checkpoint", "the checkpoint belongs to another model")
    position = length

    def build(item: Any, name: str = "") -> Any:
        nonlocal position
        if isinstance(item, list):
            return tuple(build(part) for part in item)
        if not isinstance(item, dict) or name == "slots" or "$" not in item:
            return item
        if item["$"] == "array":
            dtype = np.dtype(item["dtype"])
            array = np.frombuffer(body, dtype, int(np.prod(item["shape"])), position).reshape(item["shape"])
            position += array.nbytes
            return (
                _current(array, _RECORDS[name]) if name in _RECORDS else array.astype(dtype.newbyteorder("="))
            )
        fields = {key: build(value, key) for key, value in item.items() if key != "$"}
        if item["$"] == "Memory":
            return Memory(plan, **fields)
        return Epochs(plan.model, **fields) if item["$"] == "Epochs" else Estimates(plan.model, **fields)

    fold = Fold(*build(document["fold"]))
    stretches = tuple(Stretch(Fold(*before), epochs) for before, epochs in build(document["stretches"]))
    return document["seq"], History(fold, stretches)


def _describe(dtype: np.dtype[Any]) -> Any:
    if not dtype.fields:
        return dtype.str
    formats, offsets = zip(*((field[0].str, field[1]) for field in dtype.fields.values()), strict=True)
    return {"names": dtype.names, "formats": formats, "offsets": offsets, "itemsize": dtype.itemsize}


def _current(stored: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
    rows = np.zeros(len(stored), dtype)
    for name in set(stored.dtype.names or ()) & set(dtype.names or ()):
        rows[name] = stored[name]
    return rows
