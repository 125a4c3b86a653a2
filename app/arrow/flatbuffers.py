"""As much of FlatBuffers as Arrow's metadata needs. Reading past the end raises `struct.error`."""

from __future__ import annotations

import struct
from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

CONTINUATION = b"\xff\xff\xff\xff"  # opens each message of a stream
SCHEMA, DICTIONARY, BATCH = 1, 2, 3  # the kinds of message


class Type(IntEnum):
    """Arrow's numbers for the types that are used here."""

    NULL = 1
    INT = 2
    FLOAT = 3
    TEXT = 5
    BOOL = 6
    TIMESTAMP = 10
    LIST = 12
    LARGE_TEXT = 20
    TEXT_VIEW = 24


class Table:
    """A table to read. Its fields go by number, in the order of the schema that defines it."""

    def __init__(self, data: memoryview, at: int) -> None:
        self._data, self._at = data, at

    @classmethod
    def root(cls, data: memoryview) -> Table:
        """The buffer's outermost table."""
        return cls(data, struct.unpack_from("<I", data)[0])

    def number(self, field: int, code: str) -> int:
        """A scalar, by its `struct` code; 0 if it is absent."""
        return self._read(code, at) if (at := self._place(field)) else 0

    def table(self, field: int) -> Table | None:
        """A table within this one."""
        return Table(self._data, at + self._read("I", at)) if (at := self._place(field)) else None

    def vector(self, field: int, size: int) -> memoryview:
        """The bytes of a vector whose items have that size."""
        start, count = self._vector(field)
        if start + count * size > len(self._data):
            raise struct.error("a vector is longer than its message")
        return self._data[start : start + count * size]

    def tables(self, field: int, most: int) -> list[Table]:
        """Up to `most` items of a vector of tables."""
        start, count = self._vector(field)
        return [
            Table(self._data, at + self._read("I", at))
            for at in range(start, start + 4 * min(count, most), 4)
        ]

    def _vector(self, field: int) -> tuple[int, int]:
        if not (at := self._place(field)):
            return 0, 0
        at += self._read("I", at)
        return at + 4, self._read("I", at)

    def _place(self, field: int) -> int:
        index = self._at - self._read("i", self._at)
        offset = self._read("H", index + 4 + 2 * field) if 4 + 2 * field < self._read("H", index) else 0
        return offset and self._at + offset

    def _read(self, code: str, at: int) -> int:
        if at < 0:
            raise struct.error("an offset points before its message")
        return int(struct.unpack_from("<" + code, self._data, at)[0])


class Pairs(NamedTuple):
    """A vector of structs that each hold two 64-bit integers."""

    items: Sequence[tuple[int, int]]


# A table to write, by field number. A value is an integer, text, `Pairs`, a table, or a list of tables.
Fields: TypeAlias = Mapping[int, Any]


def build(root: Fields) -> bytes:
    """The buffer, padded to a multiple of 8 bytes."""
    out = bytearray(4)
    struct.pack_into("<I", out, 0, _write(out, root))
    return bytes(out) + bytes(-len(out) % 8)


def _write(out: bytearray, item: Any) -> int:
    """Add an item and, after it, all that it refers to. Returns its place."""
    children: dict[int, Any] = {}
    if isinstance(item, Mapping):
        # Every field gets 8 bytes. A little-endian integer then reads the same at any width.
        size = max(item, default=-1) + 1
        out += bytes(-len(out) % 2)
        index = len(out)
        offsets = [8 + 8 * field if field in item else 0 for field in range(size)]
        out += struct.pack(f"<{2 + size}H", 4 + 2 * size, 8 + 8 * size, *offsets)
        at = len(out) + -len(out) % 8
        out += bytes(at - len(out)) + struct.pack("<i4x", at - index)
        for value in (item.get(field, 0) for field in range(size)):
            if not isinstance(value, int):
                children[len(out)] = value
            out += struct.pack("<q", value if isinstance(value, int) else 0)
    else:
        at = len(out) + (4 - len(out)) % 8  # so that the items, after their count, begin at a multiple of 8
        out += bytes(at - len(out))
        if isinstance(item, str):
            out += struct.pack("<I", len(text := item.encode())) + text + b"\0"
        elif isinstance(item, Pairs):
            out += struct.pack("<I", len(item.items)) + b"".join(
                struct.pack("<qq", *pair) for pair in item.items
            )
        else:
            children = {at + 4 + 4 * place: child for place, child in enumerate(item)}
            out += struct.pack("<I", len(item)) + bytes(4 * len(item))
    for place, child in children.items():
        struct.pack_into("<I", out, place, _write(out, child) - place)
    return at
