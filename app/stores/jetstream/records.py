"""The bytes of a message.

version u8 | kind u8 | split u8 | after u64 | seq u64 | time i64 | [edition u32] | body | CRC-32, u32

Format 2 adds `edition`. A record that needs nothing of format 2 is written in format 1, so that nodes can be
upgraded one by one. The CRC is of all before it.

Numbers are little-endian. The body is the content, compressed with zlib. Where that is too long for a message
it is stored in parts, `split` is 1, and the body is the log's 16 bytes and each part's message number, u64.
"""

from __future__ import annotations

import struct
import zlib
from enum import IntEnum
from typing import NamedTuple

from navfilter.app.stores.protocol import StoreError

VERSION = 2

_HEAD = struct.Struct("<BB?QQq")
_CRC = struct.Struct("<I")
_EDITION = struct.Struct("<I")
OVERHEAD = _HEAD.size + _EDITION.size + _CRC.size


class Kind(IntEnum):
    START = 0  # opens a log, so that an empty log differs from a deleted one
    COMMIT = 1
    END = 2  # closes a log to every writer, ahead of its removal
    CHECKPOINT = 3
    PART = 4
    HEADER = 5
    CHORE = 6
    BASE = 7  # stands for the commits that were trimmed


class Record(NamedTuple):
    kind: int
    split: bool = False
    after: int = 0
    seq: int = 0
    time: int = 0
    body: bytes = b""
    edition: int = 0

    def encode(self) -> bytes:
        """The message's bytes."""
        if self.edition or self.kind == Kind.BASE or (self.split and self.kind != Kind.HEADER):
            data = _HEAD.pack(VERSION, *self[:5]) + _EDITION.pack(self.edition) + self.body
        else:
            data = _HEAD.pack(1, *self[:5]) + self.body
        return data + _CRC.pack(zlib.crc32(data))

    @classmethod
    def decode(cls, data: bytes) -> Record:
        """A message's record. Raises if it is damaged, or of a newer format."""
        if (
            len(data) < _HEAD.size + _CRC.size
            or _CRC.pack(zlib.crc32(data[: -_CRC.size])) != data[-_CRC.size :]
        ):
            raise damaged("a message fails its checksum")
        version, kind, split, after, seq, time = _HEAD.unpack_from(data)
        if version > VERSION:
            raise newer(version)
        rest, edition = data[_HEAD.size : -_CRC.size], 0
        if version > 1:
            (edition,), rest = _EDITION.unpack_from(rest), rest[_EDITION.size :]
        return cls(kind, split, after, seq, time, rest, edition)


def join_parts(log: str, numbers: list[int]) -> bytes:
    """The body of a record whose content is in these messages."""
    return bytes.fromhex(log) + struct.pack(f"<{len(numbers)}Q", *numbers)


def parts_in(body: bytes) -> tuple[str, list[int]]:
    """The log and the message numbers that `join_parts` wrote."""
    return body[:16].hex(), [number for (number,) in struct.iter_unpack("<Q", body[16:])]


def damaged(finding: str) -> StoreError:
    """The error for stored data that is wrong."""
    return StoreError("damaged_log", f"what JetStream holds is damaged: {finding}; restore a backup")


def newer(version: int) -> StoreError:
    """The error for a format that this release does not know."""
    known = f"this release reads up to version {VERSION}, so upgrade navfilter"
    return StoreError("newer_format", f"JetStream holds sessions in format {version}; {known}")
