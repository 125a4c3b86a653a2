"""An Arrow IPC stream as columns. Every offset and length in it is checked, since it comes from a client."""

from __future__ import annotations

import functools
import struct
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from navfilter.app.arrow.flatbuffers import BATCH, CONTINUATION, DICTIONARY, SCHEMA, Table, Type
from navfilter.app.settings import Settings
from navfilter.filters.errors import FilterError, quote

# Numbers are float64, with NaN for null. Text is an array of objects, with None for null.
Column: TypeAlias = NDArray[Any]

_MOST_COLUMNS = 1000
_MOST_PIECES = 20_000  # columns times record batches
_LONGEST_TEXT = 1024
_USUAL_SCHEMA = 1 << 14  # bytes
_TEXTS = (Type.TEXT, Type.LARGE_TEXT, Type.TEXT_VIEW)


class _Field(NamedTuple):
    name: str
    type: int
    dtype: str = ""  # of its numbers
    per_second: int = 1  # for a timestamp
    dictionary: tuple[int, str] | None = None  # its id, and the dtype of the indices


def read_columns(data: bytes, settings: Settings) -> dict[str, Column]:
    """The stream's columns by name, with all its record batches end to end."""
    try:
        return _read(memoryview(data), settings)
    except FilterError:
        raise
    except (struct.error, ValueError, TypeError, LookupError, OverflowError) as error:
        raise FilterError("bad_frame", f"the Arrow stream is damaged or cut short: {error}") from None


def _read(data: memoryview, settings: Settings) -> dict[str, Column]:
    fields: Sequence[_Field] = ()
    dictionaries: dict[int, Column] = {}
    batches: list[list[Column]] = []
    rows = words = 0
    for count, (kind, header, body) in enumerate(_messages(data)):
        if count * len(fields) > _MOST_PIECES:
            raise FilterError("too_large", "the Arrow stream has too many record batches; combine them")
        if (kind == SCHEMA) != (count == 0) or kind not in (SCHEMA, DICTIONARY, BATCH):
            raise ValueError("expected a schema, and then batches")
        if kind == SCHEMA:
            size = int.from_bytes(data[4:8], "little")
            fields = _usual_fields(bytes(data[8 : 8 + size])) if size < _USUAL_SCHEMA else _fields(header)
            continue
        batch = _Batch(header if kind == BATCH else _present(header.table(1)), body)
        rows, words = rows + batch.rows * (kind == BATCH), words + batch.rows * (kind == DICTIONARY)
        if max(rows, words) > settings.max_epochs:
            raise settings.refusal("max_epochs", "there are too many rows in one frame, so send it in parts")
        if rows * len(fields) > settings.max_frame_bytes:  # columns of nulls take no bytes
            raise settings.refusal("max_frame_bytes", "the frame has more cells than it may have bytes")
        if kind == BATCH:
            batches.append([batch.column(field, dictionaries) for field in fields])
        else:
            id = header.number(0, "q")
            field = {each.dictionary[0]: each for each in fields if each.dictionary}[id]
            values = batch.column(field._replace(dictionary=None), {})
            dictionaries[id] = np.concatenate([dictionaries[id], values]) if header.number(2, "?") else values
    if not fields:
        raise ValueError("it has no columns")
    if len(batches) != 1:
        batches = [
            [np.concatenate(parts) for parts in zip(*batches, strict=True)] or [np.empty(0)] * len(fields)
        ]
    return {field.name: column for field, column in zip(fields, batches[0], strict=True)}


def _present(table: Table | None) -> Table:
    if table is None:
        raise ValueError("a part of its metadata is missing")
    return table


def _part(data: memoryview, start: int, size: int) -> memoryview:
    if start < 0 or size < 0 or start + size > len(data):
        raise ValueError("a length reaches past its end")
    return data[start : start + size]


def _messages(data: memoryview) -> Iterator[tuple[int, Table, memoryview]]:
    at = 0
    while at < len(data):
        marker, size = struct.unpack_from("<4si", data, at)
        if marker != CONTINUATION or (not size and at + 8 < len(data)):
            raise ValueError("something follows its last message")
        if not size:
            return
        message = Table.root(_part(data, at + 8, size))
        body = _part(data, at + 8 + size, message.number(3, "q"))
        yield message.number(1, "B"), _present(message.table(2)), body
        at += 8 + size + len(body)


def _integers(table: Table | None) -> str:
    if table is None:
        return "<i4"
    return f"<{'i' if table.number(1, '?') else 'u'}{({8: 1, 16: 2, 32: 4, 64: 8})[table.number(0, 'i')]}"


@functools.lru_cache(maxsize=64)
def _usual_fields(message: bytes) -> Sequence[_Field]:
    """A client sends the same schema with every frame."""
    return _fields(_present(Table.root(memoryview(message)).table(2)))


def _fields(schema: Table) -> list[_Field]:
    if schema.number(0, "h"):
        raise FilterError("bad_frame", "the Arrow stream is big-endian; write it little-endian")
    fields: dict[str, _Field] = {}
    for table in schema.tables(1, _MOST_COLUMNS + 1):
        field = _Field(str(table.vector(0, 1)[:_LONGEST_TEXT], "utf-8"), table.number(2, "B"))
        if field.type == Type.INT:
            field = field._replace(dtype=_integers(_present(table.table(3))))
        elif field.type == Type.FLOAT:
            field = field._replace(dtype=("<f2", "<f4", "<f8")[_present(table.table(3)).number(0, "H")])
        elif field.type == Type.TIMESTAMP and field.name == "t":
            per_second = (1, 10**3, 10**6, 10**9)[_present(table.table(3)).number(0, "H")]
            field = field._replace(dtype="<i8", per_second=per_second)
        elif field.type not in (Type.NULL, *_TEXTS):
            raise FilterError("bad_frame", f"the column {quote(field.name)} holds neither numbers nor text")
        if encoding := table.table(4):
            field = field._replace(dictionary=(encoding.number(0, "q"), _integers(encoding.table(1))))
        if field.name in fields:
            raise FilterError("bad_frame", f"two columns are named {quote(field.name)}")
        fields[field.name] = field
    if len(fields) > _MOST_COLUMNS:
        raise FilterError("too_large", f"a frame may have {_MOST_COLUMNS:,} columns")
    return list(fields.values())


class _Batch:
    """A record batch, whose columns are read in order."""

    def __init__(self, header: Table, body: memoryview) -> None:
        if header.table(3):
            raise FilterError("bad_frame", "the Arrow stream is compressed; write it without compression")
        self.rows = header.number(0, "Q")
        self._body = body
        self._nodes = struct.iter_unpack("<qq", header.vector(1, 16))
        self._buffers = struct.iter_unpack("<qq", header.vector(2, 16))
        self._extra = struct.iter_unpack("<Q", header.vector(4, 8))

    def column(self, field: _Field, dictionaries: dict[int, Column]) -> Column:
        rows, nulls = next(self._nodes, (-1, 0))
        if rows != self.rows:
            raise ValueError("a column's length is not its batch's")
        if field.type == Type.NULL and not field.dictionary:
            return np.full(rows, np.nan)
        valid, bits = np.ones(rows, bool), self._buffer()
        if nulls:
            valid = (
                np.unpackbits(np.frombuffer(bits, np.uint8, (rows + 7) // 8), bitorder="little")[:rows] > 0
            )
        if field.dictionary:
            values, places = (
                dictionaries[field.dictionary[0]],
                self._numbers(field.dictionary[1], rows)[valid],
            )
            if (places < 0).any():
                raise ValueError("an index is negative")
            column = np.full(rows, None if values.dtype == object else np.nan)
            column[valid] = values[places]
            return column
        if field.type in _TEXTS:
            return self._texts(field.type, valid)
        given = self._numbers(field.dtype, rows)
        if field.dtype == "<f8" and not nulls:
            return given.copy()
        with np.errstate(invalid="ignore"):
            numbers = given.astype(float)
        if field.per_second > 1:
            numbers = given // field.per_second + given % field.per_second / field.per_second
        elif field.type == Type.INT:  # so that no seq past 2^53 is rounded down to it
            numbers[given > 2**53] *= 1 + 2**-52
        numbers[~valid] = np.nan
        return numbers

    def _buffer(self) -> memoryview:
        return _part(self._body, *next(self._buffers, (-1, 0)))

    def _numbers(self, dtype: str, count: int) -> NDArray[Any]:
        return np.frombuffer(self._buffer(), dtype, count)

    def _texts(self, kind: int, valid: NDArray[np.bool_]) -> Column:
        if kind == Type.TEXT_VIEW:
            views = _part(self._buffer(), 0, 16 * self.rows)
            buffers = [self._buffer() for _ in range(min(next(self._extra, (0,))[0], _MOST_PIECES))]
            places = [
                (views, 16 * row + 4, size)
                if size <= 12 or not valid[row]
                else (buffers[buffer], start, size)
                for row, (size, _, buffer, start) in enumerate(struct.iter_unpack("<iiIi", views))
            ]
        else:
            ends = self._numbers("<i4" if kind == Type.TEXT else "<i8", self.rows and self.rows + 1).tolist()
            text = self._buffer()
            places = [(text, start, end - start) for start, end in pairwise(ends)]
        column = np.full(self.rows, None)
        for row in np.flatnonzero(valid).tolist():
            if places[row][2] > _LONGEST_TEXT:
                raise FilterError("bad_frame", f"the text in row {row} has more than {_LONGEST_TEXT:,} bytes")
            column[row] = str(_part(*places[row]), "utf-8")
        return column
