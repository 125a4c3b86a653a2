"""Columns as an Arrow IPC stream."""

from __future__ import annotations

import functools
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from navfilter.app.arrow.flatbuffers import BATCH, CONTINUATION, SCHEMA, Fields, Pairs, Type, build

END = CONTINUATION + bytes(4)

Part: TypeAlias = bytes | memoryview

_VERSION = 4  # of the metadata: V5
_DETAILS: dict[Type, Fields] = {Type.INT: {0: 64, 1: 1}, Type.FLOAT: {0: 2}}  # 64 bits, signed; double


class Data(NamedTuple):
    """A column of a record batch. A list or text has `sizes`, or one for all, and its items end to end in `values`."""

    values: NDArray[Any] | bytes
    sizes: NDArray[Any] | int | None = None
    valid: NDArray[np.bool_] | None = None


def data_of(kind: Type, items: Sequence[Any]) -> Data:
    """From Python values, of which None is null. A list may be a matrix, which is written row by row."""
    valid = np.array([item is not None for item in items], bool)
    if kind == Type.TEXT:
        texts = [(item or "").encode() for item in items]
        return Data(b"".join(texts), np.array(list(map(len, texts))), valid)
    if kind == Type.LIST:
        lists = [
            [x for row in item for x in row] if item and type(item[0]) is list else item or []
            for item in items
        ]
        return Data(
            np.array([x for each in lists for x in each], float), np.array(list(map(len, lists))), valid
        )
    dtype = {Type.INT: np.int64, Type.FLOAT: float, Type.BOOL: bool}[kind]
    return Data(np.array([0 if item is None else item for item in items], dtype), None, valid)


@functools.lru_cache(maxsize=64)
def schema(columns: tuple[tuple[str, Type], ...]) -> bytes:
    """The message that opens a stream of columns with these names and types. A list holds doubles."""
    return _message(SCHEMA, {1: [_field(*column) for column in columns]}, 0)


def batch(rows: int, columns: Sequence[Data]) -> list[Part]:
    """The message for some rows of each column, in parts that share the columns' memory."""
    nodes: list[tuple[int, int]] = []
    buffers: list[Any] = []
    for values, sizes, valid in columns:
        nulls = 0 if valid is None else rows - int(np.count_nonzero(valid))
        nodes.append((rows, nulls))
        buffers.append(np.packbits(valid, bitorder="little") if valid is not None and nulls else b"")
        if isinstance(sizes, int):
            buffers.append(np.arange(0, (rows + 1) * sizes, sizes, dtype="<i4"))
        elif sizes is not None:
            buffers.append(np.concatenate([[0], np.cumsum(sizes)]).astype("<i4"))
        if isinstance(values, np.ndarray):
            if sizes is not None:
                nodes.append((values.size, 0))
                buffers.append(b"")
            values = np.packbits(values, bitorder="little") if values.dtype == bool else values.ravel()
        buffers.append(values)
    places, body, size = [], list[Part](), 0
    for view in [memoryview(buffer) for buffer in buffers]:
        places.append((size, length := view.nbytes))
        if length:
            body.append(view.cast("B"))
        if padding := -length % 8:
            body.append(bytes(padding))
        size += length + padding
    return [_batch_message(rows, tuple(nodes), tuple(places), size), *body]


@functools.lru_cache(maxsize=64)
def _batch_message(
    rows: int, nodes: Sequence[tuple[int, int]], places: Sequence[tuple[int, int]], size: int
) -> bytes:
    return _message(BATCH, {0: rows, 1: Pairs(nodes), 2: Pairs(places)}, size)


def _field(name: str, kind: Type) -> Fields:
    children = [_field("item", Type.FLOAT)] if kind == Type.LIST else []
    return {0: name, 1: 1, 2: kind, 3: _DETAILS.get(kind, {}), 5: children}


def _message(kind: int, header: Fields, body_size: int) -> bytes:
    metadata = build({0: _VERSION, 1: kind, 2: header, 3: body_size})
    return CONTINUATION + struct.pack("<i", len(metadata)) + metadata
