"""What a fleet stores, in format 1.

A line of the journal is `SEQ <tab> TARGET as JSON <tab> EPOCH`, and a position in it counts the epochs of all
targets. Its base is `{"format": 1, "targets": [[TARGET, SEQ, SEEN], ...]}`: up to there, each target's epochs are in
the branch that `log_of` names.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import orjson

from navfilter.app.stores import StoreError, branch

VERSION = 1


class Entry(NamedTuple):
    name: str
    seq: int
    seen: int  # when its last epoch was committed, in nanoseconds since 1970


def log_of(fleet: str, name: str) -> str:
    """The log of one of a fleet's targets."""
    return branch(fleet, "t" + hashlib.sha256(name.encode()).hexdigest()[:32])


def write_lines(seqs: Iterable[int], quoted: Iterable[bytes], epochs: Iterable[bytes]) -> bytes:
    """The journal's lines, from each epoch's seq, its target's name as JSON, and its own line."""
    return b"".join(map(b"%d\t%b\t%b".__mod__, zip(seqs, quoted, epochs, strict=True)))


def read_lines(lines: bytes) -> Iterator[tuple[str, int, bytes]]:
    """The target, the seq and the epoch's own line, for each of the journal's."""
    for line in lines.splitlines(keepends=True):
        seq, quoted, epoch = line.split(b"\t", 2)
        yield orjson.loads(quoted), int(seq), epoch


def write_base(entries: Iterable[Entry]) -> bytes:
    """The journal's base."""
    return orjson.dumps({"format": VERSION, "targets": list(map(tuple, entries))})


def read_base(state: bytes) -> list[Entry]:
    """What `write_base` was given."""
    try:
        document = orjson.loads(state)
        if document["format"] > VERSION:
            known = f"this release reads up to version {VERSION}, so upgrade navfilter"
            raise StoreError("newer_format", f"the fleet is stored in format {document['format']}; {known}")
        return [Entry(*entry) for entry in document["targets"]]
    except (ValueError, KeyError, TypeError):
        raise StoreError("damaged_log", "the fleet's list of targets is damaged; restore a backup") from None
